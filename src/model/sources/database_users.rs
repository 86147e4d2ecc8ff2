//! Database users. A role reads `readWrite@sales.orders on eu,us`; without `on` it holds on every cluster.

use std::collections::BTreeSet;

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::Spec;
use super::wire::{self, Bounded, MaybeTime, Row};
use crate::model::{Detail, Effect, Entry, Listing, PrincipalKind, ScopeId};

pub const SPEC: Spec = Spec {
    resource: "databaseUsers",
    parse: wire::page::<DatabaseUser>,
    principal: Some(PrincipalKind::DatabaseUser),
    feed: &[
        ("MONGODB_USER_ADDED", Effect::Granted),
        ("MONGODB_USER_UPDATED", Effect::Updated),
        ("MONGODB_USER_DELETED", Effect::Removed),
    ],
    ..Spec::PROJECT
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct DatabaseUser {
    database_name: String,
    username: String,
    roles: Option<Bounded<Role>>,
    scopes: Option<Bounded<Cluster>>,
    #[serde(default)]
    delete_after_date: MaybeTime,
    oidc_auth_type: Option<String>,
    ldap_auth_type: Option<String>,
    description: Option<String>,
    labels: Option<Bounded<Label>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Role {
    role_name: String,
    database_name: Option<String>,
    collection_name: Option<String>,
}

#[derive(Deserialize)]
struct Cluster {
    name: String,
}

#[derive(Deserialize)]
struct Label {
    key: Option<String>,
    value: Option<String>,
}

pub fn role(name: &str, database: Option<String>, collection: Option<String>) -> String {
    let collection = wire::present(collection).map(|name| format!(".{name}"));
    format!("{name}@{}{}", database.unwrap_or_default(), collection.unwrap_or_default())
}

impl Row for DatabaseUser {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        let clusters: BTreeSet<String> = wire::items(self.scopes).into_iter().map(|cluster| cluster.name).collect();
        let on =
            if clusters.is_empty() { String::new() } else { format!(" on {}", Vec::from_iter(clusters).join(",")) };
        let roles = wire::items(self.roles).into_iter();
        let roles = roles.map(|it| role(&it.role_name, it.database_name, it.collection_name) + &on).collect();

        // Editing these is an update in the feed too, and must not pass for a new password.
        let labels =
            wire::items(self.labels).into_iter().map(|it| [it.key, it.value].map(Option::unwrap_or_default).join("="));
        let remarks: BTreeSet<String> = labels.chain(wire::present(self.description)).collect();
        let value =
            (!remarks.is_empty()).then(|| hex::encode(&Sha256::digest(Vec::from_iter(remarks).join("\n"))[..8]));

        let is_group =
            self.oidc_auth_type.as_deref() == Some("IDP_GROUP") || self.ldap_auth_type.as_deref() == Some("GROUP");
        let description = is_group.then(|| "a whole directory group".to_owned());
        let id = if self.database_name.is_empty() {
            String::new()
        } else {
            format!("{}/{}", self.database_name, self.username)
        };
        let detail = Detail { description, until: self.delete_after_date.0, value, secrets: None };
        Entry { roles, ..Entry::new(id, self.username) }.with(detail)
    }
}
