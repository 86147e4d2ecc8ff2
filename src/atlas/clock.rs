//! Estimates the time at Atlas from the `Date` header of its replies. Expiry is judged by this time, so that a jump of
//! this machine's clock raises no event.

use chrono::TimeDelta;
use tokio::time::Instant;

use crate::model::Time;

/// A `Date` that is further ahead of the wall clock must come from a proxy, because a machine whose clock was this far
/// behind could not validate Atlas's certificate.
const MAX_AHEAD: TimeDelta = TimeDelta::days(180);
/// How far the estimate may fall behind the last poll. Atlas's time does not run backwards, so this only leaves room
/// for a correction.
const MAX_BEHIND_LAST_POLL: TimeDelta = TimeDelta::days(1);
/// `Date` has whole seconds.
const PRECISION: TimeDelta = TimeDelta::seconds(1);

/// One moment by both of this machine's clocks.
#[derive(Clone, Copy)]
pub struct LocalTime {
    /// The wall clock can be set, and so can jump.
    pub wall: Time,
    pub monotonic: Instant,
}

impl LocalTime {
    fn elapsed_since(self, earlier: Instant) -> TimeDelta {
        TimeDelta::from_std(self.monotonic - earlier).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Default)]
pub struct AtlasClock {
    /// When the last accepted `Date` arrived. Time since then is measured by the monotonic clock alone. That clock
    /// stands still in a suspended machine, which delays an expiry until the next reply and cannot bring one forward.
    last_reply: Option<LocalTime>,
    /// How far Atlas was ahead of the wall clock at `last_reply`.
    skew: TimeDelta,
    /// Atlas's time at an earlier poll.
    last_poll: Option<Time>,
}

/// Whether a reply's `Date` was used to correct the clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateVerdict {
    Accepted,
    Ignored,
}

impl AtlasClock {
    /// Returns Atlas's time at the moment `local`.
    pub fn now(&self, local: LocalTime) -> Time {
        let estimate = match self.last_reply {
            Some(reply) => reply.wall + self.skew + local.elapsed_since(reply.monotonic),
            None => local.wall,
        };
        let has_run_backwards = self.last_poll.is_some_and(|last_poll| last_poll - estimate > MAX_BEHIND_LAST_POLL);
        if has_run_backwards { estimate.max(local.wall) } else { estimate }
    }

    pub fn set_last_poll(&mut self, last_poll: Option<Time>) {
        self.last_poll = last_poll;
    }

    /// Corrects the skew by a reply's `date`. Atlas wrote it at some time between `sent_at` and `received_at`, which
    /// gives a range for the skew. The skew moves by as little as brings it into that range.
    pub fn observe(&mut self, date: Time, sent_at: Instant, received_at: LocalTime) -> DateVerdict {
        let min_skew = date - received_at.wall;
        let max_skew = min_skew + received_at.elapsed_since(sent_at) + PRECISION;
        if min_skew > MAX_AHEAD {
            return DateVerdict::Ignored;
        }

        // If the clocks agree after they have differed, the wall clock has been corrected and the old skew is void.
        let clocks_agree = (min_skew..=max_skew).contains(&TimeDelta::zero());
        if clocks_agree && self.skew.abs() > PRECISION {
            self.skew = TimeDelta::zero();
        }

        self.skew = self.skew.max(min_skew).min(max_skew);
        self.last_reply = Some(received_at);
        DateVerdict::Accepted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local_time() -> LocalTime {
        LocalTime { wall: Time::from_timestamp(1_800_000_000, 0).unwrap(), monotonic: Instant::now() }
    }

    #[test]
    fn a_jump_of_the_wall_clock_does_not_move_atlas_time() {
        let before = local_time();
        let elapsed = TimeDelta::seconds(30);
        let true_time = before.wall + elapsed;

        for days in [400, 31, -31, -400] {
            let after = LocalTime {
                wall: true_time + TimeDelta::days(days),
                monotonic: before.monotonic + elapsed.to_std().unwrap(),
            };
            let mut clock = AtlasClock::default();

            clock.observe(before.wall, before.monotonic, before);
            assert_eq!(clock.now(after), true_time, "{days} days, after the reply");

            clock.observe(true_time, after.monotonic, after);
            assert!((clock.now(after) - true_time).abs() <= PRECISION, "{days} days, before the reply");
        }
    }

    #[test]
    fn a_date_is_followed_unless_it_cannot_come_from_atlas() {
        let local = local_time();
        let cases = [(0, None, 0), (31, None, 31), (-400, None, -400), (365, None, 0), (-400, Some(local.wall), 0)];

        for (days_ahead, last_poll, expected_days_ahead) in cases {
            let mut clock = AtlasClock::default();
            clock.set_last_poll(last_poll);
            clock.observe(local.wall + TimeDelta::days(days_ahead), local.monotonic, local);

            let error = clock.now(local) - (local.wall + TimeDelta::days(expected_days_ahead));
            assert!(error.abs() <= PRECISION, "{days_ahead}: {error}");
        }
    }
}
