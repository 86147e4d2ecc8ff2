//! `[roster]`: the file that says who works here.

use std::path::PathBuf;

use chrono::TimeDelta;
use chrono_tz::Tz;

use super::error::Result;
use super::table::Table;
use crate::model::parse_span;

#[derive(Clone, Debug, Default)]
pub struct RosterSettings {
    pub file: PathBuf,
    pub max_age: Option<TimeDelta>,
    pub email_column: Option<String>,
    pub status_column: Option<String>,
    /// In lower case.
    pub active_values: Option<Vec<String>>,
    /// The file says nothing of leaving, whatever else it holds.
    pub presence_only: bool,
    pub accept_headcount: Option<usize>,
    pub revoke_within: Option<TimeDelta>,
    /// In which a leaver's last day ends.
    pub timezone: Tz,
}

pub fn read(root: &Table, timezone: Tz) -> Result<Option<RosterSettings>> {
    let keys = [
        "file",
        "max_age",
        "email_column",
        "status_column",
        "active_values",
        "presence_only",
        "accept_headcount",
        "revoke_within",
    ];
    let Some(table) = root.table("roster", &keys)? else { return Ok(None) };
    Ok(Some(RosterSettings {
        file: table.resolve(&table.required("file", "name a CSV or XLSX export of your directory")?),
        max_age: table.parsed("max_age", parse_span)?,
        email_column: table.text("email_column")?,
        status_column: table.text("status_column")?,
        active_values: table.globs("active_values")?,
        accept_headcount: table.number("accept_headcount", 1..=500_000)?,
        presence_only: table.flag("presence_only")?.unwrap_or(false),
        revoke_within: table.parsed("revoke_within", parse_span)?,
        timezone,
    }))
}
