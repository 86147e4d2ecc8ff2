//! Differences between Atlas and Terraform's states. The module `terraform` finds them.

use serde::{Deserialize, Serialize};

use super::{Entry, ListingKind, Principal, PrincipalKind, Role, Roles, Team, Time, role, text};

#[derive(Default)]
pub struct Comparison {
    pub differences: Vec<Difference>,
    /// The kinds that a state manages here, and that the audit reads.
    pub managed: Vec<ResourceKind>,
    /// Those of which Atlas has some here and no state any.
    pub not_managed: Vec<ResourceKind>,
    /// Those that a state manages here, and that the audit does not read.
    pub not_read: Vec<ResourceKind>,
    /// The owners who are taken to have come with a project that Terraform made.
    pub founders: Vec<Principal>,
}

/// A kind of thing that Terraform can manage in a project or an organization.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display, strum::EnumIter, Serialize, Deserialize,
)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum ResourceKind {
    User,
    TeamMember,
    Team,
    ApiKey,
    ServiceAccount,
    DatabaseUser,
    CustomRole,
    Network,
}

impl ResourceKind {
    /// Where Atlas lists them, the main listing first. None if a scope at that level has no such things.
    pub fn listings(self, is_org_level: bool) -> &'static [ListingKind] {
        match (self, is_org_level) {
            (Self::User | Self::TeamMember, true) => &[ListingKind::OrgUsers],
            (Self::ApiKey, true) => &[ListingKind::OrgApiKeys],
            (Self::ServiceAccount, true) => &[ListingKind::OrgServiceAccounts],
            (Self::Team | Self::DatabaseUser | Self::CustomRole | Self::Network, true) | (Self::TeamMember, false) => {
                &[]
            }
            (Self::User, false) => &[ListingKind::ProjectUsers, ListingKind::LegacyInvitations],
            (Self::Team, false) => &[ListingKind::ProjectTeams],
            (Self::ApiKey, false) => &[ListingKind::ProjectApiKeys],
            (Self::ServiceAccount, false) => &[ListingKind::ProjectServiceAccounts],
            (Self::DatabaseUser, false) => &[ListingKind::DatabaseUsers],
            (Self::CustomRole, false) => &[ListingKind::CustomRoles],
            (Self::Network, false) => &[ListingKind::NetworkAccess],
        }
    }

    pub fn is_listed_in(kind: ListingKind) -> bool {
        <Self as strum::IntoEnumIterator>::iter().any(|thing| thing.listings(kind.is_org_level()).contains(&kind))
    }

    pub fn principal(self) -> Option<PrincipalKind> {
        self.listings(self == Self::TeamMember).first()?.principal()
    }

    pub fn plural(self) -> &'static str {
        match self {
            Self::User => "people's roles",
            Self::TeamMember => "team members",
            Self::Team => "teams' roles",
            Self::ApiKey => "API keys",
            Self::ServiceAccount => "service accounts",
            Self::DatabaseUser => "database users",
            Self::CustomRole => "custom roles",
            Self::Network => "IP access list entries",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum DriftState {
    /// In Atlas, and in no state.
    Unmanaged,
    /// Declared, and Atlas gives more.
    Wider,
    /// Declared, and gone or narrower.
    Missing,
}

/// What an event says of a difference.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Drift {
    pub state: DriftState,
    pub kind: ResourceKind,
    pub name: String,
    /// Of the resource that declares it.
    pub address: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Difference {
    pub drift: Drift,
    /// Tells it from the others of its kind in its scope.
    pub id: String,
    /// As Atlas has it, and where. None if it is gone.
    pub found: Option<(ListingKind, Entry)>,
    pub team: Option<Team>,
    pub declared: Roles,
    pub excess: Vec<Excess>,
    /// The declared roles that Atlas does not give.
    pub lacking: Roles,
}

/// Something that Atlas gives and no state declares.
#[derive(Clone, Debug)]
pub struct Excess {
    /// None for a thing that has no roles.
    pub role: Option<Role>,
    /// When the audit first saw it.
    pub since: Time,
    /// An open network counts as privileged.
    pub is_privileged: bool,
}

impl Difference {
    pub fn principal(&self) -> Option<Principal> {
        let principal = self.found.as_ref()?.1.principal(self.drift.kind.principal()?);
        Some(Principal { name: self.drift.name.clone(), ..principal })
    }

    pub fn is_privileged(&self) -> bool {
        self.excess.iter().any(|excess| excess.is_privileged)
    }

    pub fn excess_roles(&self) -> Roles {
        self.excess.iter().filter_map(|excess| excess.role.clone()).collect()
    }

    /// Such as "Database user app".
    pub fn label(&self) -> String {
        let Drift { kind, name, .. } = &self.drift;
        match (kind.principal(), &self.team) {
            (_, Some(team)) => format!("{name}'s place in team {}", team.name),
            (Some(kind), None) => self.principal().unwrap_or_else(|| Principal::new(kind, name, name)).label(),
            (None, None) if *kind == ResourceKind::CustomRole => format!("Custom role {name}"),
            (None, None) => {
                text::described(name, self.found.as_ref().and_then(|(_, it)| it.detail().description.as_deref()))
            }
        }
    }

    /// `place` is its project or organization.
    pub fn summary(&self, place: &str) -> String {
        let (what, roles) = (self.label(), role::describe(&self.excess_roles()));
        let address = self.drift.address.as_deref().unwrap_or("Terraform");
        match self.drift.state {
            DriftState::Unmanaged if self.drift.kind == ResourceKind::Network => {
                format!("{what} is on the IP access list of {place}, and in no Terraform state")
            }
            DriftState::Unmanaged if self.excess_roles().is_empty() => {
                format!("{what} in {place} is in no Terraform state")
            }
            DriftState::Unmanaged => format!("{what} has {roles} in {place}, and is in no Terraform state"),
            DriftState::Wider => format!("{what} has {roles} in {place}, which {address} does not declare"),
            DriftState::Missing if self.found.is_none() => {
                format!("{what} is declared by {address}, and is not in {place}")
            }
            DriftState::Missing => {
                format!("{what} lacks {} in {place}, which {address} declares", role::describe(&self.lacking))
            }
        }
    }
}
