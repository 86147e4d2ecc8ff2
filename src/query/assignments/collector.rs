//! Builds assignments from the entries of a view.

use crate::query::owners;
use std::collections::{HashMap, HashSet};

use super::{Assignment, AssignmentId, AssignmentKind, Reach, RoleOrTeam, identify};
use crate::model::access::{self, Through};
use crate::model::{
    ListingKey, ListingKind, Named, PrincipalKind, Roles, ScopeId, ScopeSnapshot, StoredEntry, TeamId, role,
};
use crate::query::view::View;
use crate::rules::Policy;

/// Collects assignments from the projects of a view, so that a caller which reads them anyway does so only once.
pub struct Collector<'a> {
    view: &'a View,
    policy: &'a Policy,
    assignments: HashMap<AssignmentId, Assignment>,
}

impl<'a> Collector<'a> {
    pub fn new(view: &'a View, policy: &'a Policy) -> Self {
        Self { view, policy, assignments: HashMap::new() }
    }

    /// Collects every assignment that gives access to `project`, which must have its entries.
    pub fn add(&mut self, org: &ScopeSnapshot, project: &ScopeSnapshot) {
        self.add_team_roles(org, project);
        self.add_paths(org, project);
    }

    fn add_team_roles(&mut self, org: &ScopeSnapshot, project: &ScopeSnapshot) {
        let policy = self.policy;
        for team in project.of(ListingKind::ProjectTeams) {
            for role in &team.entry.roles {
                let part = RoleOrTeam::Role(Some(role));
                let Some(assignment) = self.record(org, project, ListingKind::ProjectTeams, team, part) else {
                    continue;
                };
                let reach = Reach { project: project.scope.clone(), role: Some(role.clone()), is_own: true };
                add_reach(assignment, reach, project, policy);
            }
        }
    }

    fn add_paths(&mut self, org: &ScopeSnapshot, project: &ScopeSnapshot) {
        let policy = self.policy;
        for path in access::paths(org, project, self.view.at) {
            let role = path.role.as_deref();
            let (scope, part) = match path.through {
                Through::Team(team) => (org, RoleOrTeam::Team(team)),
                Through::OrgRole(org_role) => (org, RoleOrTeam::Role(Some(org_role))),
                Through::Direct | Through::Indirect => (project, RoleOrTeam::Role(role)),
            };
            let Some(assignment) = self.record(org, scope, path.listing, path.holder, part) else { continue };

            let is_own = path.team().is_none() && path.org_role().is_none();
            let reach = Reach { project: project.scope.clone(), role: role.cloned(), is_own };
            add_reach(assignment, reach, project, policy);
        }
    }

    /// Collects what is held in the organization itself, including what reaches no project.
    fn add_org_members(&mut self, org: &ScopeSnapshot) {
        for kind in access::ORG_MEMBERS {
            for member in access::live(org, kind, self.view.at) {
                for part in RoleOrTeam::all(&member.entry) {
                    self.record(org, org, kind, member, part);
                }
            }
        }
    }

    /// Adds one role or team of `holder` to the assignment that it belongs to, which is created if it is new. `scope`
    /// and `kind` say which listing shows the holder.
    fn record(
        &mut self,
        org: &ScopeSnapshot,
        scope: &ScopeSnapshot,
        kind: ListingKind,
        holder: &StoredEntry,
        part: RoleOrTeam,
    ) -> Option<&mut Assignment> {
        let listing = ListingKey { org: org.scope.id.clone(), scope: scope.scope.id.clone(), kind };
        let (sort, id) = identify(&listing, &holder.entry, part)?;
        let principal_kind = kind.principal()?;
        let since = holder.since(part.name());

        let assignment = self.assignments.entry(id.clone()).or_insert_with(|| {
            let mut principal = holder.entry.principal(principal_kind);
            let mut team = None;
            if sort == AssignmentKind::TeamMembership {
                team = Some(access::team(org, &TeamId::new(part.name())));
            } else if sort == AssignmentKind::TeamRole {
                // The team's name comes from the organization's listing of teams.
                let holding_team = access::team(org, &TeamId::new(holder.entry.id.as_str()));
                principal.name.clone_from(&holding_team.name);
                team = Some(holding_team);
            }

            let is_in_org = kind.is_org_level() || sort.is_api_credential();
            Assignment {
                id,
                sort,
                organization: org.scope.clone(),
                project: if is_in_org { None } else { Some(scope.scope.clone()) },
                principal,
                roles: Roles::new(),
                team,
                reaches: Vec::new(),
                privileged: false,
                owner: None,
                since,
                listing: listing.clone(),
            }
        });

        // The listing that showed the assignment first counts. In a tie, the organization's listing does.
        if since < assignment.since || (since == assignment.since && kind.is_org_level()) {
            assignment.since = since;
            assignment.listing = listing;
        }

        // A key or an account is assigned in the organization, so its project roles appear only in `reaches`.
        let is_at_assignment_level = kind.is_org_level() == assignment.project.is_none();
        if let RoleOrTeam::Role(Some(role)) = part
            && is_at_assignment_level
            && assignment.roles.insert(role.to_owned())
        {
            assignment.privileged |= self.policy.is_privileged(role);
        }
        Some(assignment)
    }

    /// Adds what is held in the organizations, and returns all assignments with the privileged first, then by holder.
    pub fn finish(mut self) -> Vec<Assignment> {
        let view = self.view;
        for snapshot in &view.org_snapshots {
            self.add_org_members(&snapshot.org);
        }

        let mut assignments: Vec<Assignment> = self.assignments.into_values().collect();
        remove_implied_invitations(&mut assignments);
        for assignment in &mut assignments {
            let reached = assignment.reaches.iter().map(|reach| &reach.project);
            let projects: Vec<&Named> = reached.chain(&assignment.project).collect();
            assignment.owner = owners::owner_of(self.policy, &view.known, &assignment.principal, &projects);
        }

        assignments.sort_by_cached_key(|assignment| {
            (
                !assignment.privileged,
                assignment.principal.kind,
                assignment.principal.name.to_lowercase(),
                assignment.sort,
                assignment.project.as_ref().map(|project| project.name.to_lowercase()),
                assignment.what(),
                assignment.id.clone(),
            )
        });
        assignments
    }
}

/// Adds a role in `project` to an assignment. A database user is also privileged by what its custom roles inherit.
fn add_reach(assignment: &mut Assignment, reach: Reach, project: &ScopeSnapshot, policy: &Policy) {
    assignment.privileged |= policy.any_privileged(&reach.role);
    if assignment.sort == AssignmentKind::DatabaseUser {
        assignment.privileged |= policy.any_privileged(&access::inherited(project, &reach.role));
    }
    assignment.reaches.push(reach);
}

/// An invitation to a project comes with one to the organization. This removes the latter if it gives nothing more.
fn remove_implied_invitations(assignments: &mut Vec<Assignment>) {
    let project_invitees: HashSet<_> = assignments
        .iter()
        .filter(|assignment| assignment.sort == AssignmentKind::Invitation && assignment.project.is_some())
        .map(holder_key)
        .collect();
    assignments
        .retain(|assignment| !(is_plain_invitation(assignment) && project_invitees.contains(&holder_key(assignment))));
}

/// Whether this is an invitation to plain membership of the organization, which reaches no project.
fn is_plain_invitation(assignment: &Assignment) -> bool {
    assignment.sort == AssignmentKind::Invitation
        && assignment.project.is_none()
        && assignment.reaches.is_empty()
        && role::is_plain_membership(&assignment.roles)
}

/// Identifies the holder within the organization.
fn holder_key(assignment: &Assignment) -> (ScopeId, (PrincipalKind, String)) {
    (assignment.organization.id.clone(), assignment.principal.identity())
}
