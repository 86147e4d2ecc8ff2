//! Database users, with their roles and the clusters to which they are restricted.

use crate::model::role::{self, DatabaseRole, RoleScope};
use crate::model::{Detail, Effect, Entry, Listing, Role, Roles, ScopeId};
use std::collections::BTreeSet;

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::Spec;
use super::wire::{self, Bounded, MaybeTime, Row};

pub const SPEC: Spec = Spec {
    resource: "databaseUsers",
    parse: wire::page::<DatabaseUser>,
    upgrade_entry,
    on_project_feed: &[&[
        ("MONGODB_USER_ADDED", Effect::Granted),
        ("MONGODB_USER_UPDATED", Effect::Updated),
        ("MONGODB_USER_DELETED", Effect::Removed),
    ]],
    ..Spec::PROJECT
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct DatabaseUser {
    database_name: String,
    username: String,
    roles: Option<Bounded<AssignedRole>>,
    scopes: Option<Bounded<Scope>>,
    #[serde(default)]
    delete_after_date: MaybeTime,
    oidc_auth_type: Option<String>,
    ldap_auth_type: Option<String>,
    #[serde(rename = "awsIAMType")]
    aws_iam_type: Option<String>,
    x509_type: Option<String>,
    description: Option<String>,
    labels: Option<Bounded<Label>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AssignedRole {
    role_name: String,
    database_name: Option<String>,
    collection_name: Option<String>,
}

#[derive(Deserialize)]
pub struct Scope {
    name: String,
    r#type: Option<String>,
}

#[derive(Deserialize)]
struct Label {
    key: Option<String>,
    value: Option<String>,
}

/// The scopes of a database user, which apply to each of its roles.
pub fn role_scopes(scopes: Vec<Scope>) -> BTreeSet<RoleScope> {
    let convert = |scope: Scope| {
        let kind = wire::present(scope.r#type).filter(|kind| kind != "CLUSTER");
        RoleScope { kind: kind.map(|kind| kind.to_lowercase()), name: scope.name }
    };
    scopes.into_iter().map(convert).collect()
}

impl DatabaseUser {
    /// Whether it signs in with a password, as opposed to a certificate or an outside identity.
    fn has_password(&self) -> bool {
        let other_methods = [&self.oidc_auth_type, &self.ldap_auth_type, &self.aws_iam_type, &self.x509_type];
        other_methods.into_iter().flatten().all(|method| method == "NONE")
    }

    fn is_directory_group(&self) -> bool {
        self.oidc_auth_type.as_deref() == Some("IDP_GROUP") || self.ldap_auth_type.as_deref() == Some("GROUP")
    }
}

impl Row for DatabaseUser {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        let has_password = self.has_password();
        let description = self.is_directory_group().then(|| "a whole directory group".to_owned());

        let scopes = role_scopes(wire::items(self.scopes));
        let mut roles = Roles::new();
        for assigned in wire::items(self.roles) {
            let role = DatabaseRole::new(
                &assigned.role_name,
                assigned.database_name.as_deref(),
                assigned.collection_name.as_deref(),
            );
            roles.insert(Role::from(DatabaseRole { scopes: scopes.clone(), ..role }));
        }

        let detail = Detail {
            description,
            until: self.delete_after_date.0,
            value: digest_of_remarks(wire::items(self.labels), self.description),
            has_password: Some(has_password),
            is_scoped: role::is_text_ambiguous(&roles).then_some(!scopes.is_empty()),
            ..Detail::default()
        };
        // An empty id makes the listing fail, which is right for a user without an authentication database.
        let id = if self.database_name.is_empty() { String::new() } else { id(&self.database_name, &self.username) };
        Entry { roles, ..Entry::new(id, self.username) }.with(detail)
    }
}

/// The id of a database user. One name can exist in both authentication databases, `admin` and `$external`.
pub fn id(auth_database: &str, name: &str) -> String {
    format!("{auth_database}/{name}")
}

pub fn auth_database(id: &str) -> &str {
    id.split_once('/').map_or(id, |(auth_database, _)| auth_database)
}

/// The feed logs an edit of the labels or the description as an update. The digest shows such an edit, so that it is
/// not taken for a new password.
fn digest_of_remarks(labels: Vec<Label>, description: Option<String>) -> Option<String> {
    let mut remarks = BTreeSet::new();
    for label in labels {
        remarks.insert(format!("{}={}", label.key.unwrap_or_default(), label.value.unwrap_or_default()));
    }
    remarks.extend(wire::present(description));
    if remarks.is_empty() {
        return None;
    }
    let digest = Sha256::digest(Vec::from_iter(remarks).join("\n"));
    Some(hex::encode(&digest[..8]))
}

/// Fills in what an earlier version did not store from the entry just read, so that an upgrade invents no change.
fn upgrade_entry(old: &mut Entry, new: &Entry) {
    // Versions up to 0.3 did not record whether " on NAME" meant a cluster or ended a collection's name.
    let has_same_suffix = suffix_of(old) == suffix_of(new);
    let new_is_unscoped = scopes_of(new).is_empty();
    let is_guessed = old.detail().is_scoped.is_none() && role::is_text_ambiguous(&old.roles);
    let keeps_a_role = old.roles.iter().any(|role| role::has(&new.roles, role.as_str()));
    if is_guessed && new_is_unscoped && (has_same_suffix || keeps_a_role) {
        old.roles = old.roles.iter().map(|role| Role::parse_unscoped(role.as_str())).collect();
    }

    // Versions up to 0.2 stored neither `has_password` nor the type of a scope.
    if old.detail().has_password.is_none() {
        let typed_scopes = scopes_of(new);
        old.roles = old.roles.iter().map(|role| with_scope_types(role, &typed_scopes)).collect();
    }
}

fn suffix_of(user: &Entry) -> Option<&str> {
    role::common_suffix(user.roles.iter().map(Role::as_str))
}

fn scopes_of(user: &Entry) -> BTreeSet<&RoleScope> {
    user.roles.iter().filter_map(Role::as_database_role).flat_map(|role| &role.scopes).collect()
}

/// Replaces each scope of a role by those of `typed_scopes` that have its name, if there are any.
fn with_scope_types(role: &Role, typed_scopes: &BTreeSet<&RoleScope>) -> Role {
    let Some(database_role) = role.as_database_role() else { return role.clone() };
    let mut scopes = BTreeSet::new();
    for scope in &database_role.scopes {
        let namesakes: Vec<&RoleScope> =
            typed_scopes.iter().copied().filter(|typed| typed.name == scope.name).collect();
        if namesakes.is_empty() {
            scopes.insert(scope.clone());
        }
        scopes.extend(namesakes.into_iter().cloned());
    }
    Role::from(DatabaseRole { scopes, ..database_role.clone() })
}
