//! Checks events that give the new state of an item, such as a membership, a network or a project's name.
//!
//! After faults, the audit may skip states, so the oracle cannot say which state an event must report. It requires
//! that the events about one item move forward through that item's true history, and that each names a true actor.

use chrono::TimeDelta;
use serde_json::Value;

use crate::fake_atlas::{Org, STAFF};
use crate::simulation::oracle::feed::{self, STAFF_ACTOR};
use crate::simulation::oracle::{CheckResult, Event, Oracle, Time, require};
use crate::simulation::world::{FeedEntry, Snapshot};

/// What the latest event about an item said.
pub struct LastReport {
    /// The index of the earliest snapshot that the event can have described.
    snapshot_index: usize,
    event_type: String,
    state: Value,
}

impl Oracle {
    /// Checks that `item` has been in `reported_state` since the last event about it, and that the actor caused that.
    ///
    /// `true_states` returns every value that correctly describes the item in an organization at a time.
    pub(super) fn check_state_change(
        &mut self,
        event: &Event,
        snapshots: &[Snapshot],
        item: &str,
        reported_state: Value,
        true_states: impl Fn(&Org, Time) -> Vec<Value>,
    ) -> CheckResult {
        let key = format!("{}/{item}", event.scope());
        let last_report = self.last_reports.get(&key);
        let start = last_report.map_or(0, |report| report.snapshot_index);
        let history = ItemHistory { event, snapshots, true_states: &true_states };

        let Some(snapshot_index) = (start..snapshots.len()).find(|index| history.has_state(*index, &reported_state))
        else {
            return Err(format!("invented: {key} was not {reported_state} from #{start} on"));
        };

        if last_report.is_some_and(|report| event.is(&report.event_type) && report.state == reported_state) {
            require!(history.may_repeat(start, &reported_state), "invented: it repeats the event before");
        }

        if !event.actor().is_empty() {
            // Two events can report one change, such as an acceptance and a new role. The first of them has already
            // moved `start` past that change, so the whole history is searched.
            let has_sibling = self.events.last().is_some_and(|previous| previous.at == event.at);
            let first_change = if has_sibling { 1 } else { history.first_attributable_change(start) };
            require!(history.actor_made_a_change(first_change), "rule 2: {} did not do it", event.actor());
        }

        let report = LastReport { snapshot_index, event_type: event.event_type().to_owned(), state: reported_state };
        self.last_reports.insert(key, report);
        Ok(())
    }
}

/// The true history of the item that an event is about, up to that event. A change has the index of the snapshot that
/// it led to.
struct ItemHistory<'a> {
    event: &'a Event,
    snapshots: &'a [Snapshot],
    true_states: &'a dyn Fn(&Org, Time) -> Vec<Value>,
}

impl ItemHistory<'_> {
    /// Whether the item was in `state` at the start or the end of a snapshot. The two differ if an invitation expired.
    fn has_state(&self, index: usize, state: &Value) -> bool {
        let snapshot = &self.snapshots[index];
        let end = self.snapshots.get(index + 1).map_or(self.event.at, |next| next.at);
        [snapshot.at, end].iter().any(|time| (self.true_states)(&snapshot.org, *time).contains(state))
    }

    /// Whether the event may have the same type and state as the previous one, which described the snapshot `start`.
    fn may_repeat(&self, start: usize, state: &Value) -> bool {
        let event = self.event;
        let later = start + 1..self.snapshots.len();
        let had_state_later = later.clone().any(|index| self.has_state(index, state));
        let had_other_state_later = later.clone().any(|index| !self.has_state(index, state));

        let is_repeatable_type =
            matches!(event.event_type(), "member.roles_changed" | "invitation.renewed" | "invitation.expired");

        // In two cases the state in between can go unreported. Someone who rejoins the organization by joining a
        // project is reported only for the project, and the flattened list is not read all the time.
        let is_removal_from_org = event.is("member.removed") && event.data()["project"].is_null();
        let may_skip_a_state = is_removal_from_org || event.is_from_flattened_list();

        had_state_later && (is_repeatable_type || (may_skip_a_state && had_other_state_later))
    }

    /// Returns the first change whose actor the event may name. That is normally the first change after `start`.
    ///
    /// Feed entries are dated to the second, so a late entry can be mistaken for that of the change just after it.
    fn first_attributable_change(&self, start: usize) -> usize {
        for index in 1..=start {
            let snapshot = &self.snapshots[index];
            let is_within_a_second = self.snapshots[start].at - snapshot.at < TimeDelta::seconds(1);
            if is_within_a_second && snapshot.entries.iter().any(FeedEntry::is_late_or_lost) {
                return index;
            }
        }
        start + 1
    }

    /// Whether the event's actor made a change, from `first_change` on, that can explain the event.
    fn actor_made_a_change(&self, first_change: usize) -> bool {
        // While the true entry is late or lost, another entry about the same subject can be mistaken for it.
        let is_entry_missing = feed::entries(&self.snapshots[first_change - 1..])
            .any(|entry| entry.has_same_subject(self.event) && entry.is_late_or_lost());

        for index in first_change..self.snapshots.len() {
            let has_similar_entry =
                self.snapshots[index].entries.iter().any(|entry| entry.has_same_subject(self.event));
            let can_explain = self.may_have_changed_item(index) || (is_entry_missing && has_similar_entry);
            if can_explain && self.is_by_actor(index) {
                return true;
            }
        }
        false
    }

    fn may_have_changed_item(&self, index: usize) -> bool {
        let before = &self.snapshots[index - 1];
        let after = &self.snapshots[index];
        let has_new_state = (self.true_states)(&before.org, after.at) != (self.true_states)(&after.org, after.at);

        // The feed does not distinguish a new password from another update, so whoever set one cannot be ruled out.
        let updates_database_user =
            after.entries.iter().any(|entry| entry.is_about_database_user(self.event.principal_name()));

        has_new_state || updates_database_user
    }

    fn is_by_actor(&self, index: usize) -> bool {
        let actor = match self.event.actor() {
            STAFF_ACTOR => STAFF,
            name => name,
        };
        // Someone who accepts an invitation is the actor of that change.
        self.snapshots[index].org.actor == actor || self.event.principal_name() == actor
    }
}
