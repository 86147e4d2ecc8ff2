//! Changes a simulated organization's secrets, database roles, IP access lists and settings.

use std::mem;

use chrono::TimeDelta;
use serde_json::Value;

use super::org::{Kind, Member, Org, owned_strings};

impl Org {
    /// Gives a service account one more secret.
    pub fn add_secret(&mut self, account: &str) {
        let now = self.timestamp();
        let secrets = &mut self.member(Kind::Account, account).secrets;

        // An empty list stands for one undated secret, which needs a date once another follows it.
        if secrets.is_empty() {
            secrets.push(now);
        }
        secrets.push(now);

        self.log("SERVICE_ACCOUNT_SECRET_ADDED", None, Some((Kind::Account, account)));
    }

    /// Applies `edit` to a database user and logs the update. An edit that changes nothing stands for a new password.
    pub fn update_database_user(&mut self, project: &str, name: &str, edit: impl FnOnce(&mut Member)) {
        edit(self.member(Kind::DatabaseUser, name));
        let project_id = self.project_id(project);
        self.log("MONGODB_USER_UPDATED", Some(&project_id), Some((Kind::DatabaseUser, name)));
    }

    /// Sets the inherited roles and the actions of a custom database role. An empty `roles` deletes the role.
    pub fn set_custom_role(&mut self, project: &str, name: &str, roles: &[&str]) {
        let project_id = self.project_id(project);
        let key = (project_id.clone(), name.to_owned());
        let old_roles = if roles.is_empty() {
            self.custom_roles.remove(&key)
        } else {
            self.custom_roles.insert(key, owned_strings(roles))
        };

        let event = match old_roles {
            None if roles.is_empty() => return,
            None => "MONGODB_ROLE_ADDED",
            Some(old_roles) if old_roles == roles => return,
            Some(_) if roles.is_empty() => "MONGODB_ROLE_DELETED",
            Some(_) => "MONGODB_ROLE_UPDATED",
        };
        self.log(event, Some(&project_id), None);
    }

    /// Adds a CIDR block to a project's IP access list, or removes it.
    pub fn set_network(&mut self, project: &str, block: &str, is_listed: bool) {
        let project_id = self.project_id(project);
        let network = (project_id.clone(), block.to_owned());
        let has_changed = if is_listed { self.networks.insert(network) } else { self.networks.remove(&network) };

        if has_changed {
            let event = if is_listed { "NETWORK_PERMISSION_ENTRY_ADDED" } else { "NETWORK_PERMISSION_ENTRY_REMOVED" };
            self.log(event, Some(&project_id), None);
        }
    }

    /// Adds a CIDR block to the IP access list of an API key or service account, or removes it.
    pub fn set_access_list(&mut self, kind: Kind, name: &str, block: &str, is_listed: bool) {
        let now = self.timestamp();
        let access_list = &mut self.member(kind, name).access_list;
        if access_list.contains_key(block) == is_listed {
            return;
        }

        if is_listed {
            access_list.insert(block.to_owned(), now);
        } else {
            access_list.remove(block);
        }

        let credential = if kind == Kind::Key { "API_KEY" } else { "SERVICE_ACCOUNT" };
        let action = if is_listed { "ADDED" } else { "DELETED" };
        self.log(&format!("{credential}_ACCESS_LIST_ENTRY_{action}"), None, Some((kind, name)));
        self.extend_last_entry(&[("whitelistEntry", block)]);
    }

    /// Gives MongoDB's staff access to a project's cluster for a limited time.
    pub fn grant_staff_access(&mut self, project: &str, duration: TimeDelta) {
        let project_id = self.project_id(project);
        self.staff_grants.insert(project_id.clone(), self.timestamp() + duration);
        self.log("EMPLOYEE_ACCESS_GRANTED", Some(&project_id), None);
    }

    /// Sets one of the organization's settings. A change is logged if Atlas has an event for that setting.
    pub fn set_setting(&mut self, name: &str, value: impl Into<Value>) {
        let value = value.into();
        let old_value = mem::replace(&mut self.settings[name], value.clone());
        if old_value != value
            && let Some(event) = setting_event(name, &value)
        {
            self.log(event, None, None);
        }
    }
}

/// Returns the type of feed entry that Atlas writes when a setting changes to `value`.
fn setting_event(name: &str, value: &Value) -> Option<&'static str> {
    let is_on = *value == true;
    let event = match name {
        "multiFactorAuthRequired" if is_on => "ORG_TWO_FACTOR_AUTH_REQUIRED",
        "multiFactorAuthRequired" => "ORG_TWO_FACTOR_AUTH_OPTIONAL",
        "apiAccessListRequired" if is_on => "ORG_PUBLIC_API_ACCESS_LIST_REQUIRED",
        "apiAccessListRequired" => "ORG_PUBLIC_API_ACCESS_LIST_NOT_REQUIRED",
        "restrictEmployeeAccess" if is_on => "ORG_EMPLOYEE_ACCESS_RESTRICTED",
        "restrictEmployeeAccess" => "ORG_EMPLOYEE_ACCESS_UNRESTRICTED",
        "securityContact" => "SECURITY_CONTACT_MODIFIED",
        "operationsContact" => "OPERATIONS_CONTACT_MODIFIED",
        "maxServiceAccountSecretValidityInHours" => "ORG_SERVICE_ACCOUNT_MAX_SECRET_VALIDITY_EDITED",
        "customSessionTimeouts" => "CUSTOM_SESSION_TIMEOUT_MODIFIED",
        _ => return None,
    };
    Some(event)
}
