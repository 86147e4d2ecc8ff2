use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::{Grant, Roles, Time, ViaKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumIter, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    AllowedDomains,
    MaxOwners,
    DormantAfter,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Exception {
    pub rule: Rule,
    /// An address, for the rules about people.
    pub user: Option<String>,
    /// An id or name. Beside `user`, it excuses that person in this project only.
    pub project: Option<String>,
    pub reason: String,
    pub until: Option<Time>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// In lower case.
    pub allowed_domains: Option<Vec<String>>,
    pub max_owners: Option<usize>,
    pub dormant_after: Option<TimeDelta>,
    pub privileged_roles: Roles,
    pub exceptions: Vec<Exception>,
}

impl Default for Policy {
    fn default() -> Self {
        let privileged = ["GROUP_OWNER", "ORG_OWNER", "GROUP_DATA_ACCESS_ADMIN", "GROUP_DATABASE_ACCESS_ADMIN"];
        Self {
            allowed_domains: None,
            max_owners: None,
            dormant_after: None,
            privileged_roles: privileged.map(String::from).into(),
            exceptions: Vec::new(),
        }
    }
}

impl Policy {
    pub fn has_rules(&self) -> bool {
        self.allowed_domains.is_some() || self.max_owners.is_some() || self.dormant_after.is_some()
    }

    /// A database role counts by its bare name too, and an organization role by the project role that it brings.
    pub fn is_privileged(&self, role: &str) -> bool {
        let bare = role.split('@').next();
        let names = [Some(role), bare, super::role::in_every_project(role)];
        self.privileged_roles.iter().any(|known| names.iter().flatten().any(|name| known.eq_ignore_ascii_case(name)))
    }

    pub fn is_privileged_grant(&self, grant: &Grant) -> bool {
        let org_role = grant.via.name.iter().filter(|_| grant.via.kind == ViaKind::Organization);
        grant.role.iter().chain(org_role).any(|role| self.is_privileged(role))
    }
}
