//! Checks that the listings behind a claim were read recently enough, and collects the reads that are missing.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Coverage, ListingId, ListingKind, ListingState, Listings, ScopeId, Tick, Time};

/// A claim that needs more listings than this to be read again is not worth delaying an alert for.
const MAX_REREADS: usize = 64;

/// The reads that would let the judge say more, if they were made now.
#[derive(Default)]
pub struct WantedReads {
    pub listings: BTreeSet<ListingId>,
    /// The scopes whose feeds are wanted, each with the time back to which it should be read.
    pub feeds: BTreeMap<ScopeId, Time>,
}

impl WantedReads {
    pub(super) fn add_feed(&mut self, scope: &ScopeId, since: Time) {
        let earliest = self.feeds.entry(scope.clone()).or_insert(since);
        *earliest = since.min(*earliest);
    }

    /// Returns whether the latest read of every listing in `basis` began after `tick`, and asks for those that are
    /// older.
    ///
    /// Nothing is asked for if that could not help: if one of the listings is not readable, or too many are old.
    pub(super) fn require_read_after<'a>(
        &mut self,
        listings: &Listings,
        basis: impl IntoIterator<Item = (&'a ScopeId, ListingKind)>,
        tick: Tick,
    ) -> bool {
        let mut stale = Vec::new();
        for (scope, kind) in basis {
            let Some(state) = readable_state(listings, scope, kind) else { return false };
            if state.age.read > tick {
                continue;
            }
            if stale.len() + self.listings.len() >= MAX_REREADS {
                return false;
            }
            stale.push((scope.clone(), kind));
        }

        let are_all_fresh = stale.is_empty();
        self.listings.extend(stale);
        are_all_fresh
    }

    /// Returns whether the listings in `basis` together show a single moment after `began`, and asks for those that are
    /// too old for that. They do if each was read after the latest change to any of the others.
    pub(super) fn agree(&mut self, listings: &Listings, basis: &[ListingId], began: Tick) -> bool {
        let latest_change = basis.iter().map(|id| last_change(listings, id)).fold(began, Tick::max);

        let mut changed_earlier = Vec::new();
        for id in basis {
            let (scope, kind) = id;
            if last_change(listings, id) != latest_change {
                changed_earlier.push((scope, *kind));
            } else if readable_state(listings, scope, *kind).is_none() {
                return false;
            }
        }
        self.require_read_after(listings, changed_earlier, latest_change)
    }
}

/// A listing's state, if its latest read succeeded.
fn readable_state<'a>(listings: &'a Listings, scope: &ScopeId, kind: ListingKind) -> Option<&'a ListingState> {
    listings.get(scope, kind).filter(|state| state.coverage == Coverage::Read)
}

fn last_change(listings: &Listings, (scope, kind): &ListingId) -> Tick {
    listings.get(scope, *kind).map(|state| state.age.changed).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes one listing for each pair of ticks: when it last changed, and when it was last read.
    fn listings(ages: &[(u64, u64)]) -> (Listings, Vec<ListingId>) {
        let mut listings = Listings::default();
        let mut ids = Vec::new();
        for (index, (changed, read)) in ages.iter().enumerate() {
            let scope = ScopeId(index.to_string());
            let state = listings.edit(&scope, ListingKind::ProjectUsers);
            state.coverage = Coverage::Read;
            state.age.changed = Tick(*changed);
            state.age.read = Tick(*read);
            ids.push((scope, ListingKind::ProjectUsers));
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
            let (listings, ids) = listings(&ages);
            let mut wanted = WantedReads::default();
            assert_eq!(wanted.agree(&listings, &ids, Tick(began)), stale.is_empty(), "{ages:?}");
            assert_eq!(wanted.listings, stale.iter().map(|index: &usize| ids[*index].clone()).collect(), "{ages:?}");
        }
    }

    #[test]
    fn a_listing_that_is_not_read_supports_no_claim_and_is_not_wanted() {
        for index in [0, 1] {
            let (mut listings, ids) = listings(&[(5, 4), (1, 6)]);
            let mut wanted = WantedReads::default();
            listings.edit(&ids[index].0, ids[index].1).coverage = Coverage::Unwatched;
            assert!(!wanted.agree(&listings, &ids, Tick(0)));
            assert!(wanted.listings.is_empty());
        }
    }

    #[test]
    fn an_alert_waits_for_no_more_than_64_listings_in_all() {
        for (count, expected) in [(64, 64), (65, 4)] {
            let (listings, ids) = listings(&vec![(0, 0); count]);
            let mut wanted = WantedReads::default();
            for claim in [&ids[..4], &ids[4..]] {
                assert!(!wanted.require_read_after(
                    &listings,
                    claim.iter().map(|(scope, kind)| (scope, *kind)),
                    Tick(1)
                ));
            }
            assert_eq!(wanted.listings.len(), expected);
        }
    }
}
