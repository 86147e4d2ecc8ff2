//! A project comes, goes or is renamed.

use crate::judge::change::Change;
use crate::judge::context::{Context, place};
use crate::judge::diff::Diff;
use crate::model::{
    Data, Event, EventType, ListingKind, Member, OrgSnapshot, Roles, ScopeSnapshot, Severity, access, text,
};
use crate::sources::network_access;

pub fn event(kind: EventType, change: &Change, diff: &Diff, world: &OrgSnapshot, context: Context) -> Option<Event> {
    let (data, org) = (place(&diff.transaction.listings, context.org, &change.listing.0), &world.org.scope.name);
    let name = data.place();
    let (summary, data) = match (kind, &change.before) {
        (EventType::ProjectAdded, _) => {
            return Some(added(world.project(&change.listing.0)?, data, diff, world, context));
        }
        (EventType::ProjectRenamed, Some(old)) => (
            format!("Project {} was renamed to {name}", old.name),
            Data { previous_name: Some(old.name.clone()), ..data },
        ),
        _ => (format!("Project {name} was deleted from {org}, or moved out of it"), data),
    };
    Some(Event::new(kind, Severity::Info, &summary, data, context.now))
}

/// One event in place of one for each member.
fn added(project: &ScopeSnapshot, data: Data, diff: &Diff, world: &OrgSnapshot, context: Context) -> Event {
    let (mut members, mut is_open) = (Vec::<Member>::new(), false);
    for ((_, kind), listing) in diff.listings.iter().filter(|((scope, _), _)| *scope == project.scope.id) {
        is_open |= *kind == ListingKind::NetworkAccess
            && listing.entries.iter().any(|entry| network_access::is_open(&entry.name));
        for member in listing.entries.iter().filter_map(|entry| access::member(*kind, entry, project, &world.org)) {
            let is_the_same = |other: &Member| other.principal == member.principal && other.roles == member.roles;
            if !kind.is_fallback() || !members.iter().any(is_the_same) {
                members.push(member);
            }
        }
    }
    let in_full = members.iter().map(|member| &member.roles | &access::inherited(project, &member.roles));
    let gained: Roles = in_full.filter(|roles| context.settings.policy.any_privileged(roles)).flatten().collect();

    let severity = match members.is_empty() {
        _ if is_open || !gained.is_empty() => Severity::Critical,
        false => Severity::Warning,
        true => Severity::Info,
    };
    let who = match members.as_slice() {
        [] if project.is_blind() => "; its members could not be read yet".to_owned(),
        [] => " with no members".to_owned(),
        all => format!(" with {}", text::list(all.iter().map(|member| member.principal.label()), 3)),
    };
    let network = if is_open { "; its IP access list is open to the internet" } else { "" };
    let summary = format!("Project {} appeared in {}{who}{network}", project.scope.name, world.org.scope.name);
    let data = Data { members: Some(members), gained: Some(gained).filter(|gained| !gained.is_empty()), ..data };
    Event::new(EventType::ProjectAdded, severity, &summary, data, context.now)
}
