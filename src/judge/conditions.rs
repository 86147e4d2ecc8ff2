//! A condition follows its subject. What violations and failures have in common is here.

use chrono::TimeDelta;

use crate::model::{Condition, Coverage, Event, Kind, Listings, Notes, ScopeId, Time};

/// A condition that comes back within this time stays open until it has been well for as long.
const CALM: TimeDelta = TimeDelta::hours(1);

/// Whether a condition that is open has to be raised again, as `now`.
pub fn has_spread(open: &Event, now: &Event) -> bool {
    now.severity > open.severity || now.projects().any(|new| open.projects().all(|named| named.id != new.id))
}

/// Whether the audit has stopped reading any of these listings since a time.
pub fn has_narrowed<'a>(
    listings: &Listings,
    mut scopes: impl Iterator<Item = &'a ScopeId>,
    matters: impl Fn(Kind) -> bool,
    since: Time,
) -> bool {
    scopes.any(|scope| {
        let ended = listings.of(scope).filter(|(_, it)| {
            it.was_read && !it.coverage.counts() && it.coverage != Coverage::Gone && it.coverage_since > since
        });
        ended
            .map(|(kind, _)| kind)
            .any(|kind| kind.source().is_none() || kind.spec().stands_in_for.is_none() && matters(kind))
    })
}

impl Condition {
    /// The key of the note of when a flapping condition last held.
    pub fn trouble_key(&self) -> String {
        format!("trouble:{}", self.key())
    }

    /// Whether holding now makes it a condition that comes and goes.
    pub fn flaps(&self, now: Time) -> bool {
        if self.is_open() { self.event.data.flapping == Some(true) } else { now - self.event.timestamp < CALM }
    }

    /// Whether it has been well for long enough to be ended.
    pub fn has_calmed(&self, notes: &Notes, now: Time) -> bool {
        let last =
            notes.get(&self.trouble_key()).and_then(|at| at.parse::<Time>().ok()).unwrap_or(self.event.timestamp);
        !self.flaps(now) || (now - last).abs() >= CALM
    }
}
