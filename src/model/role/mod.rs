//! Roles, and which of them allow more than others.

mod atlas;
mod custom;
mod database;

use std::collections::BTreeSet;
use std::fmt;

pub use atlas::{ORG_MEMBER, ORG_OWNER, PROJECT_OWNER, console_name};
pub use custom::{DefinedRoles, gained_privileges};
pub use database::{DatabaseRole, RoleScope};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::text;

pub type Roles = BTreeSet<Role>;

/// A project role, an organization role or a database role. Roles are ordered by their text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Role {
    /// How the role is written in payloads and in the database.
    text: Box<str>,
    /// The parts of a database role. Decisions use these, since two different roles can have the same text.
    database: Option<Box<DatabaseRole>>,
}

impl Role {
    /// A project or organization role, in Atlas's spelling. Atlas keeps adding roles, so any name is accepted.
    pub fn named(name: impl Into<Box<str>>) -> Self {
        Self { text: name.into(), database: None }
    }

    /// Reads a role from its text alone, as in a stored event. A final " on NAME" is taken for a cluster.
    pub fn parse(text: &str) -> Self {
        Self { text: text.into(), database: DatabaseRole::parse(text).map(Box::new) }
    }

    /// Reads the text of a role that is known to have no scopes, so that " on " is part of a collection's name.
    pub fn parse_unscoped(text: &str) -> Self {
        Self { text: text.into(), database: DatabaseRole::parse_unscoped(text).map(Box::new) }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The role's name, without the database and the clusters of a database role.
    pub fn name(&self) -> &str {
        self.database.as_ref().map_or(&self.text, |role| &role.name)
    }

    pub fn as_database_role(&self) -> Option<&DatabaseRole> {
        self.database.as_deref()
    }

    /// Whether this is an organization role of which we know which projects it reaches.
    pub fn is_known_org_role(&self) -> bool {
        atlas::org_role(&self.text).is_some()
    }

    /// The project role that an organization role gives in every project.
    pub fn in_every_project(&self) -> Option<&'static str> {
        atlas::org_role(&self.text)?.in_every_project
    }

    /// Whether this is an organization role that is known to give no access to any project.
    pub fn stays_out_of_projects(&self) -> bool {
        self.is_known_org_role() && self.in_every_project().is_none()
    }

    /// The name in the Atlas console. A database role keeps its text.
    pub fn console_name(&self) -> String {
        console_name(&self.text)
    }

    /// The role as part of a sentence.
    pub fn describe(&self) -> String {
        match &self.database {
            Some(role) => role.describe(),
            None => self.console_name(),
        }
    }
}

impl From<DatabaseRole> for Role {
    fn from(role: DatabaseRole) -> Self {
        Self { text: role.to_string().into(), database: Some(Box::new(role)) }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Serialize for Role {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Role {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Box::<str>::deserialize(deserializer)?;
        let database = DatabaseRole::parse(&text).map(Box::new);
        Ok(Self { text, database })
    }
}

/// Whether a project or organization role of this name is among `roles`.
pub fn has(roles: &Roles, name: &str) -> bool {
    roles.iter().any(|role| role.as_str() == name)
}

/// Whether the roles are only the membership that Atlas gives everyone who is in any project.
pub fn is_plain_membership(org_roles: &Roles) -> bool {
    org_roles.iter().all(|role| role.as_str() == ORG_MEMBER)
}

/// The roles of `after` that allow something which `before` did not.
///
/// A project or organization role that is added beside a stronger one counts as gained, since it would outlast the
/// removal of that one.
pub fn gained(before: &Roles, after: &Roles) -> Roles {
    let is_covered = |new: &Role| match new.as_database_role() {
        Some(new) => new.is_covered_by(before.iter().filter_map(Role::as_database_role)),
        None => before.difference(after).any(|old| atlas::includes(old.as_str(), new.as_str())),
    };
    after.difference(before).filter(|new| !is_covered(new)).cloned().collect()
}

/// The end of a database user's roles that may be its scopes: whatever follows the last " on " in every one of them.
pub fn common_suffix<'a>(texts: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let mut suffixes = texts.into_iter().map(|text| Some(database::split_off_scopes(text)?.1));
    let first = suffixes.next()??;
    suffixes.all(|suffix| suffix == Some(first)).then_some(first)
}

/// Whether the texts of a database user's roles can be read in two ways. `read@sales.orders on hold` is either the
/// collection `orders` on the cluster `hold`, or the collection `orders on hold`. A user's scopes apply to all its
/// roles, and a database's name has no spaces, so one role without the suffix or without a collection settles it.
pub fn is_text_ambiguous(roles: &Roles) -> bool {
    let has_collection = |role: &Role| role.as_database_role().is_some_and(|role| role.collection.is_some());
    roles.iter().all(has_collection) && common_suffix(roles.iter().map(Role::as_str)).is_some()
}

/// The roles' names in the console, as part of a sentence.
pub fn console_names(roles: &Roles) -> String {
    list(roles, Role::console_name)
}

/// The roles as part of a sentence, with database roles spelled out.
pub fn describe(roles: &Roles) -> String {
    list(roles, Role::describe)
}

fn list(roles: &Roles, name: fn(&Role) -> String) -> String {
    if roles.is_empty() {
        return "no known role".to_owned();
    }
    text::list(roles.iter().map(name), 6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_more_reach_is_a_gain() {
        for (before, after, is_gain) in [
            ("GROUP_OWNER", "GROUP_DATA_ACCESS_ADMIN", false),
            ("GROUP_OWNER", "GROUP_FUTURE", true),
            ("GROUP_OWNER", "GROUP_OWNER;GROUP_READ_ONLY", true),
            ("GROUP_BACKUP_MANAGER", "GROUP_READ_ONLY", false),
            ("GROUP_FUTURE", "GROUP_READ_ONLY", true),
            ("GROUP_DATA_ACCESS_ADMIN", "GROUP_DATA_ACCESS_READ_WRITE", false),
            ("GROUP_DATA_ACCESS_READ_ONLY", "GROUP_DATA_ACCESS_READ_WRITE", true),
            ("ORG_OWNER", "ORG_READ_ONLY", false),
            ("ORG_READ_ONLY", "ORG_MEMBER", false),
            ("atlasAdmin@admin", "atlasAdmin@admin on eu", false),
            ("atlasAdmin@admin on eu", "atlasAdmin@admin", true),
            ("atlasAdmin@admin on eu,us", "atlasAdmin@admin on us", false),
            ("atlasAdmin@admin on eu", "atlasAdmin@admin on eu,us", true),
            ("atlasAdmin@admin", "readWriteAnyDatabase@admin", false),
            ("atlasAdmin@admin", "custom@admin", true),
            ("read@sales", "read@sales.orders", false),
            ("read@sales.orders", "read@sales", true),
            ("read@sales", "read@hr", true),
            ("read@sales", "readWrite@sales", true),
            ("readWrite@sales", "read@sales", false),
            ("readAnyDatabase@admin", "read@sales", false),
            ("readAnyDatabase@admin", "read@local", true),
            ("read@admin", "readAnyDatabase@admin", true),
            ("read@sales", "FIND@sales.orders", false),
            ("read@sales", "INSERT@sales", true),
            ("FIND@sales", "read@sales", true),
            ("FIND@sales", "FIND@", true),
            ("FIND@", "FIND@sales", false),
            ("atlasAdmin@admin", "A_FUTURE_ACTION@sales", true),
        ] {
            let set = |roles: &str| roles.split(';').map(Role::parse).collect();
            assert_eq!(!gained(&set(before), &set(after)).is_empty(), is_gain, "{before} to {after}");
        }
    }
}
