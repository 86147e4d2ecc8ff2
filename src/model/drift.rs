//! Differences between Atlas and Terraform's states. The module `terraform` finds them.

use serde::{Deserialize, Serialize};
use strum::IntoEnumIterator;

use super::{Entry, ListingKind, Principal, PrincipalKind, Role, Roles, Team, Time, role, text};

/// The result of comparing one project or organization with the states.
#[derive(Default)]
pub struct Comparison {
    pub differences: Vec<Difference>,
    /// The kinds that a state manages in this scope, and that the audit reads.
    pub managed: Vec<ResourceKind>,
    /// The kinds that exist in this scope in Atlas, and of which no state declares any.
    pub not_managed: Vec<ResourceKind>,
    /// The kinds that a state manages in this scope, and that the audit does not read.
    pub not_read: Vec<ResourceKind>,
    /// The owners whom Atlas is assumed to have added when Terraform created the project.
    pub founders: Vec<Principal>,
}

/// A kind of resource that Terraform can manage in a project or an organization.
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
    /// The listings that show resources of this kind, the main one first. Empty if a scope at that level has none.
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

    /// Whether a listing shows any kind of resource that Terraform can manage.
    pub fn is_listed_in(listing: ListingKind) -> bool {
        Self::iter().any(|resource| resource.listings(listing.is_org_level()).contains(&listing))
    }

    pub fn principal(self) -> Option<PrincipalKind> {
        // Team members are listed only by the organization. Every other kind has a listing in a project.
        let is_org_level = self == Self::TeamMember;
        self.listings(is_org_level).first()?.principal()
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
    /// The resource exists in Atlas, and no state declares it.
    Unmanaged,
    /// A state declares the resource, and Atlas grants more than is declared.
    Wider,
    /// A state declares the resource, and Atlas lacks it or grants less than is declared.
    Missing,
}

/// The part of a difference that goes into an event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Drift {
    pub state: DriftState,
    pub kind: ResourceKind,
    pub name: String,
    /// The Terraform address of the resource that declares it.
    pub address: Option<String>,
}

/// One resource on which Atlas and the states disagree.
#[derive(Clone, Debug)]
pub struct Difference {
    pub drift: Drift,
    /// Identifies the resource among those of its kind in its scope.
    pub id: String,
    /// The listing that shows the resource, and its entry there. None if Atlas does not have it.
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
    /// None for a resource that has no roles.
    pub role: Option<Role>,
    /// When the audit first saw it.
    pub since: Time,
    /// An open network counts as privileged.
    pub is_privileged: bool,
}

impl Difference {
    /// The principal as Atlas has it. None if Atlas lacks the resource, or if the resource is not a principal.
    pub fn principal(&self) -> Option<Principal> {
        let (_, entry) = self.found.as_ref()?;
        let kind = self.drift.kind.principal()?;
        Some(Principal { name: self.drift.name.clone(), ..entry.principal(kind) })
    }

    pub fn is_privileged(&self) -> bool {
        self.excess.iter().any(|excess| excess.is_privileged)
    }

    pub fn excess_roles(&self) -> Roles {
        self.excess.iter().filter_map(|excess| excess.role.clone()).collect()
    }

    /// Names the resource for the start of a sentence, such as "Database user app".
    pub fn label(&self) -> String {
        let Drift { kind, name, .. } = &self.drift;
        if let Some(team) = &self.team {
            return format!("{name}'s place in team {}", team.name);
        }
        if let Some(principal_kind) = kind.principal() {
            let principal = self.principal().unwrap_or_else(|| Principal::new(principal_kind, name, name));
            return principal.label();
        }
        if *kind == ResourceKind::CustomRole {
            return format!("Custom role {name}");
        }
        let description = self.found.as_ref().and_then(|(_, entry)| entry.detail().description.as_deref());
        text::described(name, description)
    }

    /// Describes the difference in one sentence. `place` names its project or organization.
    pub fn summary(&self, place: &str) -> String {
        let resource = self.label();
        let excess_roles = self.excess_roles();
        let excess = role::describe(&excess_roles);
        let address = self.drift.address.as_deref().unwrap_or("Terraform");
        match self.drift.state {
            DriftState::Unmanaged if self.drift.kind == ResourceKind::Network => {
                format!("{resource} is on the IP access list of {place}, and in no Terraform state")
            }
            DriftState::Unmanaged if excess_roles.is_empty() => {
                format!("{resource} in {place} is in no Terraform state")
            }
            DriftState::Unmanaged => format!("{resource} has {excess} in {place}, and is in no Terraform state"),
            DriftState::Wider => format!("{resource} has {excess} in {place}, which {address} does not declare"),
            DriftState::Missing if self.found.is_none() => {
                format!("{resource} is declared by {address}, and is not in {place}")
            }
            DriftState::Missing => {
                let lacking = role::describe(&self.lacking);
                format!("{resource} lacks {lacking} in {place}, which {address} declares")
            }
        }
    }
}
