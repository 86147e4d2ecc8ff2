//! What an administrator can do besides granting roles.

use chrono::{SubsecRound, TimeDelta};
use serde_json::Value;

use super::org::{Kind, Org, strings};

impl Org {
    pub fn add_secret(&mut self, account: &str) {
        let now = self.now().trunc_subsecs(0);
        let secrets = &mut self.member(Kind::Account, account).secrets;
        secrets.resize(secrets.len().max(1) + 1, now);
        self.log("SERVICE_ACCOUNT_SECRET_ADDED", None, Some((Kind::Account, account)));
    }

    /// With no other edit, this is a new password.
    pub fn update_database_user(&mut self, project: &str, name: &str, edit: impl FnOnce(&mut super::Member)) {
        edit(self.member(Kind::DatabaseUser, name));
        self.log("MONGODB_USER_UPDATED", Some(&self.project_id(project)), Some((Kind::DatabaseUser, name)));
    }

    /// No roles deletes it.
    pub fn set_custom_role(&mut self, project: &str, name: &str, roles: &[&str]) {
        let key = (self.project_id(project), name.to_owned());
        let had = if roles.is_empty() {
            self.custom_roles.remove(&key)
        } else {
            self.custom_roles.insert(key.clone(), strings(roles))
        };
        let event = match had {
            _ if had.clone().unwrap_or_default() == roles => return,
            None => "MONGODB_ROLE_ADDED",
            Some(_) if roles.is_empty() => "MONGODB_ROLE_DELETED",
            Some(_) => "MONGODB_ROLE_UPDATED",
        };
        self.log(event, Some(&key.0), None);
    }

    pub fn set_network(&mut self, project: &str, block: &str, is_listed: bool) {
        let key = (self.project_id(project), block.to_owned());
        if if is_listed { self.networks.insert(key.clone()) } else { self.networks.remove(&key) } {
            let event = if is_listed { "NETWORK_PERMISSION_ENTRY_ADDED" } else { "NETWORK_PERMISSION_ENTRY_REMOVED" };
            self.log(event, Some(&key.0), None);
        }
    }

    /// Of a key or a service account.
    pub fn set_access_list(&mut self, kind: Kind, name: &str, block: &str, is_listed: bool) {
        let now = self.now().trunc_subsecs(0);
        let list = &mut self.member(kind, name).access_list;
        if list.contains_key(block) != is_listed {
            if is_listed {
                list.insert(block.to_owned(), now)
            } else {
                list.remove(block)
            };
            let family = if kind == Kind::Key { "API_KEY" } else { "SERVICE_ACCOUNT" };
            self.log(
                &format!("{family}_ACCESS_LIST_ENTRY_{}", if is_listed { "ADDED" } else { "DELETED" }),
                None,
                Some((kind, name)),
            );
            self.feed.last_mut().into_iter().for_each(|(entry, ..)| entry["whitelistEntry"] = Value::from(block));
        }
    }

    pub fn grant_staff_access(&mut self, project: &str, lasting: TimeDelta) {
        let id = self.project_id(project);
        self.staff_grants.insert(id.clone(), self.now().trunc_subsecs(0) + lasting);
        self.log("EMPLOYEE_ACCESS_GRANTED", Some(&id), None);
    }

    /// Logs an entry with more fields, such as `whitelistEntry`.
    pub fn log_with(&mut self, event: &str, project: Option<&str>, fields: &[(&str, &str)]) {
        self.log(event, project, None);
        if let Some((entry, ..)) = self.feed.last_mut() {
            fields.iter().for_each(|(name, value)| entry[*name] = Value::from(*value));
        }
    }

    pub fn set_setting(&mut self, name: &str, value: impl Into<Value>) {
        let value = value.into();
        let [off, on] = match name {
            "multiFactorAuthRequired" => ["ORG_TWO_FACTOR_AUTH_OPTIONAL", "ORG_TWO_FACTOR_AUTH_REQUIRED"],
            "apiAccessListRequired" => {
                ["ORG_PUBLIC_API_ACCESS_LIST_NOT_REQUIRED", "ORG_PUBLIC_API_ACCESS_LIST_REQUIRED"]
            }
            "restrictEmployeeAccess" => ["ORG_EMPLOYEE_ACCESS_UNRESTRICTED", "ORG_EMPLOYEE_ACCESS_RESTRICTED"],
            "securityContact" => ["SECURITY_CONTACT_MODIFIED"; 2],
            "operationsContact" => ["OPERATIONS_CONTACT_MODIFIED"; 2],
            "maxServiceAccountSecretValidityInHours" => ["ORG_SERVICE_ACCOUNT_MAX_SECRET_VALIDITY_EDITED"; 2],
            "customSessionTimeouts" => ["CUSTOM_SESSION_TIMEOUT_MODIFIED"; 2],
            _ => return self.settings[name] = value,
        };
        if std::mem::replace(&mut self.settings[name], value.clone()) != value {
            self.log(if value == true { on } else { off }, None, None);
        }
    }
}
