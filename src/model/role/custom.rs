//! What custom database roles allow, by their definitions.

use super::{DatabaseRole, Roles};
use crate::model::StoredEntry;

/// A database user's roles, with the definitions of the project's custom roles at the same moment.
#[derive(Clone, Copy)]
pub struct DefinedRoles<'a> {
    pub roles: &'a Roles,
    pub custom_roles: &'a [StoredEntry],
}

/// Like `role::gained`, but a custom role counts as what it is made of. One that has no known definition is a gain.
pub fn gained_privileges(before: DefinedRoles, after: DefinedRoles) -> Roles {
    let held_roles = before.roles.iter().filter_map(|role| role.as_database_role());
    let held: Vec<DatabaseRole> = held_roles.flat_map(|role| privileges(role, before.custom_roles)).collect();

    let mut gained = super::gained(before.roles, after.roles);
    gained.retain(|role| {
        let Some(role) = role.as_database_role() else { return true };
        !privileges(role, after.custom_roles).iter().all(|privilege| privilege.is_covered_by(&held))
    });
    gained
}

/// The built-in roles and the actions that a role comes down to, each on the role's own clusters.
fn privileges(role: &DatabaseRole, custom_roles: &[StoredEntry]) -> Vec<DatabaseRole> {
    let mut privileges = Vec::new();
    let mut expanded: Vec<&str> = Vec::new();
    let mut to_expand = vec![role];
    while let Some(part) = to_expand.pop() {
        match custom_roles.iter().find(|custom| custom.entry.name == part.name) {
            // Roles may inherit from each other in a circle.
            Some(_) if expanded.contains(&part.name.as_str()) => {}
            Some(definition) => {
                expanded.push(&part.name);
                to_expand.extend(definition.entry.roles.iter().filter_map(|role| role.as_database_role()));
            }
            None => privileges.push(DatabaseRole { scopes: role.scopes.clone(), ..part.clone() }),
        }
    }
    privileges
}
