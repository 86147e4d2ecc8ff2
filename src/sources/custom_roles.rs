//! Custom database roles. An entry's roles are the roles that it inherits, together with its actions, which are written
//! like roles: `FIND@sales.orders`.

use serde::Deserialize;

use super::Spec;
use super::wire::{self, Bounded, Row};
use crate::model::role::DatabaseRole;
use crate::model::{Effect, Entry, Listing, Role, Roles, ScopeId};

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
        let mut roles = Roles::new();
        for inherited in wire::items(self.inherited_roles) {
            let role = DatabaseRole::new(&inherited.role, inherited.db.as_deref(), None);
            roles.insert(Role::from(role));
        }
        for Action { action, resources } in wire::items(self.actions) {
            for resource in wire::items(resources) {
                let role = DatabaseRole::new(&action, resource.db.as_deref(), resource.collection.as_deref());
                roles.insert(Role::from(role));
            }
        }
        Entry { roles, ..Entry::new(&self.role_name, &self.role_name) }
    }
}
