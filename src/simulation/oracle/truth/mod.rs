//! Works out from a snapshot what the audit should find: who is listed where (`memberships`), and what access that
//! gives them (`grants`). Both are limited to what a config lets the audit read (`visibility`).
//!
//! This file translates the fake Atlas's types into the words that events use.

mod grants;
mod memberships;
mod visibility;

use std::collections::BTreeSet;

pub use grants::{Grant, grants};
pub use memberships::{Membership, MembershipKey, Memberships, memberships};
use serde_json::Value;

use super::Time;
use crate::fake_atlas::{Kind, Member, Org, Status};

/// The privileged roles among those that the histories use.
const PRIVILEGED_ROLES: [&str; 5] =
    ["GROUP_OWNER", "GROUP_STREAM_PROCESSING_OWNER", "ORG_OWNER", "ORG_STREAM_PROCESSING_ADMIN", "atlasAdmin"];

/// Matches a name against a glob. The histories use only globs with no `*`, or with one at the end.
pub fn matches_glob(glob: &str, name: &str) -> bool {
    match glob.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix),
        None => glob == name,
    }
}

pub fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::User => "user",
        Kind::Key => "api_key",
        Kind::Account => "service_account",
        Kind::DatabaseUser => "database_user",
        Kind::Team => "team",
    }
}

pub fn status_at(member: &Member, time: Time) -> &'static str {
    match member.status {
        Status::Active => "active",
        Status::Pending if member.expires.is_some_and(|expiry| expiry > time) => "pending",
        Status::Pending | Status::Expired => "expired",
        Status::Rejected => "rejected",
    }
}

/// Whether a status counts as access. An open invitation does.
pub fn is_live_status(status: &str) -> bool {
    status == "active" || status == "pending"
}

/// Finds the member that an event's `principal` refers to. Its `name` may hold an id.
pub fn find_member<'a>(org: &'a Org, principal: &Value) -> Option<&'a Member> {
    for ((kind, name), member) in &org.members {
        let has_name = principal["name"] == *name || principal["name"] == member.id;
        if has_name && principal["kind"] == kind_name(*kind) {
            return Some(member);
        }
    }
    None
}

/// Returns the direct roles of an event's `principal` in a project or, without a project, in the organization.
/// Returns `None` if they are not listed there.
pub fn direct_roles(member: &Member, principal: &Value, project: Option<&str>) -> Option<BTreeSet<String>> {
    let roles = match project {
        Some(id) => member.roles.get(id)?,
        None => &member.org_roles,
    };
    if principal["kind"] == "database_user" {
        Some(roles.iter().map(|role| member.database_role(role)).collect())
    } else {
        Some(roles.iter().cloned().collect())
    }
}

/// Spells a role as events do. A database user's role includes its database and the user's scopes.
fn full_role_name(kind: Kind, member: &Member, role: &str) -> String {
    if kind == Kind::DatabaseUser { member.database_role(role) } else { role.to_owned() }
}

/// Whether a role is privileged, or is a custom role of the project that inherits a privileged role.
pub fn is_privileged(role: &str, org: &Org, project: Option<&str>) -> bool {
    let name = role.split('@').next().unwrap();
    if PRIVILEGED_ROLES.contains(&name) {
        return true;
    }

    let key = (project.unwrap_or_default().to_owned(), name.to_owned());
    let Some(inherited) = org.custom_roles.get(&key) else {
        return false;
    };
    inherited.iter().any(|role| PRIVILEGED_ROLES.contains(&role.as_str()))
}
