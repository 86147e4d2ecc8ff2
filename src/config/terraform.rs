//! Reads `[terraform]`, which names the Terraform states that declare what access there should be.

use std::path::PathBuf;

use chrono::TimeDelta;
use glob::Pattern;

use super::error::{Parsed, Result};
use super::table::Table;
use crate::model::parse_span;

const KEYS: &[&str] = &["state", "retired", "grace", "max_age", "all"];

const DEFAULT_GRACE: TimeDelta = TimeDelta::minutes(15);

#[derive(Clone, Debug)]
pub struct TerraformSettings {
    /// The folder in which relative patterns start.
    pub folder: PathBuf,
    /// The state files. Each pattern must match at least one.
    pub state: Vec<Pattern>,
    /// Files that are not read, and whose absence is not an error.
    pub retired: Vec<Pattern>,
    /// A violation starts only once every state is this much newer than the change.
    pub grace: TimeDelta,
    /// A state that is older than this raises `audit.failing`.
    pub max_age: Option<TimeDelta>,
    /// Whether to check even the kinds of resource that no state manages.
    pub all: bool,
}

impl TerraformSettings {
    /// The keys that decide which resources are judged. Naming another state counts as correcting the states.
    pub fn rule_settings(&self) -> String {
        let retired: Vec<&str> = self.retired.iter().map(Pattern::as_str).collect();
        format!("{:?}", (retired, self.all))
    }
}

pub fn read(root: &Table) -> Result<Option<TerraformSettings>> {
    let Some(table) = root.table("terraform", KEYS)? else {
        return Ok(None);
    };
    let Some(state) = table.non_empty_list("state", parse_glob)? else {
        return Err(table.error("state", "is missing; name the exported states, such as [\"states/*.tfstate\"]"));
    };
    Ok(Some(TerraformSettings {
        folder: table.folder().to_owned(),
        state,
        retired: table.parsed_list("retired", parse_glob)?.unwrap_or_default(),
        grace: table.parsed("grace", parse_span)?.unwrap_or(DEFAULT_GRACE),
        max_age: table.parsed("max_age", parse_span)?,
        all: table.flag("all")?.unwrap_or(false),
    }))
}

fn parse_glob(text: &str) -> Parsed<Pattern> {
    Pattern::new(text.trim_start_matches("./")).map_err(|error| format!("is no glob: {}", error.msg))
}
