//! Service accounts, including those that Atlas manages for AI agents. Only the id and dates of a secret are read.

use serde::Deserialize;

use super::wire::{self, Bounded, MaybeTime, RoleNames, Row};
use super::{FeedTypes, Spec};
use crate::model::{AccountSecret, Detail, Effect, Entry, Listing, ScopeId};

const INCLUDE_MANAGED: &str = "includeSystemManaged=true&";
const ORG_ROLE_PREFIX: &str = "ORG_";
const PROJECT_ROLE_PREFIX: &str = "GROUP_";

pub const IN_ORG: Spec = Spec {
    resource: "serviceAccounts",
    filter: INCLUDE_MANAGED,
    parse: wire::page::<OrgAccount>,
    required_role: "Organization Read Only",
    on_org_feed: &[&[
        ("SERVICE_ACCOUNT_CREATED", Effect::Granted),
        ("SERVICE_ACCOUNT_ROLES_CHANGED", Effect::Changed),
        ("SERVICE_ACCOUNT_DELETED", Effect::Removed),
        ("SERVICE_ACCOUNT_SECRET_ADDED", Effect::SecretAdded),
    ]],
    ..Spec::ORG
};

/// Atlas lists these types for both the organization's feed and the project's.
const PROJECT_ROLE_TYPES: FeedTypes = &[
    ("SERVICE_ACCOUNT_ADDED_TO_GROUP", Effect::Granted),
    ("SERVICE_ACCOUNT_ROLES_CHANGED", Effect::Changed),
    ("SERVICE_ACCOUNT_REMOVED_FROM_GROUP", Effect::Removed),
];

pub const IN_PROJECT: Spec = Spec {
    resource: "serviceAccounts",
    filter: INCLUDE_MANAGED,
    parse: wire::page::<ProjectAccount>,
    on_org_feed: &[PROJECT_ROLE_TYPES],
    on_project_feed: &[PROJECT_ROLE_TYPES],
    ..Spec::PROJECT
};

#[derive(Deserialize)]
#[serde(transparent)]
struct OrgAccount(Account);

impl Row for OrgAccount {
    fn entry(self, _: &ScopeId, listing: &mut Listing) -> Entry {
        self.0.into_entry(PROJECT_ROLE_PREFIX, listing)
    }
}

#[derive(Deserialize)]
#[serde(transparent)]
struct ProjectAccount(Account);

impl Row for ProjectAccount {
    fn entry(self, _: &ScopeId, listing: &mut Listing) -> Entry {
        self.0.into_entry(ORG_ROLE_PREFIX, listing)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Account {
    client_id: String,
    name: Option<String>,
    roles: Option<RoleNames>,
    secrets: Option<Bounded<Secret>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Secret {
    id: Option<String>,
    created_at: MaybeTime,
    expires_at: MaybeTime,
    last_used_at: MaybeTime,
}

impl Account {
    /// Roles that start with `ignored_role_prefix` are left out, because they belong to the listing at the other level.
    fn into_entry(self, ignored_role_prefix: &str, listing: &mut Listing) -> Entry {
        let mut roles = wire::items(self.roles);
        roles.retain(|role| !role.as_str().starts_with(ignored_role_prefix));

        let secrets = self.secrets.map(|secrets| convert_secrets(secrets.0, &self.client_id, listing));
        let name = wire::present(self.name).unwrap_or_else(|| self.client_id.clone());
        Entry { roles, ..Entry::new(self.client_id, name) }.with(Detail { secrets, ..Detail::default() })
    }
}

/// Returns an account's secrets, ordered by id. The last use of each is added to `listing`, both as a sign-in of the
/// secret and as one of the account.
fn convert_secrets(rows: Vec<Secret>, client_id: &str, listing: &mut Listing) -> Vec<AccountSecret> {
    let mut secrets = Vec::with_capacity(rows.len());
    for row in rows {
        let id = row.id.unwrap_or_default();
        let secret = AccountSecret { id, created_at: row.created_at.0, expires_at: row.expires_at.0 };
        if let Some(used_at) = row.last_used_at.0 {
            listing.last_uses.push((secret.key(client_id), used_at));
            listing.last_uses.push((client_id.to_owned(), used_at));
        }
        secrets.push(secret);
    }
    secrets.sort_by(|left, right| left.id.cmp(&right.id));
    secrets
}
