//! Describes changes and events in one line each, for the log that is printed when a check fails.

use std::collections::BTreeSet;

use super::Event;
use crate::fake_atlas::{Kind, Member, Org};
use crate::simulation::changes::short_id;
use crate::simulation::world::{FeedEntry, Snapshot};

const TIME_FORMAT: &str = "%d %T%.3f";

/// These defaults and common affixes are left out of a member's description, to keep it short.
const OMITTED: [&str; 5] = [" Active", " [\"ORG_MEMBER\"]", " []", "GROUP_", "@example"];

pub fn describe_event(event: &Event) -> String {
    let time = event.at.format(TIME_FORMAT);
    format!("  {time} > {} {} {} [{}]", event.event_type(), event.severity(), event.text("/summary"), event.actor())
}

/// Describes the change that led to a snapshot: its actor, its feed entries and the facts that are new.
pub fn describe_change(snapshots: &[Snapshot], index: usize) -> String {
    let snapshot = &snapshots[index];
    let previous = snapshots[..index].last();

    let old_facts = previous.map(|previous| facts(&previous.org)).unwrap_or_default();
    let new_facts = Vec::from_iter(&facts(&snapshot.org) - &old_facts).join("; ");
    let entries: Vec<String> = snapshot.entries.iter().map(describe_entry).collect();
    let time = snapshot.at.format(TIME_FORMAT);

    let mut line = format!("  {time} #{index}: {} {entries:?} {new_facts}", snapshot.org.actor);
    if previous.is_none_or(|previous| previous.staff != snapshot.staff) {
        line += &format!("; staff {:?}", snapshot.staff);
    }
    line
}

fn describe_entry(entry: &FeedEntry) -> String {
    let name = entry.type_name();
    if entry.is_lost() {
        format!("{name} (lost)")
    } else if entry.is_late_or_lost() {
        format!("{name} (late)")
    } else {
        name.to_owned()
    }
}

/// Describes each member, project and network of an organization.
fn facts(org: &Org) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for ((kind, name), member) in &org.members {
        facts.insert(describe_member(*kind, name, member));
    }
    for (id, name) in &org.projects {
        facts.insert(format!("project {} {name}", short_id(id)));
    }
    for (project, block) in &org.networks {
        facts.insert(format!("{}:{block}", short_id(project)));
    }
    facts
}

fn describe_member(kind: Kind, name: &str, member: &Member) -> String {
    let Member { status, org_roles, clusters, .. } = member;
    let id = short_id(&member.id);
    let legacy = if member.legacy { " legacy" } else { "" };
    let roles: Vec<String> =
        member.roles.iter().map(|(project, roles)| format!("{}:{}", short_id(project), roles.join("+"))).collect();
    let teams: Vec<&str> = member.teams.iter().map(|team| short_id(team)).collect();

    let mut description =
        format!("{kind:?} {name} {id} {status:?}{legacy} {org_roles:?} {roles:?} {teams:?} {clusters:?}");
    for omitted in OMITTED {
        description = description.replace(omitted, "");
    }
    description.replace('"', "")
}
