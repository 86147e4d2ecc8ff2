//! Reads `[roster]`, which names the file that lists the people who work here.

use std::path::PathBuf;

use chrono::TimeDelta;
use chrono_tz::Tz;

use super::error::Result;
use super::table::Table;
use crate::model::parse_span;

const KEYS: &[&str] = &[
    "file",
    "max_age",
    "email_column",
    "status_column",
    "active_values",
    "presence_only",
    "accept_headcount",
    "revoke_within",
];

#[derive(Clone, Debug, Default)]
pub struct RosterSettings {
    pub file: PathBuf,
    /// A file that is older than this raises `audit.failing`.
    pub max_age: Option<TimeDelta>,
    /// The heading of the column with the addresses, for a layout that is not recognised.
    pub email_column: Option<String>,
    /// The heading of the column with the statuses, for a layout that is not recognised.
    pub status_column: Option<String>,
    /// Every status that means that a person is active, in lower case.
    pub active_values: Option<Vec<String>>,
    /// Everyone in the file counts as active, whatever its other columns say.
    pub presence_only: bool,
    /// A roster that has shrunk suspiciously is accepted if it has about this many people.
    pub accept_headcount: Option<usize>,
    /// The time within which a leaver's access should end.
    pub revoke_within: Option<TimeDelta>,
    /// The time zone in which a leaver's last day ends.
    pub timezone: Tz,
}

impl RosterSettings {
    /// The keys that decide how the file is understood. Naming another file counts as correcting the roster.
    pub fn rule_settings(&self) -> String {
        format!("{:?}", (&self.email_column, &self.status_column, &self.active_values, self.presence_only))
    }
}

pub fn read(root: &Table, timezone: Tz) -> Result<Option<RosterSettings>> {
    let Some(table) = root.table("roster", KEYS)? else {
        return Ok(None);
    };
    let file = table.required_text("file", "name a CSV or XLSX export of your directory")?;
    Ok(Some(RosterSettings {
        file: table.resolve_path(&file),
        max_age: table.parsed("max_age", parse_span)?,
        email_column: table.text("email_column")?,
        status_column: table.text("status_column")?,
        active_values: table.lowercase_list("active_values")?,
        accept_headcount: table.number("accept_headcount", 1..=500_000)?,
        presence_only: table.flag("presence_only")?.unwrap_or(false),
        revoke_within: table.parsed("revoke_within", parse_span)?,
        timezone,
    }))
}
