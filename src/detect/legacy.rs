//! Legacy invitations live in a listing of their own until they are accepted. This joins them to the users.

use super::compare::{Change, same_address};
use crate::model::Entry;

/// Whether the project's user list already speaks for this invitation. Atlas may list one invitation in both
/// places, and an acceptance may fall between our two reads.
pub fn is_covered(invitation: &Entry, users: &[Entry], user_changes: &[Change]) -> bool {
    let covers =
        |user: &Entry| same_address(user, invitation) && (user.status.is_live() || !invitation.status.is_live());
    users.iter().any(covers) || user_changes.iter().filter_map(|change| change.before.as_ref()).any(covers)
}

/// Turns "an invitation vanished" and "a user appeared" into one change of that user.
pub fn join(invitation_changes: &mut Vec<Change>, users: &[Entry], user_changes: &mut [Change]) {
    invitation_changes.retain(|change| {
        let (Some(invitation), None) = (&change.before, &change.after) else { return true };
        let arrived =
            |c: &&mut Change| c.before.is_none() && c.after.as_ref().is_some_and(|u| same_address(u, invitation));
        if let Some(arrival) = user_changes.iter_mut().find(arrived) {
            arrival.before = Some(invitation.clone());
        }
        !users.iter().any(|user| same_address(user, invitation))
    });
}
