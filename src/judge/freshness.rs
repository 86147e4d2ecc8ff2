//! Every fact has an age. A claim that rests on several listings is made only from reads that are new enough.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Coverage, ListingId, ListingKind, Listings, ScopeId, Tick, Time};

/// Beyond this many listings, a claim is not worth delaying an alert for.
const MAX_REREADS: usize = 64;

/// What would let the judge say more, if it were read now.
#[derive(Default)]
pub struct WantedReads {
    pub listings: BTreeSet<ListingId>,
    /// Each feed, and since when.
    pub feeds: BTreeMap<ScopeId, Time>,
}

impl WantedReads {
    pub(super) fn feed_since(&mut self, scope: &ScopeId, since: Time) {
        self.feeds.entry(scope.clone()).and_modify(|earlier| *earlier = since.min(*earlier)).or_insert(since);
    }

    /// Whether all of `basis` were read after a tick. Those that were not are wanted.
    pub(super) fn are_newer<'a>(
        &mut self,
        listings: &Listings,
        basis: impl IntoIterator<Item = (&'a ScopeId, ListingKind)>,
        than: Tick,
    ) -> bool {
        let mut stale = Vec::new();
        for (scope, kind) in basis {
            match listings.get(scope, kind).filter(|state| state.coverage == Coverage::Read) {
                None => return false,
                Some(state) if state.age.read > than => {}
                Some(_) if stale.len() + self.listings.len() >= MAX_REREADS => return false,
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

#[cfg(test)]
mod tests {
    use super::*;

    /// A project's users for each pair of the ticks at which they last changed and were last read.
    fn listings(ages: &[(u64, u64)]) -> (Listings, Vec<ListingId>) {
        let ids = Vec::from_iter((0..ages.len()).map(|it| (ScopeId(it.to_string()), ListingKind::ProjectUsers)));
        let mut listings = Listings::default();
        for ((scope, kind), (changed, read)) in ids.iter().zip(ages) {
            let state = listings.edit(scope, *kind);
            (state.coverage, state.age.changed, state.age.read) = (Coverage::Read, Tick(*changed), Tick(*read));
        }
        (listings, ids)
    }

    #[test]
    fn listings_agree_if_each_was_read_after_the_others_last_changed() {
        for (ages, began, stale) in [
            ([(5, 4), (1, 6)], 2, &[][..]),
            ([(5, 4), (1, 5)], 2, &[1]),
            ([(1, 3), (5, 4)], 2, &[0]),
            ([(5, 4), (1, 6)], 7, &[0, 1]),
        ] {
            let ((listings, ids), mut wanted) = (listings(&ages), WantedReads::default());
            assert_eq!(wanted.agree(&listings, &ids, Tick(began)), stale.is_empty(), "{ages:?}");
            assert_eq!(wanted.listings, stale.iter().map(|index: &usize| ids[*index].clone()).collect(), "{ages:?}");
        }
    }

    #[test]
    fn a_listing_that_is_not_read_bears_out_nothing_and_is_not_wanted() {
        for index in [0, 1] {
            let ((mut listings, ids), mut wanted) = (listings(&[(5, 4), (1, 6)]), WantedReads::default());
            listings.edit(&ids[index].0, ids[index].1).coverage = Coverage::Unwatched;
            assert!(!wanted.agree(&listings, &ids, Tick(0)) && wanted.listings.is_empty());
        }
    }

    #[test]
    fn an_alert_waits_for_no_more_than_64_listings_in_all() {
        for (count, expected) in [(64, 64), (65, 4)] {
            let ((listings, ids), mut wanted) = (listings(&vec![(0, 0); count]), WantedReads::default());
            for claim in [&ids[..4], &ids[4..]] {
                assert!(!wanted.are_newer(&listings, claim.iter().map(|(scope, kind)| (scope, *kind)), Tick(1)));
            }
            assert_eq!(wanted.listings.len(), expected);
        }
    }
}
