//! Predicts the events about a membership that only the feed shows: access that came and went between the polls,
//! invitations that cannot be listed, and new passwords.

use super::actions::ActionKind::{Added, Edited, Invited, JoinedTeam, LeftTeam, Removed, RemovedWithOrg};
use super::actions::{Action, Actions};
use super::members::MembershipChange;
use super::transitions::{Transition, TransitionKind};
use super::{EventOutline, Interval, Prediction};
use crate::fake_atlas::Kind;
use crate::simulation::oracle::truth::{Membership, MembershipKey};

impl Interval<'_> {
    pub(super) fn predict_feed_only_changes(&self, change: &MembershipChange, prediction: &mut Prediction) {
        self.predict_transient_memberships(change, prediction);
        self.predict_unlisted_arrival(change, prediction);
        if change.key.kind == Kind::DatabaseUser {
            self.predict_new_passwords(change, prediction);
        } else {
            predict_transient_roles(change, prediction);
        }
        predict_transient_teams(change, prediction);
    }

    /// Predicts an event for each membership whose start and end are both in the feed.
    fn predict_transient_memberships(&self, change: &MembershipChange, prediction: &mut Prediction) {
        // If only the organization's feed shows the end, the audit ignores it once the member is listed again.
        let is_back_after_leaving_org = change.after.is_some() && change.actions.has(RemovedWithOrg);
        let is_optional = is_back_after_leaving_org || self.may_be_reported_for_a_project(change.key);

        let outlines = if is_optional { &mut prediction.allowed } else { &mut prediction.required };
        for actor in change.actions.actors_of_transient_memberships() {
            outlines.push(transient(change.key, "membership").by(&actor));
        }
    }

    /// Predicts the event for someone who arrived according to the feed, but whom the second poll does not list.
    fn predict_unlisted_arrival(&self, change: &MembershipChange, prediction: &mut Prediction) {
        let key = change.key;
        let mut actions = arrivals_and_removals(change);
        let Some(last) = actions.0.last() else {
            return;
        };
        if change.after.is_some() || !matches!(last.kind, Invited | Added) {
            return;
        }

        let would_be_listed =
            last.kind == Added || (key.project.is_some() && self.config.can_read_legacy_invitations());
        if would_be_listed {
            // They must have left in a way that has no feed entry, or none that the audit can read.
            actions.0.push(Action { kind: Removed, actor: String::new() });
            if let Some(actor) = actions.actors_of_transient_memberships().last() {
                prediction.required.push(transient(key, "membership").by(actor));
            }
            return;
        }

        // The audit takes it for a legacy invitation that it cannot list.
        let invitation = EventOutline::new("invitation.created", "warning", &key.principal_key())
            .in_scope(key.project())
            .by(&last.actor);
        if self.may_be_reported_for_a_project(key) {
            prediction.allowed.push(invitation);
        } else {
            prediction.required.push(invitation);
        }
    }

    /// Predicts a new password for a database user that was created again, and for each update with no visible effect.
    fn predict_new_passwords(&self, change: &MembershipChange, prediction: &mut Prediction) {
        let Some(user) = change.after else {
            return;
        };
        let is_new_user = change.transitions.iter().any(|transition| transition.before.is_none());
        if is_new_user {
            return;
        }

        let transition = Transition::in_place(TransitionKind::CredentialChanged, user);
        let new_password = self.outline(change.key, &transition).unwrap();

        if let Some(recreation) = arrivals_and_removals(change).0.last() {
            prediction.required.push(new_password.clone().by(&recreation.actor));
        }

        // Each visible transition accounts for one update, but the feed does not say for which.
        let updates = change.actions.only(&[Edited]);
        for update in updates.0.iter().skip(change.transitions.len()) {
            let actor = if change.transitions.is_empty() { update.actor.clone() } else { updates.common_actor() };
            prediction.required.push(new_password.clone().by(&actor));
        }
    }

    /// Whether this is a membership of the organization whose principal also has feed entries in a project. If the
    /// membership came with that project, only the project's event is raised.
    fn may_be_reported_for_a_project(&self, key: &MembershipKey) -> bool {
        let mut named = self.entries.iter().filter_map(|entry| self.membership_named_by(entry));
        key.project.is_none() && named.any(|other| other.is_project_membership_of(key))
    }
}

/// Predicts an event for roles that were edited more than once, and ended up as they were.
fn predict_transient_roles(change: &MembershipChange, prediction: &mut Prediction) {
    let mut transitions = change.transitions.iter();
    let is_listed_as_before =
        transitions.all(|transition| transition.team.is_some() || transition.kind == TransitionKind::CredentialChanged);
    let has_stayed = change.after.is_some_and(Membership::is_live) && arrivals_and_removals(change).0.is_empty();

    if has_stayed && is_listed_as_before && change.actions.count(&[Edited]) > 1 {
        prediction.required.push(transient(change.key, "roles").by(&change.actions.sole_actor(&[Edited])));
    }
}

/// The feed names no team, so an event is required only for one join and one leave with no other change beside them.
fn predict_transient_teams(change: &MembershipChange, prediction: &mut Prediction) {
    let actions = change.actions.only(&[JoinedTeam, LeftTeam, Removed]);
    let is_unchanged = change.transitions.is_empty() && change.after.is_some_and(Membership::is_live);
    let outline = transient(change.key, "team");

    if is_unchanged && actions.kinds() == [JoinedTeam, LeftTeam] {
        prediction.required.push(outline.by(&actions.sole_actor(&[JoinedTeam])));
    } else if actions.0.len() > 1 {
        for join in actions.only(&[JoinedTeam]).0 {
            prediction.allowed.push(outline.clone().by(&join.actor));
        }
        // One more is allowed without an actor.
        prediction.allowed.push(outline);
    }
}

fn arrivals_and_removals(change: &MembershipChange) -> Actions {
    change.actions.only(&[Invited, Added, Removed, RemovedWithOrg])
}

/// Returns an `access.transient` whose field `transient` is `kind`.
fn transient(key: &MembershipKey, kind: &str) -> EventOutline {
    let subject = format!("{} {kind}", key.principal_key());
    EventOutline::new("access.transient", "warning", &subject).in_scope(key.project())
}
