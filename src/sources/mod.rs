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

use crate::model::{Effect, Entry, Kind, Listing, ScopeId};

/// How a kind of listing is read.
pub fn spec(kind: Kind) -> &'static Spec {
    match kind {
        Kind::Organization => &scopes::ORGANIZATION,
        Kind::Project => &scopes::PROJECT,
        Kind::Discovery | Kind::Roster | Kind::Terraform | Kind::Review => &scopes::DISCOVERY,
        Kind::ProjectUsers => &project_users::SPEC,
        Kind::OrgUsers => &org_users::SPEC,
        Kind::IndirectUsers => &flattened_users::SPEC,
        Kind::OrgTeams => &teams::IN_ORG,
        Kind::ProjectTeams => &teams::IN_PROJECT,
        Kind::OrgApiKeys => &api_keys::IN_ORG,
        Kind::ProjectApiKeys => &api_keys::IN_PROJECT,
        Kind::OrgServiceAccounts => &service_accounts::IN_ORG,
        Kind::ProjectServiceAccounts => &service_accounts::IN_PROJECT,
        Kind::DatabaseUsers => &database_users::SPEC,
        Kind::LegacyInvitations => &legacy_invitations::SPEC,
        Kind::CustomRoles => &custom_roles::SPEC,
        Kind::NetworkAccess => &network_access::SPEC,
        Kind::OrgSettings => &org_settings::SPEC,
        Kind::OrgActivity => &activity::IN_ORG,
        Kind::ProjectActivity => &activity::IN_PROJECT,
        Kind::KeyAccessLists => &credential_access_lists::OF_KEYS,
        Kind::AccountAccessLists => &credential_access_lists::OF_ACCOUNTS,
        Kind::Clusters => &clusters::SPEC,
    }
}

/// The types of entry about a kind of listing that one of the two feeds is asked for.
pub fn types_on(kind: Kind, feed: Kind) -> impl Iterator<Item = (&'static str, Effect)> {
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
    pub least_role: &'static str,
    /// Its rate limit allows only a few requests a minute.
    pub is_scarce: bool,

    /// Whether a type of feed entry that is about another listing calls for a new read of this one too.
    pub is_outdated_by: fn(&str) -> bool,
    /// Turns an entry that an earlier version stored into this version's form, with the help of the one just read.
    pub modernise: fn(&mut Entry, &Entry),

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
        least_role: "Project Read Only",
        is_scarce: false,
        is_outdated_by: |_| false,
        modernise: |_, _| {},
        on_org_feed: &[],
        on_project_feed: &[],
    };
    const ORG: Self = Self { least_role: "Organization Member", ..Self::PROJECT };
}
