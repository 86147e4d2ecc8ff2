//! From where each API key and service account may be used, and when it last was. It takes a request for each
//! credential, so a poll reads only some. A credential is one entry, whose content is its list's CIDR blocks.

use crate::model::{AccessList, Content, Detail, Entry, Listing, ListingKind, ScopeId, Tick};
use serde::Deserialize;

use super::wire::{self, MaybeTime, Row};
use super::{Spec, network_access};

pub const OF_KEYS: Spec = Spec {
    resource: "accessList",
    parse: wire::page::<Address>,
    is_outdated_by: |name| name.starts_with("API_KEY_"),
    ..Spec::ORG
};

pub const OF_ACCOUNTS: Spec = Spec {
    required_role: "Organization Read Only",
    is_outdated_by: |name| name.starts_with("SERVICE_ACCOUNT_"),
    ..OF_KEYS
};

/// Keys and accounts have the same fields under different names.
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
        listing.sign_ins.extend(self.last_used.0.map(|at| (block.clone(), at)));
        Entry::new(&block, &block).with(Detail { created: self.created.0, ..Detail::default() })
    }
}

/// The name by which the feed knows a credential, which is also the id of its entry here.
pub fn name(credentials: ListingKind, credential: &Entry) -> &str {
    if credentials == ListingKind::OrgApiKeys || credentials == ListingKind::ProjectApiKeys {
        &credential.name
    } else {
        &credential.id
    }
}

/// Makes one entry of a credential's addresses.
pub fn gather(name: &str, addresses: Listing, began: Tick) -> AccessList {
    let created = addresses.entries.iter().filter_map(|address| address.detail().created).min();
    let networks = addresses.entries.into_iter().map(|address| address.name).collect();
    AccessList {
        entry: Entry::new(name, name)
            .with_content(Content::Networks(networks))
            .with(Detail { created, ..Detail::default() }),
        last_used: addresses.sign_ins.into_iter().map(|(_, at)| at).max(),
        began,
    }
}

/// The listing that holds the access lists of a kind of credential.
pub fn of(credentials: ListingKind) -> Option<ListingKind> {
    let is_theirs =
        |kind: &ListingKind| kind.credential_listing().is_some_and(|it| it.principal() == credentials.principal());
    [ListingKind::KeyAccessLists, ListingKind::AccountAccessLists].into_iter().find(is_theirs)
}
