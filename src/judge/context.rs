//! The circumstances in which a batch is judged.

use std::collections::HashMap;

use chrono::TimeDelta;

use super::batch::BaselineCount;
use crate::model::{Listings, Location, ScopeId, Tick, Time};
use crate::settings::Settings;

/// How far the poll, or the fast lane, has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// The batch is from the fast lane, which neither records a blind spot nor makes the first read of a listing,
    /// unless the project is new.
    FastLane,
    PollUnderWay,
    /// The poll has read all listings, so a single event can report what it has started or stopped watching.
    ListingsRead,
    /// The poll has also read every feed, so it is known which entries of the organization's feed no project explains.
    FeedsRead,
}

/// What every step of the judge is given beside the batch.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub org: &'a ScopeId,
    /// The organization's listings as they are stored, before the batch.
    pub listings: &'a Listings,
    pub baseline_count: &'a BaselineCount,
    /// When each user, service account and secret was last used, by its id.
    pub last_used: &'a HashMap<String, Time>,
    pub stage: Stage,
    /// When the poll, or the run of the fast lane, began.
    pub began: Tick,
    /// The current time by Atlas's clock.
    pub now: Time,
    /// The current time by the local clock, which dates the history.
    pub local_time: Time,
}

impl Context<'_> {
    /// How far `now` may be off. If the two clocks differ, `now` is derived from the `Date` header, which has only
    /// whole seconds.
    pub fn clock_error(&self) -> TimeDelta {
        let offset = (self.now - self.local_time).abs();
        if offset <= TimeDelta::seconds(1) { TimeDelta::zero() } else { TimeDelta::seconds(2) }
    }
}

/// The location of something that happened in a scope. What happens to the organization affects all its projects.
pub fn locate(listings: &Listings, org: &ScopeId, scope: &ScopeId) -> Location {
    let organization = listings.named(org);
    if scope == org {
        Location::in_organization(&organization, listings.projects())
    } else {
        Location::in_project(&organization, &listings.named(scope))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn atlass_time_is_in_doubt_by_two_seconds_unless_our_clock_agrees() {
        for (milliseconds, seconds) in [(0, 0), (-1000, 0), (1001, 2), (-60_000, 2)] {
            let context = Context {
                settings: &Settings::default(),
                org: &ScopeId::default(),
                listings: &Listings::default(),
                baseline_count: &BaselineCount::default(),
                last_used: &HashMap::new(),
                stage: Stage::FastLane,
                began: Tick::default(),
                now: Time::default(),
                local_time: Time::default() + TimeDelta::milliseconds(milliseconds),
            };
            assert_eq!(context.clock_error(), TimeDelta::seconds(seconds), "{milliseconds}");
        }
    }
}
