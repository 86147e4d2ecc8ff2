//! Service accounts, with those that Atlas manages for AI agents. Of a secret, only its id and dates are read.

use serde::Deserialize;

use super::wire::{self, Bounded, MaybeTime, RoleNames, Row};
use super::{Spec, Types};
use crate::model::{AccountSecret, Detail, Effect, Entry, Listing, ScopeId};

const WITH_MANAGED: &str = "includeSystemManaged=true&";

pub const IN_ORG: Spec = Spec {
    resource: "serviceAccounts",
    filter: WITH_MANAGED,
    parse: wire::page::<Account<true>>,
    required_role: "Organization Read Only",
    on_org_feed: &[&[
        ("SERVICE_ACCOUNT_CREATED", Effect::Granted),
        ("SERVICE_ACCOUNT_ROLES_CHANGED", Effect::Changed),
        ("SERVICE_ACCOUNT_DELETED", Effect::Removed),
        ("SERVICE_ACCOUNT_SECRET_ADDED", Effect::SecretAdded),
    ]],
    ..Spec::ORG
};

/// Atlas lists these for both feeds.
const PROJECT_ROLE_TYPES: Types = &[
    ("SERVICE_ACCOUNT_ADDED_TO_GROUP", Effect::Granted),
    ("SERVICE_ACCOUNT_ROLES_CHANGED", Effect::Changed),
    ("SERVICE_ACCOUNT_REMOVED_FROM_GROUP", Effect::Removed),
];

pub const IN_PROJECT: Spec = Spec {
    resource: "serviceAccounts",
    filter: WITH_MANAGED,
    parse: wire::page::<Account<false>>,
    on_org_feed: &[PROJECT_ROLE_TYPES],
    on_project_feed: &[PROJECT_ROLE_TYPES],
    ..Spec::PROJECT
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Account<const IN_ORG: bool> {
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

impl<const IN_ORG: bool> Row for Account<IN_ORG> {
    fn entry(self, _: &ScopeId, listing: &mut Listing) -> Entry {
        let mut roles = wire::items(self.roles);
        roles.retain(|role| !role.as_str().starts_with(if IN_ORG { "GROUP_" } else { "ORG_" }));
        let keep = |Secret { id, created_at, expires_at, last_used_at }| {
            let secret =
                AccountSecret { id: id.unwrap_or_default(), created_at: created_at.0, expires_at: expires_at.0 };
            let keys = [secret.key(&self.client_id), self.client_id.clone()];
            listing.sign_ins.extend(keys.into_iter().filter_map(|key| Some((key, last_used_at.0?))));
            secret
        };
        let mut secrets: Option<Vec<AccountSecret>> = self.secrets.map(|all| all.0.into_iter().map(keep).collect());
        secrets.iter_mut().for_each(|secrets| secrets.sort_by(|a, b| a.id.cmp(&b.id)));
        let entry = Entry::new(&self.client_id, wire::present(self.name).as_ref().unwrap_or(&self.client_id));
        Entry { roles, ..entry }.with(Detail { secrets, ..Detail::default() })
    }
}
