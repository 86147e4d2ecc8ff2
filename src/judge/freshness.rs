//! Every fact has an age. A claim that rests on several listings is made only from reads that are new enough.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Coverage, Kind, ListingId, Listings, ScopeId, Tick, Time};

/// Beyond this many listings, a claim is not worth delaying an alert for.
const MOST_REREADS: usize = 64;

/// What would let the judge say more, if it were read now.
#[derive(Default)]
pub struct Wanted {
    pub listings: BTreeSet<ListingId>,
    /// Each feed, and since when.
    pub feeds: BTreeMap<ScopeId, Time>,
}

impl Wanted {
    pub(super) fn feed_since(&mut self, scope: &ScopeId, since: Time) {
        self.feeds.entry(scope.clone()).and_modify(|earlier| *earlier = since.min(*earlier)).or_insert(since);
    }

    /// Whether all of `basis` were read after a tick. Those that were not are wanted.
    pub(super) fn are_newer<'a>(
        &mut self,
        listings: &Listings,
        basis: impl IntoIterator<Item = (&'a ScopeId, Kind)>,
        than: Tick,
    ) -> bool {
        let mut stale = Vec::new();
        for (scope, kind) in basis {
            match listings.get(scope, kind).filter(|state| state.coverage == Coverage::Read) {
                None => return false,
                Some(state) if state.age.read > than => {}
                Some(_) if stale.len() + self.listings.len() >= MOST_REREADS => return false,
                Some(_) => stale.push((scope.clone(), kind)),
            }
        }
        let all_are = stale.is_empty();
        self.listings.extend(stale);
        all_are
    }

    /// Whether all of `basis` show one and the same moment since `began`: none has changed since another was read.
    pub(super) fn agree(&mut self, listings: &Listings, basis: &[ListingId], began: Tick) -> bool {
        let changed =
            |(scope, kind): &ListingId| listings.get(scope, *kind).map(|state| state.age.changed).unwrap_or_default();
        let latest = basis.iter().map(changed).max().unwrap_or_default().max(began);
        let (last, others): (Vec<&ListingId>, Vec<&ListingId>) =
            basis.iter().partition(|place| changed(place) == latest);
        let is_read = |(scope, kind): &&ListingId| {
            listings.get(scope, *kind).is_some_and(|state| state.coverage == Coverage::Read)
        };
        last.iter().all(is_read)
            && self.are_newer(listings, others.into_iter().map(|(scope, kind)| (scope, *kind)), latest)
    }
}
