//! The event for a change to a custom database role.

use crate::judge::change::Change;
use crate::judge::context::Context;
use crate::model::{
    Event, EventData, ListingKind, Location, Member, PrincipalKind, Role, RoleChange, Roles, ScopeSnapshot, Severity,
    access, role, text,
};

/// `project` is as it stands after the change.
pub fn event(change: &Change, location: Location, project: &ScopeSnapshot, context: Context) -> Option<Event> {
    let name = change.entry()?.name.clone();
    let holders = holders(&name, project);
    // A role that is created or deleted without a holder changes nobody's access.
    if holders.is_empty() && (change.before.is_none() || change.after.is_none()) {
        return None;
    }

    let roles = change.roles();
    let mut gained = Roles::new();
    if !holders.is_empty() {
        gained = role::gained(&roles.before, &roles.after);
        gained.extend(access::inherited(project, &gained));
    }
    let policy = &context.settings.policy;
    let severity = if gained.is_empty() {
        Severity::Info
    } else if policy.any_privileged(&gained) || policy.is_privileged(&Role::named(name.as_str())) {
        Severity::Critical
    } else {
        Severity::Warning
    };

    let held_by = if holders.is_empty() {
        "nobody holds it".to_owned()
    } else {
        format!("it is held by {}", text::list(holders.iter().map(|holder| holder.principal.title()), 3))
    };
    let summary = format!("Custom role {name} in {} {}; {held_by}", location.describe(), describe(&roles));
    let data = EventData::CustomRoleChanged { location, name, roles, holders, gained };
    Some(Event::new(data, severity, &summary, context.now))
}

/// The database users who hold a custom role, directly or through another one.
fn holders(name: &str, project: &ScopeSnapshot) -> Vec<Member> {
    let mut holders = Vec::new();
    for user in project.entries_of(ListingKind::DatabaseUsers) {
        let inherited = access::inherited(project, &user.roles);
        if user.roles.iter().chain(&inherited).any(|role| role.name() == name) {
            holders.push(Member::new(PrincipalKind::DatabaseUser, user, Some(&project.scope)));
        }
    }
    holders
}

fn describe(roles: &RoleChange) -> String {
    // Where the new parts cover the old ones, nothing was taken away, and "no longer gives" would say that it was.
    let allows_more = !role::gained(&roles.before, &roles.after).is_empty();
    let lost = role::gained(&roles.after, &roles.before);
    if allows_more && lost.is_empty() && !roles.removed.is_empty() {
        return format!("was widened from {} to {}", role::describe(&roles.removed), role::describe(&roles.added));
    }

    let mut clauses = Vec::new();
    if !roles.added.is_empty() {
        clauses.push(format!("now gives {}", role::describe(&roles.added)));
    }
    if !lost.is_empty() {
        clauses.push(format!("no longer gives {}", role::describe(&lost)));
    }
    if clauses.is_empty() {
        return format!("no longer lists {}, which it still gives in another way", role::describe(&roles.removed));
    }
    clauses.join(", and ")
}
