//! Custom database roles. An entry's roles are what it inherits, and its actions in the same form: `FIND@sales.orders`.

use serde::Deserialize;

use super::wire::{self, Bounded, Row};
use super::{Spec, database_users};
use crate::model::{Effect, Entry, Listing, Roles, ScopeId};

pub const SPEC: Spec = Spec {
    resource: "customDBRoles/roles",
    is_paged: false,
    parse: wire::array::<CustomRole>,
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
