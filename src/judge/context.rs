//! The circumstances in which a batch is judged.

use std::collections::HashMap;

use chrono::TimeDelta;

use super::batch::BaselineCount;
use crate::model::{Listings, Location, ScopeId, Tick, Time};
use crate::settings::Settings;

/// How far the poll, or the fast lane, has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// It neither calls a listing blind nor reads one for the first time, unless the project is new.
    FastLane,
    PollUnderWay,
    /// The poll has all listings, so one event can say what it has begun and ceased to watch.
    ListingsRead,
    /// It has every feed too, so it shows which entries of the organization's feed no project accounts for.
    FeedsRead,
}

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub org: &'a ScopeId,
    /// As they are stored.
    pub listings: &'a Listings,
    pub census: &'a BaselineCount,
    /// By the id of a user, an account or a secret.
    pub last_used: &'a HashMap<String, Time>,
    pub stage: Stage,
    /// When the poll, or the turn of the fast lane, began.
    pub began: Tick,
    /// By Atlas's clock.
    pub now: Time,
    /// By our own, which dates the history.
    pub our_time: Time,
}

impl Context<'_> {
    /// How far our idea of Atlas's time may be off. Where the clocks differ, it comes from a header with whole seconds.
    pub fn clock_error(&self) -> TimeDelta {
        let do_clocks_agree = (self.now - self.our_time).abs() <= TimeDelta::seconds(1);
        TimeDelta::seconds(if do_clocks_agree { 0 } else { 2 })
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
        let (settings, org, listings, census, last_used, began, now) = &Default::default();
        for (milliseconds, seconds) in [(0, 0), (-1000, 0), (1001, 2), (-60_000, 2)] {
            let (stage, our_time) = (Stage::FastLane, Time::default() + TimeDelta::milliseconds(milliseconds));
            let context =
                Context { settings, org, listings, census, last_used, stage, began: *began, now: *now, our_time };
            assert_eq!(context.clock_error(), TimeDelta::seconds(seconds), "{milliseconds}");
        }
    }
}
