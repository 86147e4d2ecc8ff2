//! Reads `[[expected]]`, the rules that mark changes as routine.

use chrono_tz::Tz;

use super::error::Result;
use super::table::{Table, one_of};
use crate::model::PrincipalKind;
use crate::routing::Expected;

const KEYS: &[&str] = &["reason", "kind", "principal", "actor", "projects", "events", "roles", "until"];

const KINDS: [PrincipalKind; 5] = [
    PrincipalKind::User,
    PrincipalKind::ApiKey,
    PrincipalKind::ServiceAccount,
    PrincipalKind::DatabaseUser,
    PrincipalKind::Team,
];

pub fn read(root: &Table, timezone: Tz) -> Result<Vec<Expected>> {
    let tables = root.table_list("expected", KEYS)?;
    tables.iter().map(|table| read_rule(table, timezone)).collect()
}

fn read_rule(table: &Table, timezone: Tz) -> Result<Expected> {
    let rule = Expected {
        reason: table.required_text("reason", "the history and the report show it beside each event")?,
        kind: table.parsed("kind", |text| one_of(text, KINDS))?,
        principal: table.lowercase_list("principal")?,
        actor: table.lowercase_list("actor")?,
        projects: table.project_filter("projects")?,
        events: table.event_types("events")?,
        roles: table.lowercase_list("roles")?,
        until: table.end_time("until", timezone)?,
    };
    if rule.principal.is_none() && rule.actor.is_none() {
        return Err(table.error("principal", "is missing; a rule names a principal, an actor or both"));
    }
    Ok(rule)
}
