//! A project's direct members and invitations.

use serde::Deserialize;

use super::Spec;
use super::wire::{self, Converted, MaybeTime, RoleNames, Row};
use crate::model::{Effect, Entry, Invitation, Listing, Roles, ScopeId, Status};

pub const SPEC: Spec = Spec {
    resource: "users",
    // Without the last two statuses, an expired or rejected invitation looks like a removal.
    filter: "orgMembershipStatuses=ACTIVE&orgMembershipStatuses=PENDING&\
             orgMembershipStatuses=INVITATION_EXPIRED&orgMembershipStatuses=INVITATION_REJECTED&",
    parse: wire::page::<User<RoleNames>>,
    on_project_feed: &[&[
        ("INVITED_TO_GROUP", Effect::Invited),
        ("JOINED_GROUP", Effect::Granted),
        ("REMOVED_FROM_GROUP", Effect::Removed),
        ("GROUP_INVITATION_DELETED", Effect::Removed),
        ("USER_ROLES_CHANGED_AUDIT", Effect::Changed),
    ]],
    ..Spec::PROJECT
};

/// A user of a project or an organization. `R` is the type of the field `roles`, whose shape differs between the two.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct User<R> {
    id: String,
    username: String,
    org_membership_status: Option<Converted<Status>>,
    pub roles: Option<R>,
    team_ids: Option<wire::TeamIds>,
    #[serde(default)]
    invitation_created_at: MaybeTime,
    #[serde(default)]
    invitation_expires_at: MaybeTime,
    inviter_username: Option<String>,
    #[serde(default)]
    last_auth: MaybeTime,
}

impl From<&str> for Status {
    fn from(membership: &str) -> Self {
        match membership {
            "ACTIVE" => Self::Active,
            "PENDING" => Self::Pending,
            "INVITATION_EXPIRED" => Self::Expired,
            "INVITATION_REJECTED" => Self::Rejected,
            other => Self::Other(other.to_owned()),
        }
    }
}

impl<R> User<R> {
    /// Converts the user to an entry that has `roles`, and adds their last sign-in to `listing`.
    pub fn into_entry(self, roles: Roles, listing: &mut Listing) -> Entry {
        if let Some(signed_in_at) = self.last_auth.0 {
            listing.last_uses.push((self.id.clone(), signed_in_at));
        }

        let status = self.org_membership_status.unwrap_or_default().0;
        let invitation = if status.is_invitation() {
            Some(Invitation {
                created_at: self.invitation_created_at.0,
                expires_at: self.invitation_expires_at.0,
                invited_by: self.inviter_username,
            })
        } else {
            None
        };
        let teams = wire::items(self.team_ids);
        Entry { status, roles, teams, invitation, ..Entry::new(self.id, self.username) }
    }
}

impl Row for User<RoleNames> {
    fn entry(mut self, _: &ScopeId, listing: &mut Listing) -> Entry {
        // A user's teams are taken only from the organization's listing.
        self.team_ids = None;
        let roles = wire::items(self.roles.take());
        self.into_entry(roles, listing)
    }
}
