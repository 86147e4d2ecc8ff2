//! The events for a project that appears, disappears or is renamed.

use crate::judge::change::Change;
use crate::judge::context::{Context, locate};
use crate::judge::diff::Diff;
use crate::model::{
    Event, EventData, ListingKind, Location, Member, OrgSnapshot, Roles, ScopeSnapshot, Severity, access, text,
};
use crate::routing::Router;
use crate::sources::network_access;

pub fn event(change: &Change, diff: &Diff, snapshot: &OrgSnapshot, context: Context) -> Option<Event> {
    let project_id = &change.listing.0;
    let location = locate(&diff.transaction.listings, context.org, project_id);
    let name = location.describe();
    let (summary, data) = match (&change.before, &change.after) {
        (None, Some(_)) => return Some(added(snapshot.project(project_id)?, location, diff, snapshot, context)),
        (Some(before), Some(_)) => (
            format!("Project {} was renamed to {name}", before.name),
            EventData::ProjectRenamed { location, previous_name: before.name.clone() },
        ),
        (_, None) => (
            format!("Project {name} was deleted from {}, or moved out of it", snapshot.org.scope.name),
            EventData::ProjectRemoved { location },
        ),
    };
    Some(Event::new(data, Severity::Info, &summary, context.now))
}

/// One event stands for the project and everything that its first read found.
fn added(project: &ScopeSnapshot, location: Location, diff: &Diff, snapshot: &OrgSnapshot, context: Context) -> Event {
    let members = first_members(project, diff, &snapshot.org);
    let mut gained = Roles::new();
    for member in &members {
        let roles = &member.roles | &access::inherited(project, &member.roles);
        if context.settings.policy.any_privileged(&roles) {
            gained.extend(roles);
        }
    }
    let networks = diff.listings.get(&(project.scope.id.clone(), ListingKind::NetworkAccess));
    let open_entry = networks.and_then(|list| list.entries.iter().find(|entry| network_access::is_open(&entry.name)));
    let open_network = open_entry.map(|entry| network_access::network(entry));
    let is_open = open_network.is_some();

    let severity = if is_open || !gained.is_empty() {
        Severity::Critical
    } else if members.is_empty() {
        Severity::Info
    } else {
        Severity::Warning
    };

    let mut summary = format!("Project {} appeared in {}", project.scope.name, snapshot.org.scope.name);
    if !members.is_empty() {
        summary += &format!(" with {}", text::list(members.iter().map(|member| member.principal.label()), 3));
    } else if project.is_blind() {
        summary += "; its members could not be read yet";
    } else {
        summary += " with no members";
    }
    if is_open {
        summary += "; its IP access list is open to the internet";
    }
    Event::new(EventData::ProjectAdded { location, members, gained, open_network }, severity, &summary, context.now)
}

/// Whether something that a new project came with is reported by itself, in addition to the `project.added` among
/// `earlier_events`.
///
/// That event is matched with `[[expected]]` rules by the project's creator and by its members' roles. If a rule mutes
/// it, that must not also mute an open network, or what someone else did there before the first read.
pub fn needs_own_event(part: &Event, earlier_events: &[Event], router: &Router) -> bool {
    let is_its_project = |event: &&Event| {
        matches!(event.data, EventData::ProjectAdded { .. }) && event.data.project() == part.data.project()
    };
    let Some(project_added) = earlier_events.iter().find(is_its_project) else { return false };
    if router.expected_by(project_added).is_none() {
        return false;
    }

    let is_open_network =
        matches!(&part.data, EventData::NetworkAdded { network, .. } if network_access::is_open(&network.entry));
    let creator = project_added.actor.as_ref().map(|actor| &actor.name);
    is_open_network || part.actor.as_ref().is_some_and(|actor| Some(&actor.name) != creator)
}

fn first_members(project: &ScopeSnapshot, diff: &Diff, org: &ScopeSnapshot) -> Vec<Member> {
    let mut members: Vec<Member> = Vec::new();
    for ((_, kind), listing) in diff.listings.iter().filter(|((scope, _), _)| *scope == project.scope.id) {
        for member in listing.entries.iter().filter_map(|entry| access::member(*kind, entry, project, org)) {
            // The flattened list repeats the direct members.
            let is_repeated = kind.is_fallback()
                && members.iter().any(|other| other.principal == member.principal && other.roles == member.roles);
            if !is_repeated {
                members.push(member);
            }
        }
    }
    members
}
