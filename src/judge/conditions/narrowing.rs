//! Distinguishes a condition that was fixed from one that only ended because the audit stopped looking.

use crate::model::{Coverage, ListingKind, ListingState, Listings, ScopeId, Time};

/// Whether the audit has stopped reading, after `since`, one of `scopes` as a whole or a listing there that `matters`.
pub fn has_narrowed<'a>(
    listings: &Listings,
    scopes: impl IntoIterator<Item = &'a ScopeId>,
    matters: impl Fn(ListingKind) -> bool,
    since: Time,
) -> bool {
    for scope in scopes {
        for (kind, state) in listings.of(scope) {
            if !was_dropped_after(state, since) {
                continue;
            }
            let is_whole_scope = kind.source().is_none();
            // A fallback listing also ends when the listing that it replaced can be read again, which loses nothing.
            if is_whole_scope || (!kind.is_fallback() && matters(kind)) {
                return true;
            }
        }
    }
    false
}

/// The listings of a project that is gone were not dropped, because there is nothing left to read.
fn was_dropped_after(state: &ListingState, since: Time) -> bool {
    state.was_read
        && !state.coverage.is_read_or_failing()
        && state.coverage != Coverage::Gone
        && state.coverage_since > since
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
            let scope = ScopeId::default();
            let mut listings = Listings::default();
            let state = listings.edit(&scope, kind);
            state.coverage = coverage.clone();
            state.was_read = was_read;
            state.coverage_since = second(ended);

            let is_narrowing = has_narrowed(&listings, [&scope], |kind| kind == ListingKind::ProjectUsers, second(5));
            assert_eq!(is_narrowing, expected, "{kind:?} {coverage:?} {was_read} {ended}");
        }
    }
}
