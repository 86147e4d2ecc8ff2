//! Classifies a read: whether it is newer than the stored state, how it is compared, and what its failure means.

use chrono::TimeDelta;

use super::fallback;
use crate::judge::context::{Context, Stage};
use crate::model::{Coverage, Failure, ListingKind, ListingState, PendingNotice, Read, ReadOutcome, ScopeId};
use crate::sources;

/// A listing with a low rate limit becomes a blind spot through throttling only once its last read is this old.
const MAX_AGE_WHILE_THROTTLED: TimeDelta = TimeDelta::minutes(15);

#[derive(Clone, Copy, PartialEq)]
pub enum ScopeAge {
    /// The scope is a project that is new in Atlas, and this batch has its first read.
    NewProject,
    Established,
}

/// How a read is ordered against the stored state of its listing.
///
/// The poll and the fast lane read concurrently, so one may have stored something since a read of the other began.
#[derive(PartialEq)]
pub enum ReadOrder {
    Newest,
    /// The read is older than the stored state, or adds nothing to it. It is dropped.
    Outdated,
    /// The read differs from the stored state, and may be older or newer. The listing has to be read again.
    Ambiguous,
}

impl ReadOrder {
    pub fn of(read: &Read, state: &ListingState) -> Self {
        if read.span.to < state.age.read {
            return Self::Outdated;
        }

        let differs = read.digest().is_some_and(|digest| Some(digest) != state.digest);
        let overlaps_last_change = read.span.from < state.age.changed;
        if overlaps_last_change {
            return if differs { Self::Ambiguous } else { Self::Outdated };
        }

        // The read's entries were discarded because they equalled the stored ones, which have changed since.
        if differs && read.whole().is_none() {
            return Self::Ambiguous;
        }
        Self::Newest
    }
}

/// What a successful read is compared with, and which of the differences count as changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DiffMode {
    /// Whatever differs from the stored entries is a change.
    Changes,
    /// This is the first read. `audit.baseline` names the privileged holders, and nothing is a change.
    Baseline,
    /// The listing is watched again after a break. It gets a baseline, and whatever differs from the entries before
    /// the break is a change.
    Resumed,
    /// An earlier version used a narrower query. The entries that only the wider query returns get a baseline, and the
    /// other differences are changes.
    Widened,
    /// This is the first read of a new project. `project.added` names everything in it.
    NewProject,
    /// The listing could not be read when its project was added, so every entry is a gain.
    LateInNewProject,
    /// A fallback listing takes over. It is compared with the access that the listings which it replaces last showed.
    FallbackStarts,
}

impl DiffMode {
    pub fn of(read: &Read, scope: &ScopeId, scope_age: ScopeAge, context: Context) -> Self {
        if scope_age == ScopeAge::NewProject {
            return Self::NewProject;
        }

        let state = context.listings.get(scope, read.kind);
        let notice = state.and_then(ListingState::pending_notice);
        if notice == Some(&PendingNotice::Gains) {
            return Self::LateInNewProject;
        }
        if fallback::is_taking_over(context.listings, context.org, scope, read.kind) {
            return Self::FallbackStarts;
        }

        let Some(state) = state.filter(|state| state.was_read) else { return Self::Baseline };
        if !state.is_known() {
            // While a fallback listing was not read, other listings reported the changes, so its old entries are
            // ignored.
            return if read.kind.is_fallback() { Self::Baseline } else { Self::Resumed };
        }
        if matches!(notice, Some(PendingNotice::Baseline { .. })) {
            return Self::Resumed;
        }

        let shows_more =
            matches!(&read.outcome, ReadOutcome::Listed { newly_visible, .. } if !newly_visible.is_empty());
        if shows_more { Self::Widened } else { Self::Changes }
    }

    pub fn needs_baseline(self) -> bool {
        matches!(self, Self::Baseline | Self::Resumed | Self::Widened)
    }
}

/// What a failed read does to its listing's coverage.
#[derive(PartialEq)]
pub enum FailureImpact {
    /// The coverage stays as it is, because a later read is soon enough.
    Ignored,
    /// The listing is optional, and this credential has never been able to read it.
    Gap,
    BlindSpot,
}

impl FailureImpact {
    pub fn of(read: &Read, failure: &Failure, state: &ListingState, scope_age: ScopeAge, context: Context) -> Self {
        let is_left_to_poll = context.stage == Stage::FastLane && scope_age == ScopeAge::Established;
        if is_left_to_poll || is_briefly_throttled(read, failure, state, context) {
            return Self::Ignored;
        }

        let settings = context.settings;
        let was_never_allowed =
            !state.is_known() || settings.is_replaced(state.extra.credential_fingerprint, &read.readers);
        let is_endpoint_retired = read.kind == ListingKind::LegacyInvitations && failure.status == Some(410);
        let was_gap = matches!(state.coverage, Coverage::Gap { .. });
        let is_out_of_reach = was_gap || is_endpoint_retired || (failure.is_forbidden() && was_never_allowed);
        if is_out_of_reach && !settings.requires(&read.readers, read.kind) { Self::Gap } else { Self::BlindSpot }
    }
}

fn is_briefly_throttled(read: &Read, failure: &Failure, state: &ListingState, context: Context) -> bool {
    let was_read_recently = state.coverage == Coverage::Read
        && state.last_read.is_some_and(|at| context.now - at < MAX_AGE_WHILE_THROTTLED);
    sources::spec(read.kind).has_low_rate_limit && failure.status == Some(429) && was_read_recently
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Entry, Span, Tick};

    #[test]
    fn a_read_is_newest_only_if_nothing_stored_can_be_newer() {
        let read = |from, to, name: &str| {
            let span = Span { from: Tick(from), to: Tick(to), ..Span::default() };
            Read::new(ListingKind::ProjectUsers, vec![0], span, ReadOutcome::listed(vec![Entry::new("1", name)]))
        };
        let mut state = ListingState { digest: read(0, 0, "same").digest(), ..ListingState::default() };
        state.age.changed = Tick(5);
        state.age.read = Tick(10);
        for (from, to, name, expected) in [
            (11, 12, "other", ReadOrder::Newest),
            (6, 12, "other", ReadOrder::Newest),
            (6, 9, "other", ReadOrder::Outdated),
            (4, 12, "other", ReadOrder::Ambiguous),
            (4, 12, "same", ReadOrder::Outdated),
        ] {
            assert!(ReadOrder::of(&read(from, to, name), &state) == expected, "{from} to {to}, {name}");
        }

        let mut reduced = read(11, 12, "other");
        if let ReadOutcome::Listed { is_whole, .. } = &mut reduced.outcome {
            *is_whole = false;
        }
        assert!(ReadOrder::of(&reduced, &state) == ReadOrder::Ambiguous);
    }
}
