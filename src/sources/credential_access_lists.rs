//! The IP access lists of API keys and service accounts: from where each may be used, and when it last was.
//!
//! Each list takes a request of its own, so a poll reads only some. A credential is one entry, whose content is its
//! list's CIDR blocks.

use serde::Deserialize;

use super::wire::{self, MaybeTime, Row};
use super::{Spec, network_access};
use crate::model::{AccessList, Content, Detail, Entry, Listing, ListingKind, PrincipalKind, ScopeId, Tick};

pub const OF_KEYS: Spec = Spec {
    resource: "accessList",
    parse: wire::page::<Address>,
    is_outdated_by: |type_name| type_name.starts_with("API_KEY_"),
    ..Spec::ORG
};

pub const OF_ACCOUNTS: Spec = Spec {
    required_role: "Organization Read Only",
    is_outdated_by: |type_name| type_name.starts_with("SERVICE_ACCOUNT_"),
    ..OF_KEYS
};

/// One row of an access list. Keys and accounts have the same fields under different names.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Address {
    cidr_block: Option<String>,
    ip_address: Option<String>,
    #[serde(alias = "createdAt")]
    created: MaybeTime,
    #[serde(alias = "lastUsedAt")]
    last_used: MaybeTime,
}

impl Row for Address {
    fn entry(self, _: &ScopeId, listing: &mut Listing) -> Entry {
        let block = network_access::block(self.cidr_block, self.ip_address).unwrap_or_default();
        if let Some(used_at) = self.last_used.0 {
            listing.last_uses.push((block.clone(), used_at));
        }
        Entry::new(&block, &block).with(Detail { created: self.created.0, ..Detail::default() })
    }
}

/// Returns the name by which the feed knows a credential: a key's public key, or an account's client id. It is also the
/// id of the credential's entry here. `credential_listing` is the listing that `credential` is from.
pub fn name(credential_listing: ListingKind, credential: &Entry) -> &str {
    let is_api_key = matches!(credential_listing, ListingKind::OrgApiKeys | ListingKind::ProjectApiKeys);
    if is_api_key { &credential.name } else { &credential.id }
}

/// Combines the rows of one credential's access list into one entry. `began` is when their read began.
pub fn gather(name: &str, addresses: Listing, began: Tick) -> AccessList {
    let created = addresses.entries.iter().filter_map(|address| address.detail().created).min();
    let last_used = addresses.last_uses.into_iter().map(|(_, used_at)| used_at).max();
    let blocks = addresses.entries.into_iter().map(|address| address.name).collect();

    let detail = Detail { created, ..Detail::default() };
    let entry = Entry::new(name, name).with_content(Content::Networks(blocks)).with(detail);
    AccessList { entry, last_used, began }
}

/// Returns the listing that holds the access lists of the credentials in `credential_listing`.
pub fn of(credential_listing: ListingKind) -> Option<ListingKind> {
    match credential_listing.principal()? {
        PrincipalKind::ApiKey => Some(ListingKind::KeyAccessLists),
        PrincipalKind::ServiceAccount => Some(ListingKind::AccountAccessLists),
        PrincipalKind::User | PrincipalKind::Team | PrincipalKind::DatabaseUser => None,
    }
}
