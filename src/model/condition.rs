//! Something with a start and an end: a violation, a failing audit or a failing webhook.

use std::collections::BTreeSet;

use chrono::TimeDelta;

use super::{Event, NoteKey, Notes, Time};

/// A condition that comes back within this time stays open until it has been well for as long.
const CALM: TimeDelta = TimeDelta::hours(1);

/// The latest event of a condition.
#[derive(Clone, Debug)]
pub struct Condition {
    pub event: Event,
    /// The webhooks that got its start, while it is open.
    pub told: BTreeSet<String>,
}

impl Condition {
    pub fn key(&self) -> &str {
        self.event.data.condition().unwrap_or_default()
    }

    pub fn is_open(&self) -> bool {
        self.event.kind().closes().is_none()
    }

    pub fn trouble_key(&self) -> NoteKey {
        NoteKey::LastTrouble(self.key().to_owned())
    }

    /// Whether holding now makes it a condition that comes and goes.
    pub fn flaps(&self, now: Time) -> bool {
        if self.is_open() { self.event.data.is_flapping() } else { now - self.event.timestamp < CALM }
    }

    /// Whether it has been well for long enough to be ended.
    pub fn has_calmed(&self, notes: &Notes, now: Time) -> bool {
        let last_trouble = notes.get(&self.trouble_key()).and_then(|at| at.parse::<Time>().ok());
        !self.flaps(now) || (now - last_trouble.unwrap_or(self.event.timestamp)).abs() >= CALM
    }
}
