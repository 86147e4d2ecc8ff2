//! Describes access as assignments, the units in which it can be revoked in Atlas. An Organization Owner role is one
//! assignment, however many projects it reaches.

mod collector;
mod id;
mod novelty;

use std::collections::{BTreeMap, BTreeSet};

pub use collector::Collector;
pub use id::{AssignmentId, AssignmentKind, RoleOrTeam, identify};
pub use novelty::Baselines;
use serde::Serialize;

use super::Result;
use super::view::View;
use crate::model::{ListingKey, Named, Principal, PrincipalKind, Role, Roles, Team, Time, access, text};
use crate::routing::console::Page;
use crate::rules::Policy;

#[derive(Clone, Debug, Serialize)]
pub struct Assignment {
    pub id: AssignmentId,
    #[serde(rename = "type")]
    pub sort: AssignmentKind,
    pub organization: Named,
    /// None for an assignment in the organization itself.
    pub project: Option<Named>,
    pub principal: Principal,
    /// The roles that are held in `project`, or else in the organization.
    pub roles: Roles,
    /// The team of which the principal is a member, or that has the role.
    pub team: Option<Team>,
    pub reaches: Vec<Reach>,
    pub privileged: bool,
    /// The address of the person who owns a key, a service account or a database user.
    pub owner: Option<String>,
    pub since: Time,
    /// The listing that has shown the assignment for longest.
    #[serde(skip)]
    pub listing: ListingKey,
}

/// A role in a project that an assignment gives.
#[derive(Clone, Debug, Serialize)]
pub struct Reach {
    pub project: Named,
    pub role: Option<Role>,
    /// Whether the principal has the role itself, rather than through a team or an organization role.
    #[serde(skip)]
    pub is_own: bool,
}

impl Assignment {
    /// Describes what is held, with the role names of the Atlas console.
    pub fn what(&self) -> String {
        if self.sort == AssignmentKind::TeamMembership
            && let Some(team) = &self.team
        {
            return format!("member of team {}", team.name);
        }
        if !self.roles.is_empty() {
            return text::list(self.roles.iter().map(Role::console_name), usize::MAX);
        }
        if self.sort.is_api_credential() { "project roles".to_owned() } else { "no known role".to_owned() }
    }

    /// Describes what the assignment gives, as in "Project Owner in prod and dev". It names up to `max_projects`
    /// projects for each role.
    pub fn reach(&self, max_projects: usize) -> String {
        let mut projects_by_role: BTreeMap<Option<&Role>, BTreeSet<&str>> = BTreeMap::new();
        for reach in &self.reaches {
            projects_by_role.entry(reach.role.as_ref()).or_default().insert(&reach.project.name);
        }

        let mut parts = Vec::new();
        for (role, projects) in projects_by_role {
            let role = role.map_or("an unknown role".to_owned(), Role::console_name);
            parts.push(format!("{role} in {}", text::list(projects, max_projects)));
        }
        if self.project.is_none() && self.roles.iter().any(|role| !role.is_known_org_role()) {
            parts.push("unknown projects".to_owned());
        }
        if parts.is_empty() { "no project".to_owned() } else { parts.join("; ") }
    }

    /// Describes what is held and where, in words that can follow "<holder> is".
    pub fn phrase(&self) -> String {
        let what = self.what();
        let place = &self.project.as_ref().unwrap_or(&self.organization).name;
        match self.sort {
            AssignmentKind::Invitation => format!("invited to {place} as {what}"),
            AssignmentKind::InheritedRole => format!("{what} in {place}, inherited"),
            AssignmentKind::ApiKey | AssignmentKind::ServiceAccount if self.reaches.is_empty() => {
                format!("{what} in {place}")
            }
            AssignmentKind::ApiKey | AssignmentKind::ServiceAccount | AssignmentKind::TeamMembership => {
                format!("{what} ({})", self.reach(3))
            }
            AssignmentKind::OrganizationRole
            | AssignmentKind::DirectRole
            | AssignmentKind::TeamRole
            | AssignmentKind::DatabaseUser => {
                format!("{what} in {place}")
            }
        }
    }

    /// Returns the path of the console page on which the assignment is revoked.
    pub fn page(&self) -> String {
        let page = match self.sort {
            AssignmentKind::DatabaseUser => Page::DatabaseUsers,
            AssignmentKind::TeamRole | AssignmentKind::TeamMembership => Page::Teams,
            AssignmentKind::ApiKey => Page::ApiKeys,
            AssignmentKind::ServiceAccount => Page::ServiceAccounts,
            AssignmentKind::OrganizationRole
            | AssignmentKind::DirectRole
            | AssignmentKind::InheritedRole
            | AssignmentKind::Invitation => Page::People,
        };
        page.path(&self.organization.id, self.project.as_ref().map(|project| &project.id))
    }

    /// Returns the lower-case address of the person who owns or holds the assignment.
    pub fn person(&self) -> Option<String> {
        if self.owner.is_some() {
            return self.owner.clone();
        }
        if self.is_held_by_a_person() { Some(self.principal.name.to_lowercase()) } else { None }
    }

    pub fn is_held_by_a_person(&self) -> bool {
        self.principal.kind == PrincipalKind::User && !access::is_system_user(&self.principal.name)
    }
}

/// Returns every assignment in a view, with the privileged first and then by holder.
pub async fn all(view: &View, policy: &Policy) -> Result<Vec<Assignment>> {
    let mut collector = Collector::new(view, policy);
    for (org, project) in view.projects() {
        let project = view.with_entries(org, project).await?;
        collector.add(org, &project);
    }
    Ok(collector.finish())
}
