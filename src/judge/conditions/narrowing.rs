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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listing_that_mattered_and_was_given_up_since_is_a_narrowing() {
        let second = |second| Time::from_timestamp(second, 0).unwrap();
        for (kind, coverage, was_read, ended, expected) in [
            (Kind::ProjectUsers, Coverage::Unwatched, true, 6, true),
            (Kind::Project, Coverage::Unwatched, true, 6, true),
            (Kind::NetworkAccess, Coverage::Unwatched, true, 6, false),
            (Kind::ProjectUsers, Coverage::Unwatched, true, 5, false),
            (Kind::ProjectUsers, Coverage::Unwatched, false, 6, false),
            (Kind::ProjectUsers, Coverage::Gone, true, 6, false),
            (Kind::ProjectUsers, Coverage::Read, true, 6, false),
        ] {
            let (scope, mut listings) = (ScopeId::default(), Listings::default());
            let state = listings.edit(&scope, kind);
            (state.coverage, state.was_read, state.coverage_since) = (coverage.clone(), was_read, second(ended));
            let is_narrowing = has_narrowed(&listings, [&scope], |kind| kind == Kind::ProjectUsers, second(5));
            assert_eq!(is_narrowing, expected, "{kind:?} {coverage:?} {was_read} {ended}");
        }
    }
}
