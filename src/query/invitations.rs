//! Lists the invitations that are still open.

use super::caveats::Caveat;
use crate::model::{
    Grant, Invitation, ListingKind, Named, Principal, PrincipalKind, Roles, ScopeId, ScopeSnapshot, Status, TeamId,
    Time, access, role,
};
use std::collections::HashSet;

use serde::Serialize;

use super::Result;
use super::view::View;

/// An invitation that has not been answered, and has not expired.
#[derive(Clone, Debug, Serialize)]
pub struct OpenInvitation {
    pub organization: Named,
    /// None for an invitation to the organization itself.
    pub project: Option<Named>,
    pub principal: Principal,
    pub roles: Roles,
    #[serde(flatten)]
    pub invitation: Invitation,
    /// The time of the view in which it was open.
    #[serde(skip)]
    pub as_of: Time,
}

/// An organization, and the identity of someone who is invited to it.
type InviteeKey = (ScopeId, (PrincipalKind, String));

impl OpenInvitation {
    /// Identifies the invited person within the organization.
    fn invitee_key(&self) -> InviteeKey {
        (self.organization.id.clone(), self.principal.identity())
    }
}

/// Collects open invitations from the projects of a view, so that a caller which reads them anyway does so only once.
#[derive(Default)]
pub struct Collector {
    invitations: Vec<OpenInvitation>,
    /// Those who are invited to an organization with a team or a role that leads into one of the projects read.
    indirect_invitees: HashSet<InviteeKey>,
}

impl Collector {
    /// Reads a project, collects its invitations and returns its grants.
    pub async fn read(&mut self, view: &View, org: &ScopeSnapshot, project: &ScopeSnapshot) -> Result<Vec<Grant>> {
        let project = view.with_entries(org, project).await?;
        self.add(org, Some(&project), view.at);
        Ok(access::grants(org, &project, view.at))
    }

    /// Collects the invitations to `project`, or those to the organization itself if it is None.
    pub fn add(&mut self, org: &ScopeSnapshot, project: Option<&ScopeSnapshot>, at: Time) {
        if let Some(project) = project {
            self.note_indirect_invitees(org, project);
        }
        let scope = project.unwrap_or(org);
        let listings: &[ListingKind] = if project.is_some() {
            &[ListingKind::ProjectUsers, ListingKind::LegacyInvitations, ListingKind::IndirectUsers]
        } else {
            &[ListingKind::OrgUsers]
        };

        // Several listings can show the same invitation, and the first of them counts.
        let mut seen_addresses = HashSet::new();
        for stored in listings.iter().flat_map(|listing| access::live(scope, *listing, at)) {
            let entry = &stored.entry;
            if entry.status != Status::Pending || !seen_addresses.insert(entry.name.to_lowercase()) {
                continue;
            }
            self.invitations.push(OpenInvitation {
                organization: org.scope.clone(),
                project: project.map(|project| project.scope.clone()),
                principal: entry.principal(PrincipalKind::User),
                roles: entry.roles.clone(),
                invitation: entry.invitation.clone().unwrap_or_default(),
                as_of: at,
            });
        }
    }

    fn note_indirect_invitees(&mut self, org: &ScopeSnapshot, project: &ScopeSnapshot) {
        let is_in_project =
            |id: &TeamId| project.entries_of(ListingKind::ProjectTeams).any(|team| team.id == id.as_str());
        for invitee in org.entries_of(ListingKind::OrgUsers).filter(|user| user.status == Status::Pending) {
            if access::reaches_every_project(invitee) || invitee.teams.iter().any(is_in_project) {
                self.indirect_invitees
                    .insert((org.scope.id.clone(), invitee.principal(PrincipalKind::User).identity()));
            }
        }
    }

    /// Adds the invitations to the organizations, and returns all of them with the soonest to expire first.
    pub fn finish(mut self, view: &View) -> Vec<OpenInvitation> {
        let project_invitees: HashSet<_> = self.invitations.iter().map(OpenInvitation::invitee_key).collect();
        for snapshot in &view.org_snapshots {
            self.add(&snapshot.org, None, view.at);
        }

        self.invitations.retain(|open| {
            if open.project.is_some() {
                return true;
            }
            // An invitation to a project comes with one to plain membership of the organization, which adds nothing.
            let is_implied = role::is_plain_membership(&open.roles) && project_invitees.contains(&open.invitee_key());
            let is_in_question = !view.is_of_selected_projects || self.indirect_invitees.contains(&open.invitee_key());
            is_in_question && !is_implied
        });
        self.invitations.sort_by_key(|open| (open.invitation.expires_at.is_none(), open.invitation.expires_at));
        self.invitations
    }
}

/// Returns every open invitation in a view, with the soonest to expire first.
pub async fn open(view: &View) -> Result<Vec<OpenInvitation>> {
    let mut collector = Collector::default();
    for (org, project) in view.projects() {
        let project = view.with_entries(org, project).await?;
        collector.add(org, Some(&project), view.at);
    }
    Ok(collector.finish(view))
}

/// What limits the answer of `open`. Only people are invited, and teams decide which projects they will reach.
pub async fn caveats(view: &View) -> Result<Vec<Caveat>> {
    let is_needed = |kind: ListingKind| {
        kind.principal() == Some(PrincipalKind::User)
            || view.is_of_selected_projects && kind == ListingKind::ProjectTeams
    };
    view.caveats_about(is_needed, &[]).await
}
