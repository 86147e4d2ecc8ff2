//! Reconciles a project's legacy invitations with its users, which are two listings of the same people.

use super::entries::{Difference, same_address};
use crate::model::Entry;

/// Whether a project's users already account for a legacy invitation, which is then ignored.
///
/// Atlas may list one invitation in both places, and it may be accepted or revoked between the two reads.
pub fn is_covered(invitation: &Entry, users: &[&Entry], user_differences: &[Difference]) -> bool {
    // An ended invitation among the users does not cover an open legacy invitation to the same address.
    let is_among_users = users
        .iter()
        .any(|user| same_address(user, invitation) && (user.status.is_live() || !invitation.status.is_live()));
    if is_among_users {
        return true;
    }

    // The same invitation was among the users until this batch, so its end is reported from there.
    user_differences
        .iter()
        .filter_map(|difference| difference.before.as_ref())
        .any(|old| same_address(old, invitation) && old.expires_at() == invitation.expires_at())
}

/// Turns "a legacy invitation vanished" and "a user appeared" into one difference, which goes from that invitation to
/// that user. A vanished invitation stays a difference of its own only if no user has its address.
pub fn join(invitation_differences: &mut Vec<Difference>, users: &[&Entry], user_differences: &mut [Difference]) {
    for difference in std::mem::take(invitation_differences) {
        if let (Some(invitation), None) = (&difference.before, &difference.after) {
            if let Some(arrival) = user_differences.iter_mut().find(|candidate| is_arrival_of(invitation, candidate)) {
                arrival.before = Some(invitation.clone());
            }
            if users.iter().any(|user| same_address(user, invitation)) {
                continue;
            }
        }
        invitation_differences.push(difference);
    }
}

fn is_arrival_of(invitee: &Entry, difference: &Difference) -> bool {
    difference.before.is_none() && difference.after.as_ref().is_some_and(|user| same_address(user, invitee))
}
