//! Custom database roles. An entry's roles are what it inherits, and its actions in the same form: `FIND@sales.orders`.

use serde::Deserialize;

use super::wire::{self, Bounded, Row};
use super::{Changed, Kind, Spec, database_users};
use crate::model::{
    Data, Effect, Entry, Event, EventType, Listing, Member, PrincipalKind, RoleChange, Roles, ScopeId, Severity,
    Transient, access, role, text,
};

pub const SPEC: Spec = Spec {
    resource: "customDBRoles/roles",
    is_paged: false,
    parse: wire::array::<CustomRole>,
    tell: Some(tell),
    transient: Some(Transient::CustomRole),
    is_context: true,
    names_entries_of: Some(Kind::DatabaseUsers),
    on_project_feed: &[&[
        ("MONGODB_ROLE_ADDED", Effect::Granted),
        ("MONGODB_ROLE_UPDATED", Effect::Changed),
        ("MONGODB_ROLE_DELETED", Effect::Removed),
    ]],
    ..Spec::PROJECT
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct CustomRole {
    role_name: String,
    actions: Option<Bounded<Action>>,
    inherited_roles: Option<Bounded<Inherited>>,
}

#[derive(Deserialize)]
struct Action {
    action: String,
    resources: Option<Bounded<Resource>>,
}

#[derive(Deserialize)]
struct Resource {
    db: Option<String>,
    collection: Option<String>,
}

#[derive(Deserialize)]
struct Inherited {
    db: Option<String>,
    role: String,
}

impl Row for CustomRole {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        let inherited = wire::items(self.inherited_roles).into_iter();
        let mut roles: Roles = inherited.map(|it| database_users::role(&it.role, it.db, None)).collect();
        for Action { action, resources } in wire::items(self.actions) {
            roles.extend(
                wire::items(resources).into_iter().map(|it| database_users::role(&action, it.db, it.collection)),
            );
        }
        Entry { roles, ..Entry::new(&self.role_name, &self.role_name) }
    }
}

fn tell(Changed { before, after, holdings, data, policy, now }: &Changed) -> Option<Event> {
    let name = &after.or(*before)?.name;
    let holds = |user: &&Entry| {
        user.roles.iter().chain(&access::inherited(holdings, &user.roles)).any(|held| role::bare(held) == name)
    };
    let holders = holdings.of(Kind::DatabaseUsers).iter().map(|held| &held.entry).filter(holds);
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
        () if policy.any_privileged(gained.iter().chain([name])) => Severity::Critical,
        () => Severity::Warning,
    };

    let roles = RoleChange::new(old, new);
    let parts = [("now gives", &roles.added), ("no longer gives", &roles.removed)];
    let parts = parts
        .iter()
        .filter(|(_, roles)| !roles.is_empty())
        .map(|(verb, roles)| format!("{verb} {}", role::in_words(roles)));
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
