//! The time at Atlas, from the `Date` of its replies. Expiry is judged by it, so that a jump of our own clock raises
//! nothing.

use chrono::TimeDelta;

use crate::model::Time;

/// A machine whose clock was this far behind could not validate Atlas's certificate, so such a `Date` is a proxy's.
const FURTHEST_AHEAD: TimeDelta = TimeDelta::days(180);
/// Atlas's time does not run backwards. This leaves room for a correction.
const FURTHEST_BACK: TimeDelta = TimeDelta::days(1);
/// `Date` has whole seconds.
const PRECISION: TimeDelta = TimeDelta::seconds(1);

#[derive(Clone, Copy, Default)]
pub struct AtlasClock {
    /// How far Atlas is ahead of us.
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
    pub fn now(&self, ours: Time) -> Time {
        let by_date = ours + self.skew;
        let has_run_backwards = self.last_poll.is_some_and(|last| last - by_date > FURTHEST_BACK);
        if has_run_backwards { by_date.max(ours) } else { by_date }
    }

    pub fn follows(&mut self, last_poll: Option<Time>) {
        self.last_poll = last_poll;
    }

    /// Corrects the skew by as little as fits a reply that was made between two of our own times.
    pub fn observe(&mut self, date: Time, sent: Time, received: Time) -> DateUse {
        let (least, most) = (date - received, (date - sent) + PRECISION);
        if least > FURTHEST_AHEAD {
            return DateUse::Ignored;
        }
        let clocks_agree = (least..=most).contains(&TimeDelta::zero());
        let estimate = if clocks_agree && self.skew.abs() > PRECISION { TimeDelta::zero() } else { self.skew };
        self.skew = estimate.max(least).min(most);
        DateUse::Believed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_followed_unless_it_cannot_be_atlass() {
        let ours = Time::from_timestamp(1_800_000_000, 0).unwrap();
        for (days_ahead, last_poll, believed) in
            [(0, None, 0), (31, None, 31), (-400, None, -400), (365, None, 0), (-400, Some(ours), 0)]
        {
            let mut clock = AtlasClock::default();
            clock.follows(last_poll);
            clock.observe(ours + TimeDelta::days(days_ahead), ours, ours);
            let error = clock.now(ours) - (ours + TimeDelta::days(believed));
            assert!(error.abs() <= PRECISION, "{days_ahead}: {error}");
        }
    }
}
