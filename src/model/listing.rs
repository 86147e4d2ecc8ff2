use serde::{Deserialize, Serialize};
use strum::{Display, EnumIter, EnumString, IntoStaticStr};

use super::{PrincipalKind, ScopeId};

/// What a user switches on with `sources`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display, EnumIter, EnumString, Serialize, Deserialize)]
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
    Activity,
}

/// One thing that can be read for a scope. The names are stored, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Kind {
    /// Finding a credential's projects. It has coverage and no entries.
    Discovery,
    /// One entry, which holds the organization's name.
    Organization,
    /// One entry, which holds the project's name for as long as the project exists.
    Project,
    OrgUsers,
    OrgTeams,
    OrgApiKeys,
    OrgServiceAccounts,
    OrgActivity,
    ProjectUsers,
    /// The project's users with `flattenTeams` and `includeOrgUsers`, read only while `OrgUsers` is denied.
    IndirectUsers,
    LegacyInvitations,
    ProjectTeams,
    ProjectApiKeys,
    ProjectServiceAccounts,
    DatabaseUsers,
    ProjectActivity,
}

impl Kind {
    pub fn source(self) -> Option<Source> {
        Some(match self {
            Self::Discovery | Self::Organization | Self::Project => return None,
            Self::ProjectUsers => Source::ProjectUsers,
            Self::OrgUsers | Self::IndirectUsers => Source::OrgUsers,
            Self::OrgTeams | Self::ProjectTeams => Source::Teams,
            Self::OrgApiKeys | Self::ProjectApiKeys => Source::ApiKeys,
            Self::OrgServiceAccounts | Self::ProjectServiceAccounts => Source::ServiceAccounts,
            Self::DatabaseUsers => Source::DatabaseUsers,
            Self::LegacyInvitations => Source::LegacyInvitations,
            Self::OrgActivity | Self::ProjectActivity => Source::Activity,
        })
    }

    /// Who the entries are, for the listings that grant access.
    pub fn principal(self) -> Option<PrincipalKind> {
        Some(match self {
            Self::OrgUsers | Self::ProjectUsers | Self::IndirectUsers | Self::LegacyInvitations => PrincipalKind::User,
            Self::ProjectTeams => PrincipalKind::Team,
            Self::OrgApiKeys | Self::ProjectApiKeys => PrincipalKind::ApiKey,
            Self::OrgServiceAccounts | Self::ProjectServiceAccounts => PrincipalKind::ServiceAccount,
            Self::DatabaseUsers => PrincipalKind::DatabaseUser,
            _ => return None,
        })
    }

    pub fn is_org_level(self) -> bool {
        use Kind::*;
        matches!(self, Organization | OrgUsers | OrgTeams | OrgApiKeys | OrgServiceAccounts | OrgActivity)
    }

    pub fn is_feed(self) -> bool {
        self.source() == Some(Source::Activity)
    }

    /// The least Atlas role that may read it.
    pub fn least_role(self) -> &'static str {
        match self {
            Self::Discovery | Self::OrgServiceAccounts => "Organization Read Only",
            Self::LegacyInvitations => "Project Owner",
            kind if kind.is_org_level() => "Organization Member",
            _ => "Project Read Only",
        }
    }

    /// The name that users know it by.
    pub fn label(self) -> String {
        match self.source() {
            Some(source) if self != Self::IndirectUsers => source.to_string(),
            _ => self.to_string(),
        }
    }
}

/// One source read for one scope: the unit that succeeds or fails.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ListingKey {
    /// Empty for `Discovery`, whose scope is the credential's name or a project id that never resolved.
    pub org: ScopeId,
    pub scope: ScopeId,
    pub kind: Kind,
}

/// Why a read failed, coarse enough that one outage stays one cause while its symptoms vary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display, EnumString, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// Atlas does not accept the credential.
    Refused,
    /// Our address is not on the credential's API access list.
    AccessList,
    /// The credential works and lacks a role.
    Denied,
    /// The project or endpoint does not exist.
    Missing,
    /// Network trouble, throttling, server errors and unreadable replies.
    Unavailable,
}

impl Cause {
    /// Whether every request with this credential fails the same way until a person acts.
    pub fn is_credential_wide(self) -> bool {
        matches!(self, Self::Refused | Self::AccessList)
    }
}

/// What is known about a listing at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Coverage {
    Read,
    /// A blind spot. The entries from the last good read still stand.
    Failed {
        cause: Cause,
        reason: String,
    },
    /// The credential was never allowed to read it.
    Gap {
        reason: String,
    },
    /// Taken out of the config, or its project is gone.
    Unwatched,
}

impl Coverage {
    /// Whether the listing's entries count as the state of Atlas.
    pub fn counts(&self) -> bool {
        matches!(self, Self::Read | Self::Failed { .. })
    }

    pub fn is_blind(&self) -> bool {
        matches!(self, Self::Failed { .. })
    }

    /// Equal but for the wording of the reason, which would otherwise open a new interval at every poll.
    pub fn same_state(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Failed { cause: a, .. }, Self::Failed { cause: b, .. }) => a == b,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}
