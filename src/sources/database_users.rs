//! Database users. A role reads `readWrite@sales.orders on eu,us`; without `on` it holds on every cluster. A
//! scope that is no cluster has its type before its name: `on stream:eu`.

use std::collections::BTreeSet;

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::Spec;
use super::wire::{self, Bounded, MaybeTime, Row};
use crate::model::{Detail, Effect, Entry, Listing, ScopeId};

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
    roles: Option<Bounded<Role>>,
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
struct Role {
    role_name: String,
    database_name: Option<String>,
    collection_name: Option<String>,
}

#[derive(Deserialize)]
pub struct Scope {
    name: String,
    r#type: Option<String>,
}

impl Scope {
    fn in_full(self) -> String {
        match wire::present(self.r#type).filter(|kind| kind != "CLUSTER") {
            Some(kind) => format!("{}:{}", kind.to_lowercase(), self.name),
            None => self.name,
        }
    }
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

/// What follows each role of a user with these scopes.
pub fn on_scopes(scopes: Vec<Scope>) -> String {
    let names: BTreeSet<String> = scopes.into_iter().map(Scope::in_full).collect();
    if names.is_empty() { String::new() } else { format!(" on {}", Vec::from_iter(names).join(",")) }
}

impl Row for DatabaseUser {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        let on = on_scopes(wire::items(self.scopes));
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
        let other_ways = [&self.oidc_auth_type, &self.ldap_auth_type, &self.aws_iam_type, &self.x509_type];
        let has_password = Some(other_ways.into_iter().flatten().all(|way| way == "NONE"));
        let detail = Detail { description, until: self.delete_after_date.0, value, has_password, ..Detail::default() };
        Entry { roles, ..Entry::new(id, self.username) }.with(detail)
    }
}

fn scopes(role: &str) -> (&str, BTreeSet<&str>) {
    role.rsplit_once(" on ").map_or((role, BTreeSet::new()), |(role, scopes)| (role, scopes.split(',').collect()))
}

/// Earlier versions stored a scope without its type, which is taken to be the one that it has now.
fn upgrade_entry(old: &mut Entry, new: &Entry) {
    if old.detail().has_password.is_some() {
        return;
    }
    let typed: BTreeSet<&str> = new.roles.iter().flat_map(|role| scopes(role).1).collect();
    let with_types = |role: &String| {
        let (bare, names) = scopes(role);
        let same = |name: &str| Vec::from_iter(typed.iter().copied().filter(|it| it.rsplit(':').next() == Some(name)));
        let names: BTreeSet<&str> = names
            .into_iter()
            .flat_map(|name| Some(same(name)).filter(|it| !it.is_empty()).unwrap_or(vec![name]))
            .collect();
        if names.is_empty() { role.clone() } else { format!("{bare} on {}", Vec::from_iter(names).join(",")) }
    };
    old.roles = old.roles.iter().map(with_types).collect();
}
