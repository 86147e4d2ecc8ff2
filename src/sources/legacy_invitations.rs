//! Invitations made through the endpoint that Atlas retires in July 2027. No user list shows them until they are
//! accepted.

use serde::Deserialize;

use super::Spec;
use super::wire::{self, MaybeTime, RoleNames, Row};
use crate::model::{Entry, Invitation, Listing, ScopeId, Status};

pub const SPEC: Spec = Spec {
    resource: "invites",
    is_paged: false,
    parse: wire::array::<LegacyInvitation>,
    required_role: "Project Owner",
    ..Spec::PROJECT
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct LegacyInvitation {
    id: String,
    username: String,
    roles: Option<RoleNames>,
    #[serde(default)]
    created_at: MaybeTime,
    #[serde(default)]
    expires_at: MaybeTime,
    inviter_username: Option<String>,
}

impl Row for LegacyInvitation {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        let invitation = Invitation {
            created_at: self.created_at.0,
            expires_at: self.expires_at.0,
            invited_by: self.inviter_username,
        };
        Entry {
            status: Status::Pending,
            roles: wire::items(self.roles),
            invitation: Some(invitation),
            ..Entry::new(self.id, self.username)
        }
    }
}
