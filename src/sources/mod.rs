//! Everything that is read from Atlas. Each source is one file here, and has an arm in `spec` for each of its listings.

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

/// Returns how a kind of listing is read.
pub fn spec(kind: ListingKind) -> &'static Spec {
    match kind {
        ListingKind::Organization => &scopes::ORGANIZATION,
        ListingKind::Project => &scopes::PROJECT,
        ListingKind::Discovery
        | ListingKind::Roster
        | ListingKind::Terraform
        | ListingKind::Policy
        | ListingKind::Review => &scopes::DISCOVERY,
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

/// Returns the types of entry about the listing `kind` that `feed` is asked for.
pub fn types_on(kind: ListingKind, feed: ListingKind) -> impl Iterator<Item = (&'static str, Effect)> {
    let spec = spec(kind);
    let lists = if feed.is_org_level() { spec.on_org_feed } else { spec.on_project_feed };
    lists.iter().flat_map(|types| types.iter().copied())
}

/// Types of feed entry by Atlas's `eventTypeName`, each with its effect on the listing.
pub type FeedTypes = &'static [(&'static str, Effect)];

/// All that is particular to one kind of listing.
pub struct Spec {
    /// The part of the path that follows `orgs/ID/` or `groups/ID/`.
    pub resource: &'static str,
    /// Query parameters that are always sent. The text is empty or ends in `&`.
    pub query: &'static str,
    /// Query parameters that are left out where a deployment refuses them. The text is empty or ends in `&`.
    pub filter: &'static str,
    pub is_paged: bool,
    /// Parses the body of one reply for a scope, and adds its entries to the listing.
    pub parse: fn(&[u8], &ScopeId, &mut Listing) -> wire::Result<wire::Page>,
    /// The role that an error message recommends if the listing is denied.
    pub required_role: &'static str,
    /// Whether Atlas allows only a few requests a minute for this listing.
    pub has_low_rate_limit: bool,

    /// Whether a type of feed entry that is about another listing calls for a new read of this one too.
    pub is_outdated_by: fn(&str) -> bool,
    /// Converts an entry that an earlier version stored to this version's form, with the help of the entry just read.
    pub upgrade_entry: fn(&mut Entry, &Entry),

    /// The types of entry on the organization's feed that are about this listing.
    pub on_org_feed: &'static [FeedTypes],
    /// The types of entry on a project's feed that are about this listing.
    pub on_project_feed: &'static [FeedTypes],
}

impl Spec {
    /// The defaults for a project's listing.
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

    /// The defaults for an organization's listing.
    const ORG: Self = Self { required_role: "Organization Member", ..Self::PROJECT };
}
