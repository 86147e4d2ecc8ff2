//! How a read is to be taken, and what its failure means. Each is decided here, once.

use chrono::TimeDelta;

use crate::judge::context::{Context, Stage};
use crate::model::{Coverage, Failure, ListingKind, ListingState, Listings, PendingNotice, Read, ReadOutcome, ScopeId};

/// For so long, a listing with a small rate limit may be skipped when it is throttled.
const SCARCE_PATIENCE: TimeDelta = TimeDelta::minutes(15);

/// Whether a read's scope is a project that is new in Atlas, and is being read for the first time.
#[derive(Clone, Copy, PartialEq)]
pub enum Novelty {
    NewProject,
    Established,
}

/// The poll and the fast lane read side by side, so the other may have stored something since a read began.
#[derive(PartialEq)]
pub enum Recency {
    Newest,
    Outdated,
    /// It overlaps the stored read and differs from it. A third one settles which is the newer.
    InDoubt,
}

impl Recency {
    pub fn of(read: &Read, state: &ListingState) -> Self {
        let differs = read.digest().is_some_and(|digest| Some(digest) != state.digest);
        let overlaps = read.span.from < state.age.changed;
        // Its entries were dropped because they were the stored ones, and no longer are.
        let was_cut_down = differs && read.whole().is_none();
        match (overlaps, differs) {
            _ if read.span.to < state.age.read => Self::Outdated,
            (true, false) => Self::Outdated,
            (true, true) => Self::InDoubt,
            (false, _) if was_cut_down => Self::InDoubt,
            (false, _) => Self::Newest,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Treatment {
    /// Whatever differs from the stored entries is a change.
    Changes,
    /// A first read: `audit.baseline` names the privileged holders, and nothing is a change.
    Baseline,
    /// A baseline again after a time unwatched, and what differs from before that is a change.
    Resumed,
    /// An earlier version asked for less. What only the wider question shows is a baseline, and the rest changes.
    Widened,
    /// `project.added` names all that it holds.
    NewProject,
    /// It could not be read when its project was added, so all that it holds is a gain.
    LateInNewProject,
    /// A stand-in begins, and is held against the access that the listings which it stands in for last showed.
    TakesOver,
}

impl Treatment {
    /// `listings` are as they were before the batch.
    pub fn of(read: &Read, scope: &ScopeId, novelty: Novelty, Context { listings, org, .. }: Context) -> Self {
        let state = listings.get(scope, read.kind);
        let notice = state.and_then(ListingState::pending_notice);
        let shows_more =
            matches!(&read.outcome, ReadOutcome::Listed { newly_visible, .. } if !newly_visible.is_empty());
        if novelty == Novelty::NewProject {
            Self::NewProject
        } else if notice == Some(&PendingNotice::Gains) {
            Self::LateInNewProject
        } else if takes_over(listings, org, scope, read.kind) {
            Self::TakesOver
        } else if state.is_none_or(|state| !state.was_read || !state.is_known() && read.kind.is_fallback()) {
            Self::Baseline
        } else if !listings.is_known(scope, read.kind) || matches!(notice, Some(PendingNotice::Baseline { .. })) {
            Self::Resumed
        } else if shows_more {
            Self::Widened
        } else {
            Self::Changes
        }
    }

    pub fn needs_a_baseline(self) -> bool {
        matches!(self, Self::Baseline | Self::Resumed | Self::Widened)
    }
}

/// Whether the organization's listing is a later word on a project's people than its stand-in.
pub fn takes_over(listings: &Listings, org: &ScopeId, project: &ScopeId, kind: ListingKind) -> bool {
    let Some(replaced) = kind.fallback_for() else { return false };
    let last_read = |scope, kind| listings.get(scope, kind).filter(|it| it.was_read).and_then(|it| it.last_read);
    let watched_since = listings.get(project, ListingKind::Project).and_then(|state| state.first_read);
    let is_later =
        last_read(org, replaced).is_some_and(|read| Some(read) >= last_read(project, kind).max(watched_since));
    is_later
        && [ListingKind::ProjectUsers, ListingKind::ProjectTeams].iter().all(|kind| listings.is_known(project, *kind))
}

#[derive(PartialEq)]
pub enum FailureMeaning {
    /// The stored state stands, and a later read will do.
    Nothing,
    /// The credential may not read it, and this one never could.
    Gap,
    BlindSpot,
}

impl FailureMeaning {
    pub fn of(read: &Read, failure: &Failure, state: &ListingState, novelty: Novelty, context: Context) -> Self {
        let Context { settings, stage, now, .. } = context;
        let was_read_lately =
            state.coverage == Coverage::Read && state.last_read.is_some_and(|at| now - at < SCARCE_PATIENCE);
        let is_only_throttled =
            crate::sources::spec(read.kind).has_low_rate_limit && failure.status == Some(429) && was_read_lately;
        if stage == Stage::FastLane && novelty == Novelty::Established || is_only_throttled {
            return Self::Nothing;
        }
        let never_could = !state.is_known() || settings.is_replaced(state.extra.reader, &read.readers);
        let is_retired = read.kind == ListingKind::LegacyInvitations && failure.status == Some(410);
        let was_gap = matches!(state.coverage, Coverage::Gap { .. });
        let is_out_of_reach = was_gap || is_retired || failure.is_forbidden() && never_could;
        if is_out_of_reach && !settings.requires(&read.readers, read.kind) { Self::Gap } else { Self::BlindSpot }
    }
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
        (state.age.changed, state.age.read) = (Tick(5), Tick(10));
        for (from, to, name, expected) in [
            (11, 12, "other", Recency::Newest),
            (6, 12, "other", Recency::Newest),
            (6, 9, "other", Recency::Outdated),
            (4, 12, "other", Recency::InDoubt),
            (4, 12, "same", Recency::Outdated),
        ] {
            assert!(Recency::of(&read(from, to, name), &state) == expected, "{from} to {to}, {name}");
        }

        let mut cut_down = read(11, 12, "other");
        if let ReadOutcome::Listed { is_whole, .. } = &mut cut_down.outcome {
            *is_whole = false;
        }
        assert!(Recency::of(&cut_down, &state) == Recency::InDoubt);
    }
}
