//! Parses the short notation in which tests write database roles and the scopes of database users.

use serde_json::{Value, json};

use super::org::Member;

/// A database role, or one action of a custom role, with where it applies.
pub(super) struct Privilege<'a> {
    pub name: &'a str,
    pub database: &'a str,
    pub collection: Option<&'a str>,
}

impl<'a> Privilege<'a> {
    /// Parses `read`, `read@sales` or `read@sales.orders`. The database defaults to `admin`.
    pub fn parse(text: &'a str) -> Self {
        let (name, namespace) = text.split_once('@').unwrap_or((text, "admin"));
        match namespace.split_once('.') {
            Some((database, collection)) => Self { name, database, collection: Some(collection) },
            None => Self { name, database: namespace, collection: None },
        }
    }

    /// Returns whether this is an action, such as `FIND`, rather than a role. Only actions are written in capitals.
    pub fn is_action(&self) -> bool {
        self.name == self.name.to_uppercase()
    }
}

/// Returns a database user's scopes, in the shape that both the API and Terraform's state use.
pub(super) fn scopes(user: &Member) -> Vec<Value> {
    let mut scopes = Vec::new();
    for scope in &user.clusters {
        let (scope_type, name) = scope.split_once(':').unwrap_or(("cluster", scope));
        scopes.push(json!({"name": name, "type": scope_type.to_uppercase()}));
    }
    scopes
}
