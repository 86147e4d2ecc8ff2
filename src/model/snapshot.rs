use super::Entry;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Coverage, Invitation, ListingKind, Named, Principal, Role, ScopeId, Status, StoredEntry, TeamId, Time, role,
};

/// What one project or organization held at one moment.
#[derive(Clone, Debug, Default)]
pub struct ScopeSnapshot {
    pub scope: Named,
    pub coverage: BTreeMap<ListingKind, Coverage>,
    pub entries: BTreeMap<ListingKind, Vec<StoredEntry>>,
}

impl ScopeSnapshot {
    pub fn of(&self, kind: ListingKind) -> &[StoredEntry] {
        self.entries.get(&kind).map_or(&[], Vec::as_slice)
    }

    pub fn entries_of(&self, kind: ListingKind) -> impl Iterator<Item = &Entry> {
        self.of(kind).iter().map(|stored| &stored.entry)
    }

    pub fn is_tracked(&self, kind: ListingKind) -> bool {
        self.coverage.get(&kind).is_some_and(Coverage::is_tracked)
    }

    /// Whether access here may differ from what is stored.
    pub fn is_blind(&self) -> bool {
        self.coverage.iter().any(|(kind, coverage)| coverage.is_blind() && kind.affects_access())
    }
}

/// An organization and its watched projects at one moment, the projects in name order.
#[derive(Clone, Debug, Default)]
pub struct OrgSnapshot {
    pub org: ScopeSnapshot,
    pub projects: Vec<ScopeSnapshot>,
}

impl OrgSnapshot {
    pub fn project(&self, id: &ScopeId) -> Option<&ScopeSnapshot> {
        self.projects.iter().find(|project| project.scope.id == *id)
    }

    /// The organization, then its projects.
    pub fn scopes(&self) -> impl Iterator<Item = &ScopeSnapshot> {
        std::iter::once(&self.org).chain(&self.projects)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum ViaKind {
    Direct,
    Team,
    Organization,
    Indirect,
}

/// A path to a project. `name` is the team's name or the organization role.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Via {
    pub kind: ViaKind,
    pub name: Option<String>,
}

impl Via {
    pub const INDIRECT: Self = Self { kind: ViaKind::Indirect, name: None };

    pub fn label(&self) -> String {
        match (self.kind, &self.name) {
            (ViaKind::Team, Some(team)) => format!("team {team}"),
            (_, Some(org_role)) => role::console_name(org_role),
            (kind, None) => kind.to_string(),
        }
    }

    /// As the end of "has access …".
    pub fn phrase(&self) -> String {
        match self.kind {
            ViaKind::Direct => "directly".to_owned(),
            ViaKind::Indirect => "indirectly".to_owned(),
            ViaKind::Team => format!("through {}", self.label()),
            ViaKind::Organization => format!("as {}", self.label()),
        }
    }
}

/// One role that a principal holds in a project by one path: a row of `access`.
#[derive(Clone, Debug, Serialize)]
pub struct Grant {
    pub organization: Named,
    pub project: Named,
    pub principal: Principal,
    /// `Active` or `Pending`.
    pub status: Status,
    /// None where Atlas lists someone without saying which role they have.
    pub role: Option<Role>,
    pub via: Via,
    pub since: Time,
    /// Who answers for a key, a service account or a database user.
    pub owner: Option<String>,
    #[serde(skip)]
    pub invitation: Option<Invitation>,
    /// Tells a renamed team from another one.
    #[serde(skip)]
    pub team_id: Option<TeamId>,
    /// What a custom database role inherits.
    #[serde(skip)]
    pub inherits: super::Roles,
}

impl Grant {
    pub fn role_name(&self) -> String {
        self.role.as_ref().map_or_else(|| "unknown role".to_owned(), Role::console_name)
    }

    /// The principal, and whoever answers for it.
    pub fn holder(&self) -> String {
        self.principal.title() + &self.owner.as_ref().map(|owner| format!(", of {owner}")).unwrap_or_default()
    }

    /// Whether the principal's or the project's name contains a lower-case text.
    pub fn mentions(&self, text: &str) -> bool {
        text.is_empty()
            || [&self.principal.title(), &self.project.name].iter().any(|name| name.to_lowercase().contains(text))
    }

    pub fn is_owner(&self) -> bool {
        self.status == Status::Active && self.role.as_ref().map(Role::as_str) == Some(role::PROJECT_OWNER)
    }
}
