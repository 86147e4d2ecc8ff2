//! Open invitations.

use std::collections::HashSet;

use serde::Serialize;

use super::Result;
use super::view::View;
use crate::model::{
    Grant, Invitation, ListingKind, Named, Principal, PrincipalKind, Roles, ScopeSnapshot, Status, Time, access, role,
};

#[derive(Clone, Debug, Serialize)]
pub struct Open {
    pub organization: Named,
    /// None for an invitation to the organization itself.
    pub project: Option<Named>,
    pub principal: Principal,
    pub roles: Roles,
    #[serde(flatten)]
    pub invitation: Invitation,
    #[serde(skip)]
    pub as_of: Time,
}

/// Collects them while a view is being read.
#[derive(Default)]
pub struct Collector {
    open: Vec<Open>,
}

impl Collector {
    /// Notes a project's invitations, and gives its grants from the same read.
    pub async fn read(&mut self, view: &View, org: &ScopeSnapshot, project: &ScopeSnapshot) -> Result<Vec<Grant>> {
        let project = view.filled(org, project).await?;
        self.add(org, Some(&project), view.at);
        Ok(access::grants(org, &project, view.at))
    }

    pub fn add(&mut self, org: &ScopeSnapshot, project: Option<&ScopeSnapshot>, at: Time) {
        let kinds: &[ListingKind] = if project.is_some() {
            &[ListingKind::ProjectUsers, ListingKind::LegacyInvitations, ListingKind::IndirectUsers]
        } else {
            &[ListingKind::OrgUsers]
        };
        let listed =
            kinds.iter().flat_map(|kind| access::live(project.unwrap_or(org), *kind, at)).map(|held| &held.entry);
        let mut seen = HashSet::new();
        self.open.extend(
            listed.filter(|entry| entry.status == Status::Pending && seen.insert(entry.name.to_lowercase())).map(
                |entry| Open {
                    organization: org.scope.clone(),
                    project: project.map(|project| project.scope.clone()),
                    principal: entry.principal(PrincipalKind::User),
                    roles: entry.roles.clone(),
                    invitation: entry.invitation.clone().unwrap_or_default(),
                    as_of: at,
                },
            ),
        );
    }

    /// Soonest to expire first, without the plain membership behind an invitation to a project.
    pub fn finish(mut self, view: &View) -> Vec<Open> {
        let who = |open: &Open| (open.organization.id.clone(), open.principal.identity());
        let in_projects: HashSet<_> = self.open.iter().map(who).collect();
        view.worlds.iter().for_each(|world| self.add(&world.org, None, view.at));
        self.open.retain(|open| {
            open.project.is_some() || !role::is_plain_membership(&open.roles) || !in_projects.contains(&who(open))
        });
        self.open.sort_by_key(|open| (open.invitation.expires_at.is_none(), open.invitation.expires_at));
        self.open
    }
}

pub async fn open(view: &View) -> Result<Vec<Open>> {
    let mut collector = Collector::default();
    for (org, project) in view.projects() {
        collector.add(org, Some(&view.filled(org, project).await?), view.at);
    }
    Ok(collector.finish(view))
}
