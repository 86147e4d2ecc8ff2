//! The time at Atlas, from the `Date` of its replies. Expiry is judged by it, so that a jump of our own clock raises
//! nothing.

use chrono::TimeDelta;
use tokio::time::Instant;

use crate::model::Time;

/// A machine whose clock was this far behind could not validate Atlas's certificate, so such a `Date` is a proxy's.
const FURTHEST_AHEAD: TimeDelta = TimeDelta::days(180);
/// Atlas's time does not run backwards. This leaves room for a correction.
const FURTHEST_BACK: TimeDelta = TimeDelta::days(1);
/// `Date` has whole seconds.
const PRECISION: TimeDelta = TimeDelta::seconds(1);

/// One moment by both of this machine's clocks.
#[derive(Clone, Copy)]
pub struct LocalTime {
    /// It can be set, and so can jump.
    pub wall: Time,
    pub monotonic: Instant,
}

impl LocalTime {
    fn since(self, earlier: Instant) -> TimeDelta {
        TimeDelta::from_std(self.monotonic - earlier).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Default)]
pub struct AtlasClock {
    /// When the last `Date` that was believed came. From then on, only the monotonic clock counts. That one stands
    /// still in a suspended machine, which delays an expiry until the next reply and cannot bring one forward.
    last_reply: Option<LocalTime>,
    /// How far Atlas was ahead of us then.
    skew: TimeDelta,
    /// Atlas's time at an earlier poll.
    last_poll: Option<Time>,
}

/// What became of a reply's `Date`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateUse {
    Believed,
    Ignored,
}

impl AtlasClock {
    pub fn now(&self, ours: LocalTime) -> Time {
        let by_date = self.last_reply.map_or(ours.wall, |then| then.wall + self.skew + ours.since(then.monotonic));
        let has_run_backwards = self.last_poll.is_some_and(|last| last - by_date > FURTHEST_BACK);
        if has_run_backwards { by_date.max(ours.wall) } else { by_date }
    }

    pub fn follows(&mut self, last_poll: Option<Time>) {
        self.last_poll = last_poll;
    }

    /// Corrects the skew by as little as fits a reply that was made between two of our own times.
    pub fn observe(&mut self, date: Time, sent: Instant, received: LocalTime) -> DateUse {
        let least = date - received.wall;
        let most = least + received.since(sent) + PRECISION;
        if least > FURTHEST_AHEAD {
            return DateUse::Ignored;
        }
        let clocks_agree = (least..=most).contains(&TimeDelta::zero());
        let estimate = if clocks_agree && self.skew.abs() > PRECISION { TimeDelta::zero() } else { self.skew };
        (self.last_reply, self.skew) = (Some(received), estimate.max(least).min(most));
        DateUse::Believed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local_time() -> LocalTime {
        LocalTime { wall: Time::from_timestamp(1_800_000_000, 0).unwrap(), monotonic: Instant::now() }
    }

    #[test]
    fn a_jump_of_our_clock_does_not_move_atlass() {
        let (before, passed) = (local_time(), TimeDelta::seconds(30));
        for days in [400, 31, -31, -400] {
            let wall = before.wall + passed + TimeDelta::days(days);
            let after = LocalTime { wall, monotonic: before.monotonic + passed.to_std().unwrap() };
            let mut clock = AtlasClock::default();
            clock.observe(before.wall, before.monotonic, before);
            assert_eq!(clock.now(after), before.wall + passed, "{days} days, after the reply");

            clock.observe(before.wall + passed, after.monotonic, after);
            assert!((clock.now(after) - (before.wall + passed)).abs() <= PRECISION, "{days} days, before the reply");
        }
    }

    #[test]
    fn a_date_is_followed_unless_it_cannot_be_atlass() {
        let ours = local_time();
        for (days_ahead, last_poll, believed) in
            [(0, None, 0), (31, None, 31), (-400, None, -400), (365, None, 0), (-400, Some(ours.wall), 0)]
        {
            let mut clock = AtlasClock::default();
            clock.follows(last_poll);
            clock.observe(ours.wall + TimeDelta::days(days_ahead), ours.monotonic, ours);
            let error = clock.now(ours) - (ours.wall + TimeDelta::days(believed));
            assert!(error.abs() <= PRECISION, "{days_ahead}: {error}");
        }
    }
}
