//! The event for a change to a custom database role.

use super::changed::Changed;
use crate::model::{
    Data, Entry, Event, EventType, ListingKind, Member, PrincipalKind, RoleChange, Severity, access, role, text,
};

pub fn event(Changed { before, after, holdings, data, policy, now }: &Changed) -> Option<Event> {
    let name = &after.or(*before)?.name;
    let holds = |user: &&Entry| {
        user.roles.iter().chain(&access::inherited(holdings, &user.roles)).any(|held| held.name() == name)
    };
    let holders = holdings.of(ListingKind::DatabaseUsers).iter().map(|held| &held.entry).filter(holds);
    let members: Vec<Member> =
        holders.map(|user| Member::new(PrincipalKind::DatabaseUser, user, data.project.as_ref())).collect();
    // A role that comes or goes without a holder changes nobody's access.
    if members.is_empty() && (before.is_none() || after.is_none()) {
        return None;
    }

    let [old, new] = [before, after].map(|entry| entry.map(|entry| entry.roles.clone()).unwrap_or_default());
    let mut gained = role::gained(&old, &new);
    gained.extend(access::inherited(holdings, &gained.clone()));
    let severity = match () {
        () if gained.is_empty() || members.is_empty() => Severity::Info,
        () if policy.any_privileged(gained.iter().chain([&crate::model::Role::named(name.as_str())])) => {
            Severity::Critical
        }
        () => Severity::Warning,
    };

    let roles = RoleChange::new(old, new);
    let parts = [("now gives", &roles.added), ("no longer gives", &roles.removed)];
    let parts = parts
        .iter()
        .filter(|(_, roles)| !roles.is_empty())
        .map(|(verb, roles)| format!("{verb} {}", role::describe(roles)));
    let held_by = match members.is_empty() {
        true => "nobody holds it".to_owned(),
        false => format!("it is held by {}", text::list(members.iter().map(|member| member.principal.title()), 3)),
    };
    let summary =
        format!("Custom role {name} in {} {}; {held_by}", data.place(), parts.collect::<Vec<_>>().join(", and "));
    let gained = Some(gained).filter(|_| severity > Severity::Info);
    let data = Data { roles: Some(roles), members: Some(members), gained, detail: Some(name.clone()), ..data.clone() };
    Some(Event::new(EventType::RoleChanged, severity, &summary, data, *now))
}
