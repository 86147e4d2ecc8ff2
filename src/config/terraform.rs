//! `[terraform]`: the states that say what access there should be.

use std::path::PathBuf;

use chrono::TimeDelta;
use glob::Pattern;

use super::error::Result;
use super::table::Table;
use crate::model::parse_span;

#[derive(Clone, Debug)]
pub struct TerraformSettings {
    /// Where relative patterns start.
    pub folder: PathBuf,
    pub state: Vec<Pattern>,
    /// Files that are not read, and not missed.
    pub retired: Vec<Pattern>,
    pub grace: TimeDelta,
    pub max_age: Option<TimeDelta>,
    pub all: bool,
}

pub fn read(root: &Table) -> Result<Option<TerraformSettings>> {
    let Some(table) = root.table("terraform", &["state", "retired", "grace", "max_age", "all"])? else {
        return Ok(None);
    };
    let glob =
        |text: &str| Pattern::new(text.trim_start_matches("./")).map_err(|error| format!("is no glob: {}", error.msg));
    let missing = || table.error("state", "is missing; name the exported states, such as [\"states/*.tfstate\"]");
    Ok(Some(TerraformSettings {
        folder: table.folder().to_owned(),
        state: table.selection("state", glob)?.ok_or_else(missing)?,
        retired: table.parsed_list("retired", glob)?.unwrap_or_default(),
        grace: table.parsed("grace", parse_span)?.unwrap_or(TimeDelta::minutes(15)),
        max_age: table.parsed("max_age", parse_span)?,
        all: table.flag("all")?.unwrap_or(false),
    }))
}
