//! API keys, in the organization and in each project. A key's name is its public key.

use crate::model::{Detail, Effect, Entry, Listing, Role, ScopeId};
use serde::Deserialize;

use super::wire::{self, Assignment, Bounded, Row};
use super::{Spec, Types};

pub const IN_ORG: Spec = Spec {
    resource: "apiKeys",
    parse: wire::page::<ApiKey>,
    on_org_feed: &[&[
        ("API_KEY_CREATED", Effect::Granted),
        ("API_KEY_ROLES_CHANGED", Effect::Changed),
        ("API_KEY_DELETED", Effect::Removed),
    ]],
    ..Spec::ORG
};

/// Atlas lists these for both feeds.
const PROJECT_ROLE_TYPES: Types = &[
    ("API_KEY_ADDED_TO_GROUP", Effect::Granted),
    ("API_KEY_ROLES_CHANGED", Effect::Changed),
    ("API_KEY_REMOVED_FROM_GROUP", Effect::Removed),
];

pub const IN_PROJECT: Spec = Spec {
    resource: "apiKeys",
    parse: wire::page::<ApiKey>,
    on_org_feed: &[PROJECT_ROLE_TYPES],
    on_project_feed: &[PROJECT_ROLE_TYPES],
    ..Spec::PROJECT
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ApiKey {
    id: String,
    public_key: String,
    desc: Option<String>,
    /// In every scope, wherever the key is listed.
    roles: Option<Bounded<KeyRole>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeyRole {
    group_id: Option<String>,
    org_id: Option<String>,
    role_name: String,
}

impl Row for ApiKey {
    fn entry(self, scope: &ScopeId, listing: &mut Listing) -> Entry {
        let detail = Detail { description: wire::present(self.desc), ..Detail::default() };
        let (mut entry, mut elsewhere) = (Entry::new(self.id, self.public_key).with(detail), Vec::new());
        for KeyRole { group_id, org_id, role_name } in wire::items(self.roles) {
            if group_id.as_ref().or(org_id.as_ref()) == Some(&scope.0) {
                entry.roles.insert(Role::parse(&role_name));
            } else if let Some(project) = group_id {
                elsewhere.push(Assignment::new(&project, &[role_name]));
            }
        }
        wire::assign(&entry, &elsewhere, listing);
        entry
    }
}
