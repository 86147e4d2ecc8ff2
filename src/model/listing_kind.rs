//! The kinds of listing, and how they relate to each other. The module `sources` has how each is read.

use serde::{Deserialize, Serialize};
use strum::{Display, EnumIter, EnumString, IntoEnumIterator, IntoStaticStr};

use super::{PrincipalKind, Transient};

/// What a user switches on with `sources`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display, EnumIter, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Source {
    ProjectUsers,
    OrgUsers,
    Teams,
    ApiKeys,
    ServiceAccounts,
    DatabaseUsers,
    LegacyInvitations,
    CustomRoles,
    NetworkAccess,
    OrgSettings,
    Activity,
    CredentialAccessLists,
    Clusters,
}

/// One thing that can be read for a project or an organization. The names are stored, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display, EnumIter, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ListingKind {
    /// Has one entry, which holds the organization's name.
    Organization,
    /// Has one entry, which holds the project's name.
    Project,
    /// The search for a credential's projects. It has coverage and no entries.
    Discovery,
    /// The file of `[roster]`. It has coverage and no entries.
    Roster,
    /// The files of `[terraform]`. It has coverage and no entries.
    Terraform,
    /// A rule that cannot be judged. It has coverage and no entries.
    Policy,
    /// The decisions of a signed review. It has entries and no coverage.
    Review,
    ProjectUsers,
    OrgUsers,
    /// Atlas's flattened list of a project's users, which includes those who get in through a team or the organization.
    IndirectUsers,
    OrgTeams,
    ProjectTeams,
    OrgApiKeys,
    ProjectApiKeys,
    OrgServiceAccounts,
    ProjectServiceAccounts,
    DatabaseUsers,
    LegacyInvitations,
    CustomRoles,
    NetworkAccess,
    OrgSettings,
    OrgActivity,
    ProjectActivity,
    KeyAccessLists,
    AccountAccessLists,
    Clusters,
}

impl ListingKind {
    /// The listings of the organization or of a project, in the order in which they are read.
    pub fn at_level(is_org_level: bool) -> Vec<Self> {
        let mut kinds: Vec<Self> =
            Self::iter().filter(|kind| kind.source().is_some() && kind.is_org_level() == is_org_level).collect();
        kinds.sort_by_key(|kind| kind.overlaps_with().is_none());
        kinds
    }

    /// The listing that holds a scope's name.
    pub fn own(is_org_level: bool) -> Self {
        if is_org_level { Self::Organization } else { Self::Project }
    }

    pub fn feed(is_org_level: bool) -> Self {
        if is_org_level { Self::OrgActivity } else { Self::ProjectActivity }
    }

    /// The source that switches this listing on. None for those that are not optional.
    pub fn source(self) -> Option<Source> {
        match self {
            Self::Organization
            | Self::Project
            | Self::Discovery
            | Self::Roster
            | Self::Terraform
            | Self::Policy
            | Self::Review => None,
            Self::ProjectUsers => Some(Source::ProjectUsers),
            Self::OrgUsers | Self::IndirectUsers => Some(Source::OrgUsers),
            Self::OrgTeams | Self::ProjectTeams => Some(Source::Teams),
            Self::OrgApiKeys | Self::ProjectApiKeys => Some(Source::ApiKeys),
            Self::OrgServiceAccounts | Self::ProjectServiceAccounts => Some(Source::ServiceAccounts),
            Self::DatabaseUsers => Some(Source::DatabaseUsers),
            Self::LegacyInvitations => Some(Source::LegacyInvitations),
            Self::CustomRoles => Some(Source::CustomRoles),
            Self::NetworkAccess => Some(Source::NetworkAccess),
            Self::OrgSettings => Some(Source::OrgSettings),
            Self::OrgActivity | Self::ProjectActivity => Some(Source::Activity),
            Self::KeyAccessLists | Self::AccountAccessLists => Some(Source::CredentialAccessLists),
            Self::Clusters => Some(Source::Clusters),
        }
    }

    /// The kind of principal that its entries are. None if they are something else.
    pub fn principal(self) -> Option<PrincipalKind> {
        match self {
            Self::ProjectUsers | Self::OrgUsers | Self::IndirectUsers | Self::LegacyInvitations => {
                Some(PrincipalKind::User)
            }
            Self::ProjectTeams => Some(PrincipalKind::Team),
            Self::OrgApiKeys | Self::ProjectApiKeys => Some(PrincipalKind::ApiKey),
            Self::OrgServiceAccounts | Self::ProjectServiceAccounts => Some(PrincipalKind::ServiceAccount),
            Self::DatabaseUsers => Some(PrincipalKind::DatabaseUser),
            Self::Organization
            | Self::Project
            | Self::Discovery
            | Self::Roster
            | Self::Terraform
            | Self::Policy
            | Self::Review
            | Self::OrgTeams
            | Self::CustomRoles
            | Self::NetworkAccess
            | Self::OrgSettings
            | Self::OrgActivity
            | Self::ProjectActivity
            | Self::KeyAccessLists
            | Self::AccountAccessLists
            | Self::Clusters => None,
        }
    }

    pub fn is_org_level(self) -> bool {
        matches!(
            self,
            Self::Organization
                | Self::OrgUsers
                | Self::OrgTeams
                | Self::OrgApiKeys
                | Self::OrgServiceAccounts
                | Self::OrgSettings
                | Self::OrgActivity
                | Self::KeyAccessLists
                | Self::AccountAccessLists
        )
    }

    /// Whether its entries are not principals, and a change to one is an event all the same.
    pub fn has_own_events(self) -> bool {
        matches!(self, Self::CustomRoles | Self::NetworkAccess | Self::OrgSettings)
    }

    /// How an entry that came and went between two reads is reported, for entries that are not principals.
    pub fn transient(self) -> Option<Transient> {
        match self {
            Self::CustomRoles => Some(Transient::CustomRole),
            Self::NetworkAccess => Some(Transient::Network),
            _ => None,
        }
    }

    /// Whether its entries give meaning to those of other listings. Such a listing is always loaded whole.
    pub fn is_context(self) -> bool {
        matches!(self, Self::Organization | Self::Project | Self::OrgTeams | Self::ProjectTeams | Self::CustomRoles)
    }

    /// The other listing whose entries this one's events name: a custom role's event names those who hold it.
    pub fn holder_listing(self) -> Option<Self> {
        (self == Self::CustomRoles).then_some(Self::DatabaseUsers)
    }

    /// The listing that this one overlaps with. This one is read just before it, and is believed only together with it.
    pub fn overlaps_with(self) -> Option<Self> {
        matches!(self, Self::IndirectUsers | Self::LegacyInvitations).then_some(Self::ProjectUsers)
    }

    /// The organization's listing that this one replaces. This one is read only while that one is denied.
    pub fn fallback_for(self) -> Option<Self> {
        (self == Self::IndirectUsers).then_some(Self::OrgUsers)
    }

    pub fn is_fallback(self) -> bool {
        self.fallback_for().is_some()
    }

    /// The projects' listing whose members this listing of the organization shows too. The fast lane can then watch
    /// every project with one request.
    pub fn project_listing(self) -> Option<Self> {
        match self {
            Self::OrgUsers => Some(Self::ProjectUsers),
            Self::OrgApiKeys => Some(Self::ProjectApiKeys),
            _ => None,
        }
    }

    /// For a listing that takes one request for each credential, the listing of those credentials.
    pub fn credential_listing(self) -> Option<Self> {
        match self {
            Self::KeyAccessLists => Some(Self::OrgApiKeys),
            Self::AccountAccessLists => Some(Self::OrgServiceAccounts),
            _ => None,
        }
    }

    /// The listing that feed entries about this one belong to. The feed counts legacy invitations as project users.
    pub fn in_feed(self) -> Self {
        self.overlaps_with().unwrap_or(self)
    }

    pub fn is_feed(self) -> bool {
        self.source() == Some(Source::Activity)
    }

    /// Whether a failure to read it can hide someone's access.
    pub fn affects_access(self) -> bool {
        self.principal().is_some() || self.is_context() || self == Self::Discovery
    }

    /// The name that users know it by.
    pub fn label(self) -> String {
        match self.source() {
            Some(_) if self.is_fallback() => "inherited project_users".to_owned(),
            Some(source) => source.to_string(),
            None => self.to_string(),
        }
    }
}
