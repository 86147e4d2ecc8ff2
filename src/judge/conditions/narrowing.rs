//! A condition that ends because the audit has stopped looking is not fixed.

use crate::model::{Coverage, ListingKind, ListingState, Listings, ScopeId, Time};

/// Whether the audit has stopped reading one of some scopes, or a listing in them that `matters`, since a time.
pub fn has_narrowed<'a>(
    listings: &Listings,
    scopes: impl IntoIterator<Item = &'a ScopeId>,
    matters: impl Fn(ListingKind) -> bool,
    since: Time,
) -> bool {
    let has_ended = |state: &ListingState| {
        state.was_read
            && !state.coverage.is_tracked()
            && state.coverage != Coverage::Gone
            && state.coverage_since > since
    };
    let mut states = scopes.into_iter().flat_map(|scope| listings.of(scope));
    states.any(|(kind, state)| has_ended(state) && (kind.source().is_none() || !kind.is_fallback() && matters(kind)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listing_that_mattered_and_was_given_up_since_is_a_narrowing() {
        let second = |second| Time::from_timestamp(second, 0).unwrap();
        for (kind, coverage, was_read, ended, expected) in [
            (ListingKind::ProjectUsers, Coverage::Unwatched, true, 6, true),
            (ListingKind::Project, Coverage::Unwatched, true, 6, true),
            (ListingKind::NetworkAccess, Coverage::Unwatched, true, 6, false),
            (ListingKind::ProjectUsers, Coverage::Unwatched, true, 5, false),
            (ListingKind::ProjectUsers, Coverage::Unwatched, false, 6, false),
            (ListingKind::ProjectUsers, Coverage::Gone, true, 6, false),
            (ListingKind::ProjectUsers, Coverage::Read, true, 6, false),
        ] {
            let (scope, mut listings) = (ScopeId::default(), Listings::default());
            let state = listings.edit(&scope, kind);
            (state.coverage, state.was_read, state.coverage_since) = (coverage.clone(), was_read, second(ended));
            let is_narrowing = has_narrowed(&listings, [&scope], |kind| kind == ListingKind::ProjectUsers, second(5));
            assert_eq!(is_narrowing, expected, "{kind:?} {coverage:?} {was_read} {ended}");
        }
    }
}
