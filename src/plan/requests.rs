//! Decides which listings of a target are due, and which credentials ask for them.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::access_lists::DueLists;
use super::targets::{Target, TargetStatus};
use crate::model::{
    Backlog, Cause, Coverage, FilterUse, ListingId, ListingKind, ListingState, Listings, PendingNotice, Read,
    ReadOutcome, ScopeId, Span, Time, access,
};
use crate::settings::{Purpose, Settings};

const GAP_RETRY_INTERVAL: TimeDelta = TimeDelta::hours(1);
/// Feed entries can show up late, so each read starts this far before the last one.
const FEED_OVERLAP: TimeDelta = TimeDelta::minutes(15);
const MAX_LOOK_BACK: TimeDelta = TimeDelta::days(7);
/// A poll skips a listing that has a low rate limit once it has been requested this often within a minute.
const MAX_POLL_REQUESTS_PER_MINUTE: usize = 2;
/// The same limit for a reread, which a change calls for.
const MAX_REQUESTS_PER_MINUTE: usize = 4;

/// Why a listing is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadReason {
    Routine,
    /// There is a sign that the listing has changed, or an event is about to depend on it. An empty reply is then read
    /// again, even if the listing was empty before.
    SuspectedChange,
}

/// One listing to read.
#[derive(Clone, Debug)]
pub struct ListingRequest {
    pub kind: ListingKind,
    pub reason: ReadReason,
    /// The credentials to try in turn, until one succeeds.
    pub readers: Vec<usize>,
    pub filter: FilterUse,
    /// Whether to also read the listing as an earlier version of atlas-audit did, to find the entries that that version could not see.
    pub is_widening: bool,
    /// Only a feed uses this.
    pub range: FeedRange,
    /// Only a listing of credentials' access lists uses this.
    pub due_lists: DueLists,
}

/// The part of a feed to read.
#[derive(Clone, Copy, Debug, Default)]
pub struct FeedRange {
    pub since: Time,
    /// If this is set, the entries from `since` up to the backlog's end are read first, and then those since its
    /// cursor.
    pub backlog: Option<Backlog>,
}

impl FeedRange {
    pub fn from_cursor(cursor: Time, now: Time) -> Self {
        let earliest = now - MAX_LOOK_BACK;
        // A cursor from the future was set by a wrong clock, so it does not show what has been read.
        let is_plausible = cursor < now + FEED_OVERLAP;
        let start = if is_plausible { cursor.clamp(earliest, now) } else { earliest };
        Self::starting_at(start - FEED_OVERLAP)
    }

    pub(super) fn starting_at(since: Time) -> Self {
        Self { since, backlog: None }
    }
}

/// The work for one scope.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub target: Target,
    /// The reads whose outcome follows from the discovery and the config, without asking Atlas.
    pub settled: Vec<Read>,
    pub listings: Vec<ListingRequest>,
}

/// Plans the requests within one organization.
pub struct Planner<'a> {
    pub settings: &'a Settings,
    pub org: &'a ScopeId,
    pub listings: &'a Listings,
    /// The time by Atlas's clock.
    pub now: Time,
    /// Whether to ask again for what was denied, without waiting for `GAP_RETRY_INTERVAL`.
    pub retries_gaps: bool,
}

impl Planner<'_> {
    /// Plans a poll of a target. Its feed is normally left to `feed_request`, because it is better read once the
    /// listings are recorded. `org_reads` has those of the organization's own reads that have finished in this poll.
    pub fn request(&self, target: &Target, discovery: Span, org_reads: &BTreeMap<ListingKind, Read>) -> Request {
        let mut request = Request { target: target.clone(), settled: Vec::new(), listings: Vec::new() };
        if let Some(outcome) = discovery_outcome(target) {
            let kind = ListingKind::own(target.is_org);
            request.settled.push(Read::new(kind, target.readers.clone(), discovery, outcome));
        }
        if !target.is_watched() {
            return request;
        }

        for kind in ListingKind::at_level(target.is_org) {
            let readers = self.readers(target, kind);
            if readers.is_empty() || !self.is_needed(kind, org_reads) {
                let state = self.listings.get(&target.scope.id, kind);
                if state.is_some_and(|state| state.coverage.is_watched()) {
                    request.settled.push(Read::new(kind, readers, discovery, ReadOutcome::Ended(Coverage::Unwatched)));
                }
                continue;
            }

            let Some(listing) = self.due_listing(target, kind) else { continue };
            if !kind.is_feed() || self.reads_feed_with_listings(target, &listing) {
                request.listings.push(listing);
            }
        }
        request
    }

    /// Plans the read of a target's feed, unless `request` has already included it.
    pub fn feed_request(&self, target: &Target) -> Option<Request> {
        let feed = self.due_listing(target, ListingKind::feed(target.is_org))?;
        if !target.is_watched() || self.reads_feed_with_listings(target, &feed) {
            return None;
        }
        Some(Request { target: target.clone(), settled: Vec::new(), listings: vec![feed] })
    }

    /// For a new project or a replaced credential, one event reports what can be read. That includes the feed, so the
    /// feed is then read together with the listings.
    fn reads_feed_with_listings(&self, target: &Target, feed: &ListingRequest) -> bool {
        if target.created.is_some() {
            return true;
        }
        let Some(state) = self.listings.get(&target.scope.id, feed.kind) else { return false };
        state.coverage.is_read_or_failing()
            && self.settings.is_replaced(state.extra.credential_fingerprint, &feed.readers)
    }

    /// Plans a read of a scope's feed from `since` on, which does not move the feed's cursor.
    pub fn recent_entries(&self, scope: &ScopeId, mut since: Time) -> Option<ListingRequest> {
        let request = self.reread(scope, ListingKind::feed(scope == self.org))?;
        // The read covers all that is new, because entries that belong together have to be judged together.
        if let Some(cursor) = self.listings.get(scope, request.kind).and_then(|state| state.last_read) {
            since = since.min(cursor.max(self.now - MAX_LOOK_BACK));
        }
        Some(ListingRequest { range: FeedRange::starting_at(since), ..request })
    }

    /// Plans new reads of these listings and of those that overlap with them, each by the credential that read it last.
    /// Feeds are left out.
    pub fn rereads<'a>(&self, ids: impl IntoIterator<Item = &'a ListingId>, reason: ReadReason) -> Vec<Request> {
        let mut groups_by_scope: BTreeMap<&ScopeId, BTreeSet<ListingKind>> = BTreeMap::new();
        for (scope, kind) in ids {
            groups_by_scope.entry(scope).or_default().insert(overlap_group(*kind));
        }

        let mut requests = Vec::new();
        for (scope, groups) in groups_by_scope {
            let is_org = scope == self.org;
            let mut listings = Vec::new();
            for kind in ListingKind::at_level(is_org) {
                let is_wanted = !kind.is_feed() && groups.contains(&overlap_group(kind));
                if is_wanted && let Some(listing) = self.reread(scope, kind) {
                    listings.push(ListingRequest { reason, ..listing });
                }
            }
            if !listings.is_empty() {
                let target = Target { scope: self.listings.named(scope), is_org, ..Target::default() };
                requests.push(Request { target, settled: Vec::new(), listings });
            }
        }
        requests
    }

    /// Plans a new read of one listing. Returns None if its rate limit is used up, and for what only a full poll may
    /// ask: a first read, a widened one, or one that failed for a reason that lasts.
    pub fn reread(&self, scope: &ScopeId, kind: ListingKind) -> Option<ListingRequest> {
        let state = self.listings.get(scope, kind)?;
        let has_lasting_failure =
            matches!(state.coverage, Coverage::Failed { cause, .. } if cause != Cause::Unavailable);
        if !state.is_known() || is_widening(state) || has_lasting_failure {
            return None;
        }

        let reader = self.settings.reader(&state.credential)?;
        if !self.is_configured_to_read(reader, kind) || self.requests_in_last_minute(state) >= MAX_REQUESTS_PER_MINUTE {
            return None;
        }
        Some(ListingRequest {
            kind,
            reason: ReadReason::Routine,
            readers: vec![reader],
            filter: filter_use(Some(state)),
            is_widening: false,
            range: FeedRange::default(),
            due_lists: DueLists::outdated(Some(state)),
        })
    }

    /// Plans a poll's read of one listing. Returns None if no credential reads it, or if it is not due.
    fn due_listing(&self, target: &Target, kind: ListingKind) -> Option<ListingRequest> {
        let readers = self.readers(target, kind);
        let state = self.listings.get(&target.scope.id, kind);
        if readers.is_empty() || state.is_some_and(|state| !self.is_due(state, kind, &readers)) {
            return None;
        }
        Some(ListingRequest {
            kind,
            reason: ReadReason::Routine,
            readers,
            filter: filter_use(state),
            is_widening: state.is_some_and(is_widening),
            range: self.feed_range(target, state),
            due_lists: DueLists::in_a_poll(state, self.settings.purpose, self.now),
        })
    }

    fn feed_range(&self, target: &Target, state: Option<&ListingState>) -> FeedRange {
        if let Some(&backlog) = state.and_then(|state| state.extra.backlog.as_deref()) {
            return FeedRange { since: backlog.since, backlog: Some(backlog) };
        }
        let cursor = state.and_then(|state| state.last_read).or(target.created).unwrap_or(self.now);
        FeedRange::from_cursor(cursor, self.now)
    }

    fn is_due(&self, state: &ListingState, kind: ListingKind, readers: &[usize]) -> bool {
        !self.is_gap_that_can_wait(state, kind, readers)
            && self.requests_in_last_minute(state) < MAX_POLL_REQUESTS_PER_MINUTE
    }

    /// Whether an optional listing was recently denied to these same credentials, so that asking again is pointless.
    fn is_gap_that_can_wait(&self, state: &ListingState, kind: ListingKind, readers: &[usize]) -> bool {
        matches!(state.coverage, Coverage::Gap { .. })
            && !self.retries_gaps
            && state.last_asked.is_some_and(|at| (self.now - at).abs() < GAP_RETRY_INTERVAL)
            && state.extra.credential_fingerprint == Some(self.settings.fingerprint(readers))
            && !self.settings.requires(readers, kind)
            && !self.has_lost_an_organization_role()
    }

    /// A project that is first seen while the credential lacks its organization role has gaps that end as soon as the role is back.
    fn has_lost_an_organization_role(&self) -> bool {
        let mut org_listings = self.listings.of(self.org);
        org_listings.any(|(_, state)| matches!(state.coverage, Coverage::Failed { cause: Cause::Denied, .. }))
    }

    /// Requests are counted only for listings that have a low rate limit, so this is zero for the others.
    fn requests_in_last_minute(&self, state: &ListingState) -> usize {
        state.age.asked.iter().filter(|&&at| (self.now - at).abs() < TimeDelta::minutes(1)).count()
    }

    /// Returns the credentials that may read a listing of a target. The one that read it last comes first.
    fn readers(&self, target: &Target, kind: ListingKind) -> Vec<usize> {
        let state = self.listings.get(&target.scope.id, kind);
        let last_reader = state.and_then(|state| self.settings.reader(&state.credential));

        let mut readers = target.readers.clone();
        readers.retain(|&reader| self.is_configured_to_read(reader, kind));
        readers.sort_by_key(|&reader| Some(reader) != last_reader);
        readers
    }

    fn is_configured_to_read(&self, reader: usize, kind: ListingKind) -> bool {
        // A scan reports no changes, so it has no use for a feed.
        if kind.is_feed() && self.settings.purpose != Purpose::Watching {
            return false;
        }
        kind.source().is_some_and(|source| self.settings.watches[reader].reads(source))
    }

    /// A fallback listing is needed only while the organization's listing that it replaces is denied. Any other listing
    /// is always needed.
    fn is_needed(&self, kind: ListingKind, org_reads: &BTreeMap<ListingKind, Read>) -> bool {
        let Some(replaced) = kind.fallback_for() else { return true };
        let fresh_outcome = org_reads.get(&replaced).map(|read| &read.outcome);
        if matches!(fresh_outcome, Some(ReadOutcome::Failed(failure)) if failure.is_forbidden()) {
            return true;
        }

        let coverage = self.listings.get(self.org, replaced).map(|state| &state.coverage);
        if matches!(fresh_outcome, Some(ReadOutcome::Listed { .. })) || matches!(coverage, Some(Coverage::Read)) {
            return false;
        }
        if matches!(coverage, Some(Coverage::Gap { .. })) {
            return true;
        }

        // Nothing shows whether it is denied, so the fallback stays in use if any project already uses it.
        self.listings.all().any(|(_, other_kind, state)| other_kind == kind && state.coverage.is_read_or_failing())
    }
}

/// Returns what the discovery shows about the listing that records the scope itself, if it shows anything.
fn discovery_outcome(target: &Target) -> Option<ReadOutcome> {
    match &target.status {
        TargetStatus::Confirmed => Some(ReadOutcome::listed(vec![access::scope_entry(&target.scope)])),
        TargetStatus::Assumed => None,
        TargetStatus::Unreachable(failure) => Some(ReadOutcome::Failed(failure.clone())),
        TargetStatus::Gone => Some(ReadOutcome::Ended(Coverage::Gone)),
        TargetStatus::Deselected => Some(ReadOutcome::Ended(Coverage::Unwatched)),
    }
}

/// Listings that overlap are read together. This returns the same kind for all listings of such a group.
fn overlap_group(kind: ListingKind) -> ListingKind {
    kind.overlaps_with().unwrap_or(kind)
}

fn is_widening(state: &ListingState) -> bool {
    state.pending_notice() == Some(&PendingNotice::Widened)
}

fn filter_use(state: Option<&ListingState>) -> FilterUse {
    if state.is_some_and(|state| state.extra.accepts_filter) { FilterUse::Always } else { FilterUse::IfAccepted }
}
