//! An organization's users: their organization roles, their teams and their invitations.

use serde::{Deserialize, Deserializer};

use super::Spec;
use super::project_users::{self, User};
use super::wire::{self, Assignment, Bounded, RoleNames, Row};
use crate::model::{Effect, Entry, Listing, ScopeId};

pub const SPEC: Spec = Spec {
    resource: "users",
    filter: project_users::SPEC.filter,
    parse: wire::page::<User<OrgRoles>>,
    on_org_feed: &[&[
        ("INVITED_TO_ORG", Effect::Invited),
        ("JOINED_ORG", Effect::Granted),
        ("REMOVED_FROM_ORG", Effect::Removed),
        ("ORG_INVITATION_DELETED", Effect::Removed),
        ("USER_ROLES_CHANGED_AUDIT", Effect::Changed),
        ("INVITED_TO_TEAM", Effect::JoinedTeam),
        ("JOINED_TEAM", Effect::JoinedTeam),
        ("REMOVED_FROM_TEAM", Effect::LeftTeam),
    ]],
    ..Spec::ORG
};

/// The field `roles` of an organization's user, which also shows their direct roles in each project.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct OrgRoles {
    org_roles: Option<RoleNames>,
    group_role_assignments: Option<Bounded<Assignment>>,
}

/// An item of `groupRoleAssignments`, before it is reduced to an `Assignment`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct InProject {
    group_id: Option<String>,
    group_roles: Option<Bounded<String>>,
}

impl<'de> Deserialize<'de> for Assignment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let InProject { group_id, group_roles } = InProject::deserialize(deserializer)?;
        Ok(Self::new(&group_id.unwrap_or_default(), &wire::items(group_roles)))
    }
}

impl Row for User<OrgRoles> {
    fn entry(mut self, _: &ScopeId, listing: &mut Listing) -> Entry {
        let OrgRoles { org_roles, group_role_assignments } = self.roles.take().unwrap_or_default();
        let entry = self.into_entry(wire::items(org_roles), listing);
        wire::record_assignments(&entry, &wire::items(group_role_assignments), listing);
        entry
    }
}
