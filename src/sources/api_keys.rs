//! API keys, in the organization and in each project. A key's name is its public key.

use serde::Deserialize;

use super::wire::{self, Assignment, Bounded, Row};
use super::{FeedTypes, Spec};
use crate::model::{Detail, Effect, Entry, Listing, Role, ScopeId};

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

/// Atlas lists these types for both the organization's feed and the project's.
const PROJECT_ROLE_TYPES: FeedTypes = &[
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
    /// The key's roles in every scope, whichever scope's listing this row is from.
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
        let mut entry = Entry::new(self.id, self.public_key).with(detail);

        let mut in_other_projects = Vec::new();
        for KeyRole { group_id, org_id, role_name } in wire::items(self.roles) {
            let role_scope = group_id.as_ref().or(org_id.as_ref());
            if role_scope == Some(&scope.0) {
                entry.roles.insert(Role::parse(&role_name));
            } else if let Some(project_id) = group_id {
                in_other_projects.push(Assignment::new(&project_id, &[role_name]));
            }
        }

        wire::record_assignments(&entry, &in_other_projects, listing);
        entry
    }
}
