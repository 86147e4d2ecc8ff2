//! Legacy invitations and a project's users are two listings of the same people.

use super::entries::{Difference, same_address};
use crate::model::Entry;

/// Whether a project's user list already speaks for a legacy invitation. Atlas may list one invitation in both
/// places, and an acceptance may fall between our two reads.
pub fn is_covered(invitation: &Entry, users: &[&Entry], user_differences: &[Difference]) -> bool {
    let covers =
        |user: &Entry| same_address(user, invitation) && (user.status.is_live() || !invitation.status.is_live());
    let has_just_ended = |old: &Entry| same_address(old, invitation) && old.expires_at() == invitation.expires_at();
    users.iter().copied().any(covers)
        || user_differences.iter().filter_map(|change| change.before.as_ref()).any(has_just_ended)
}

/// Turns "a legacy invitation vanished" and "a user appeared" into one change of that user.
pub fn join(invitation_differences: &mut Vec<Difference>, users: &[&Entry], user_differences: &mut [Difference]) {
    invitation_differences.retain(|change| {
        let (Some(invitation), None) = (&change.before, &change.after) else { return true };
        let arrived =
            |c: &&mut Difference| c.before.is_none() && c.after.as_ref().is_some_and(|u| same_address(u, invitation));
        if let Some(arrival) = user_differences.iter_mut().find(arrived) {
            arrival.before = Some(invitation.clone());
        }
        !users.iter().any(|user| same_address(user, invitation))
    });
}
