//! Everything that is read from Atlas. A source is one file here, and one row of the table below.

pub mod activity;
mod api_keys;
mod clusters;
pub mod credential_access_lists;
mod custom_roles;
pub mod database_users;
mod flattened_users;
mod legacy_invitations;
pub mod network_access;
pub mod org_settings;
mod org_users;
mod project_users;
pub mod scopes;
mod security;
mod service_accounts;
mod teams;
pub mod wire;

use crate::model::{Effect, Entry, Listing, ListingKind, ScopeId};

/// How a kind of listing is read.
pub fn spec(kind: ListingKind) -> &'static Spec {
    match kind {
        ListingKind::Organization => &scopes::ORGANIZATION,
        ListingKind::Project => &scopes::PROJECT,
        ListingKind::Discovery | ListingKind::Roster | ListingKind::Terraform | ListingKind::Review => {
            &scopes::DISCOVERY
        }
        ListingKind::ProjectUsers => &project_users::SPEC,
        ListingKind::OrgUsers => &org_users::SPEC,
        ListingKind::IndirectUsers => &flattened_users::SPEC,
        ListingKind::OrgTeams => &teams::IN_ORG,
        ListingKind::ProjectTeams => &teams::IN_PROJECT,
        ListingKind::OrgApiKeys => &api_keys::IN_ORG,
        ListingKind::ProjectApiKeys => &api_keys::IN_PROJECT,
        ListingKind::OrgServiceAccounts => &service_accounts::IN_ORG,
        ListingKind::ProjectServiceAccounts => &service_accounts::IN_PROJECT,
        ListingKind::DatabaseUsers => &database_users::SPEC,
        ListingKind::LegacyInvitations => &legacy_invitations::SPEC,
        ListingKind::CustomRoles => &custom_roles::SPEC,
        ListingKind::NetworkAccess => &network_access::SPEC,
        ListingKind::OrgSettings => &org_settings::SPEC,
        ListingKind::OrgActivity => &activity::IN_ORG,
        ListingKind::ProjectActivity => &activity::IN_PROJECT,
        ListingKind::KeyAccessLists => &credential_access_lists::OF_KEYS,
        ListingKind::AccountAccessLists => &credential_access_lists::OF_ACCOUNTS,
        ListingKind::Clusters => &clusters::SPEC,
    }
}

/// The types of entry about a kind of listing that one of the two feeds is asked for.
pub fn types_on(kind: ListingKind, feed: ListingKind) -> impl Iterator<Item = (&'static str, Effect)> {
    let lists = if feed.is_org_level() { spec(kind).on_org_feed } else { spec(kind).on_project_feed };
    lists.iter().copied().flatten().copied()
}

/// Types of feed entry by Atlas's names, each with what it does.
pub type Types = &'static [(&'static str, Effect)];

/// All that is particular to one kind of listing.
pub struct Spec {
    /// After `orgs/ID/` or `groups/ID/`.
    pub resource: &'static str,
    /// Both are empty or end in `&`. The filter is left out where a deployment refuses it.
    pub query: &'static str,
    pub filter: &'static str,
    pub is_paged: bool,
    /// Adds one reply to the listing.
    pub parse: fn(&[u8], &ScopeId, &mut Listing) -> wire::Result<wire::Page>,
    pub required_role: &'static str,
    /// Its rate limit allows only a few requests a minute.
    pub has_low_rate_limit: bool,

    /// Whether a type of feed entry that is about another listing calls for a new read of this one too.
    pub is_outdated_by: fn(&str) -> bool,
    /// Turns an entry that an earlier version stored into this version's form, with the help of the one just read.
    pub upgrade_entry: fn(&mut Entry, &Entry),

    /// The types of feed entry that are about it, on each of the two feeds.
    pub on_org_feed: &'static [Types],
    pub on_project_feed: &'static [Types],
}

impl Spec {
    const PROJECT: Self = Self {
        resource: "",
        query: "",
        filter: "",
        is_paged: true,
        parse: |_, _, _| Ok(wire::Page::default()),
        required_role: "Project Read Only",
        has_low_rate_limit: false,
        is_outdated_by: |_| false,
        upgrade_entry: |_, _| {},
        on_org_feed: &[],
        on_project_feed: &[],
    };
    const ORG: Self = Self { required_role: "Organization Member", ..Self::PROJECT };
}
