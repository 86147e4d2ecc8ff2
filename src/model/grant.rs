//! A principal's role in a project, and the path by which they have it.

use serde::{Deserialize, Serialize};

use super::{Invitation, Named, Principal, Role, Roles, Status, TeamId, Time, role};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum ViaKind {
    Direct,
    Team,
    Organization,
    /// Atlas lists the principal in the project without saying by which path.
    Indirect,
}

/// A path by which a principal has access to a project. `name` is the team's name or the organization role.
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

    /// The words that complete "has access …".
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
    /// This is `Active` or `Pending`.
    pub status: Status,
    /// None where Atlas lists someone without saying which role they have.
    pub role: Option<Role>,
    pub via: Via,
    pub since: Time,
    /// Who is responsible for an API key, a service account or a database user.
    pub owner: Option<String>,
    #[serde(skip)]
    pub invitation: Option<Invitation>,
    /// The id of the team in `via`, which distinguishes a renamed team from a different one.
    #[serde(skip)]
    pub team_id: Option<TeamId>,
    /// The roles that `role` inherits, if it is a custom database role.
    #[serde(skip)]
    pub inherits: Roles,
}

impl Grant {
    pub fn role_name(&self) -> String {
        self.role.as_ref().map_or_else(|| "unknown role".to_owned(), Role::console_name)
    }

    /// Names the principal, and its owner if it has one.
    pub fn holder(&self) -> String {
        let title = self.principal.title();
        match &self.owner {
            Some(owner) => format!("{title}, of {owner}"),
            None => title,
        }
    }

    /// Whether the principal's or the project's name contains `text`, which must be in lower case.
    pub fn mentions(&self, text: &str) -> bool {
        text.is_empty()
            || self.principal.title().to_lowercase().contains(text)
            || self.project.name.to_lowercase().contains(text)
    }

    /// Whether this grant makes the principal an active Project Owner.
    pub fn is_owner(&self) -> bool {
        self.status == Status::Active && self.role.as_ref().map(Role::as_str) == Some(role::PROJECT_OWNER)
    }
}
