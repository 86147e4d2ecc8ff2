//! A condition that ends because the audit has stopped looking is not fixed.

use crate::model::{Coverage, Kind, ListingState, Listings, ScopeId, Time};

/// Whether the audit has stopped reading one of some scopes, or a listing in them that `matters`, since a time.
pub fn has_narrowed<'a>(
    listings: &Listings,
    scopes: impl IntoIterator<Item = &'a ScopeId>,
    matters: impl Fn(Kind) -> bool,
    since: Time,
) -> bool {
    let has_ended = |state: &ListingState| {
        state.was_read && !state.coverage.counts() && state.coverage != Coverage::Gone && state.coverage_since > since
    };
    let mut states = scopes.into_iter().flat_map(|scope| listings.of(scope));
    states.any(|(kind, state)| has_ended(state) && (kind.source().is_none() || !kind.is_stand_in() && matters(kind)))
}
