//! Something with a start and an end: a violation, a failing audit or a failing webhook.

use std::collections::BTreeSet;

use chrono::TimeDelta;

use super::{Event, NoteKey, Notes, Time};

/// A condition that returns within this time of its end is flapping. It then stays open until it has not held for this
/// long.
const FLAPPING_WINDOW: TimeDelta = TimeDelta::hours(1);

/// The latest event of a condition.
#[derive(Clone, Debug)]
pub struct Condition {
    pub event: Event,
    /// The webhooks that were sent the start event. This is filled in only while the condition is open.
    pub notified_webhooks: BTreeSet<String>,
}

impl Condition {
    pub fn key(&self) -> &str {
        self.event.data.condition().unwrap_or_default()
    }

    pub fn is_open(&self) -> bool {
        self.event.kind().closes().is_none()
    }

    /// The key of the note that records when this condition last held.
    pub fn last_failure_key(&self) -> NoteKey {
        NoteKey::LastTrouble(self.key().to_owned())
    }

    /// Whether the condition counts as flapping if it holds at `now`.
    pub fn flaps(&self, now: Time) -> bool {
        if self.is_open() { self.event.data.is_flapping() } else { now - self.event.timestamp < FLAPPING_WINDOW }
    }

    /// Whether a condition that no longer holds may be ended. One that is flapping has to stay away for a while first.
    pub fn has_stopped_flapping(&self, notes: &Notes, now: Time) -> bool {
        if !self.flaps(now) {
            return true;
        }
        let noted = notes.get(&self.last_failure_key()).and_then(|text| text.parse::<Time>().ok());
        let last_held = noted.unwrap_or(self.event.timestamp);
        (now - last_held).abs() >= FLAPPING_WINDOW
    }
}
