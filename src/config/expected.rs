//! `[[expected]]`: changes that are routine.

use chrono_tz::Tz;

use super::error::Result;
use super::table::{Table, one_of};
use crate::model::{EventType, PrincipalKind};
use crate::routing::Expected;

pub fn read(root: &Table, timezone: Tz) -> Result<Vec<Expected>> {
    let keys = ["reason", "kind", "principal", "actor", "projects", "events", "roles", "until"];
    root.table_list("expected", &keys)?.iter().map(|table| read_rule(table, timezone)).collect()
}

fn read_rule(table: &Table, timezone: Tz) -> Result<Expected> {
    use PrincipalKind::*;
    let rule = Expected {
        reason: table.required("reason", "the history and the report show it beside each event")?,
        kind: table.parsed("kind", |text| one_of(text, [User, ApiKey, ServiceAccount, DatabaseUser, Team]))?,
        principal: table.globs("principal")?,
        actor: table.globs("actor")?,
        projects: table.selector("projects")?.filter(|selector| !selector.matches_everything()),
        events: table.selection("events", EventType::matching)?.map(|types| types.concat()),
        roles: table.globs("roles")?,
        until: table.end("until", timezone)?,
    };
    if rule.principal.is_none() && rule.actor.is_none() {
        return Err(table.error("principal", "is missing; a rule names a principal, an actor or both"));
    }
    Ok(rule)
}
