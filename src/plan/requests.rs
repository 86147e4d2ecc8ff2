//! Which listings of a target are due, and which credential asks for them.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::access_lists::DueLists;
use super::targets::{Presence, Target};
use crate::model::{
    Backlog, Cause, Coverage, FilterUse, ListingId, ListingKind, ListingState, Listings, PendingNotice, Read,
    ReadOutcome, ScopeId, Span, Time, access,
};
use crate::settings::{Purpose, Settings};

const RETRY_GAPS_AFTER: TimeDelta = TimeDelta::hours(1);
/// Feed entries can show up late, so each read starts this far before the last one.
const OVERLAP: TimeDelta = TimeDelta::minutes(15);
const MAX_LOOK_BACK: TimeDelta = TimeDelta::days(7);
/// Requests a minute for a scarce listing: by the schedule, and with those that a change calls for.
const SCARCE_IN_POLLS: usize = 2;
const SCARCE_IN_ALL: usize = 4;

/// Why a listing is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Occasion {
    Routine,
    /// Something says that it has changed, or a claim is about to rest on it. An empty reply is then read again, even
    /// if the listing was empty before.
    Doubt,
}

/// One listing to read.
#[derive(Clone, Debug)]
pub struct ListingRequest {
    pub kind: ListingKind,
    pub occasion: Occasion,
    /// To be tried in turn, until one succeeds.
    pub readers: Vec<usize>,
    pub filter: FilterUse,
    /// Also read it as an earlier version did, to see what that one could not.
    pub is_widening: bool,
    pub range: FeedRange,
    pub due_lists: DueLists,
}

/// What to read of a feed.
#[derive(Clone, Copy, Debug, Default)]
pub struct FeedRange {
    pub since: Time,
    /// If set, first the entries from `since` up to it, and then those since its cursor.
    pub backlog: Option<Backlog>,
}

impl FeedRange {
    pub fn from_cursor(cursor: Time, now: Time) -> Self {
        // A cursor from the future was set by a wrong clock, and says nothing.
        let (earliest, is_believable) = (now - MAX_LOOK_BACK, cursor < now + OVERLAP);
        Self { since: if is_believable { cursor.clamp(earliest, now) } else { earliest } - OVERLAP, backlog: None }
    }
}

/// The work for one scope.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub target: Target,
    /// What the discovery and the config have already settled.
    pub settled: Vec<Read>,
    pub listings: Vec<ListingRequest>,
}

/// Plans within one organization.
pub struct Planner<'a> {
    pub settings: &'a Settings,
    pub org: &'a ScopeId,
    pub listings: &'a Listings,
    /// By Atlas's clock.
    pub now: Time,
    /// Ask again for what was denied, without waiting for the usual hour.
    pub retries_gaps: bool,
}

impl Planner<'_> {
    /// Everything of a target but its feed, which is better read once the listings are recorded. `fresh` has the
    /// organization's own reads, as far as they have come.
    pub fn request(&self, target: &Target, discovery: Span, fresh: &BTreeMap<ListingKind, Read>) -> Request {
        let settle = |kind, readers, outcome| Read::new(kind, readers, discovery, outcome);
        let own = match &target.presence {
            Presence::Confirmed => Some(ReadOutcome::listed(vec![access::scope_entry(&target.scope)])),
            Presence::Assumed => None,
            Presence::Doubtful(failure) => Some(ReadOutcome::Failed(failure.clone())),
            Presence::Gone => Some(ReadOutcome::Ended(Coverage::Gone)),
            Presence::Deselected => Some(ReadOutcome::Ended(Coverage::Unwatched)),
        };
        let settled =
            Vec::from_iter(own.map(|own| settle(ListingKind::own(target.is_org), target.readers.clone(), own)));
        let mut request = Request { target: target.clone(), settled, listings: Vec::new() };

        for kind in ListingKind::at_level(target.is_org).into_iter().filter(|_| target.is_watched()) {
            let readers = self.readers(target, kind);
            let is_needed = kind.fallback_for().is_none_or(|other| self.is_denied(other, kind, fresh));
            if is_needed && !readers.is_empty() {
                request.listings.extend(
                    self.listing(target, kind).filter(|listing| !kind.is_feed() || self.is_urgent(target, listing)),
                );
            } else if self.listings.get(&target.scope.id, kind).is_some_and(|state| state.coverage.is_watched()) {
                request.settled.push(settle(kind, readers, ReadOutcome::Ended(Coverage::Unwatched)));
            }
        }
        request
    }

    /// A target's feed, unless `request` already had it.
    pub fn feed_request(&self, target: &Target) -> Option<Request> {
        let listing = self
            .listing(target, ListingKind::feed(target.is_org))
            .filter(|listing| target.is_watched() && !self.is_urgent(target, listing))?;
        Some(Request { target: target.clone(), settled: Vec::new(), listings: vec![listing] })
    }

    /// Whether the fate of a feed belongs in the same event as that of the target's listings.
    fn is_urgent(&self, target: &Target, listing: &ListingRequest) -> bool {
        let state = self.listings.get(&target.scope.id, listing.kind).filter(|state| state.coverage.is_tracked());
        target.created.is_some()
            || state.is_some_and(|state| self.settings.is_replaced(state.extra.reader, &listing.readers))
    }

    /// A scope's feed from a time on, without moving its cursor.
    pub fn recent_entries(&self, scope: &ScopeId, since: Time) -> Option<ListingRequest> {
        let request = self.reread(scope, ListingKind::feed(scope == self.org))?;
        // Not just the later part of what is new, since entries that belong together have to be judged together.
        let cursor = self.listings.get(scope, request.kind).and_then(|state| state.last_read);
        let since = cursor.map_or(since, |cursor| since.min(cursor.max(self.now - MAX_LOOK_BACK)));
        Some(ListingRequest { range: FeedRange { since, backlog: None }, ..request })
    }

    /// Reads these listings again, each by the credential that read it last.
    pub fn rereads<'a>(&self, ids: impl IntoIterator<Item = &'a ListingId>, occasion: Occasion) -> Vec<Request> {
        let mut wanted: BTreeMap<&ScopeId, BTreeSet<ListingKind>> = BTreeMap::new();
        for (scope, kind) in ids {
            wanted.entry(scope).or_default().insert(kind.overlaps_with().unwrap_or(*kind));
        }
        let request = |(scope, kinds): (&ScopeId, BTreeSet<ListingKind>)| {
            let is_org = scope == self.org;
            let is_wanted =
                |kind: &ListingKind| !kind.is_feed() && kinds.contains(&kind.overlaps_with().unwrap_or(*kind));
            let listings =
                ListingKind::at_level(is_org).into_iter().filter(is_wanted).filter_map(|kind| self.reread(scope, kind));
            let listings = listings.map(|listing| ListingRequest { occasion, ..listing });
            let target = Target { scope: self.listings.named(scope), is_org, ..Target::default() };
            Some(Request { target, settled: Vec::new(), listings: listings.collect() })
                .filter(|request| !request.listings.is_empty())
        };
        wanted.into_iter().filter_map(request).collect()
    }

    /// None for what only a full poll may ask: a first read, or one that failed for a reason that lasts.
    pub fn reread(&self, scope: &ScopeId, kind: ListingKind) -> Option<ListingRequest> {
        let state = self
            .listings
            .get(scope, kind)
            .filter(|state| state.is_known() && state.pending_notice() != Some(&PendingNotice::Widened))?;
        let is_hopeless = matches!(state.coverage, Coverage::Failed { cause, .. } if cause != Cause::Unavailable);
        let reader = self.settings.reader(&state.credential).filter(|it| self.reads(*it, kind))?;
        let listing = ListingRequest {
            kind,
            occasion: Occasion::Routine,
            readers: vec![reader],
            filter: filter_use(Some(state)),
            is_widening: false,
            range: FeedRange::default(),
            due_lists: DueLists::outdated(Some(state)),
        };
        Some(listing).filter(|_| !is_hopeless && self.asked_lately(state) < SCARCE_IN_ALL)
    }

    fn listing(&self, target: &Target, kind: ListingKind) -> Option<ListingRequest> {
        let (readers, state) = (self.readers(target, kind), self.listings.get(&target.scope.id, kind));
        let cursor = state.and_then(|state| state.last_read).or(target.created).unwrap_or(self.now);
        let backlog = state.and_then(|state| state.extra.backlog.as_deref().copied());
        let range =
            FeedRange { backlog, since: backlog.map_or(FeedRange::from_cursor(cursor, self.now).since, |it| it.since) };
        let is_due = !readers.is_empty() && state.is_none_or(|state| self.is_due(state, kind, &readers));
        is_due.then_some(ListingRequest {
            kind,
            occasion: Occasion::Routine,
            readers,
            filter: filter_use(state),
            is_widening: state.and_then(ListingState::pending_notice) == Some(&PendingNotice::Widened),
            range,
            due_lists: DueLists::in_a_poll(state, self.settings.purpose, self.now),
        })
    }

    fn is_due(&self, state: &ListingState, kind: ListingKind, readers: &[usize]) -> bool {
        let is_settled_gap = matches!(state.coverage, Coverage::Gap { .. })
            && !self.retries_gaps
            && state.last_asked.is_some_and(|at| (self.now - at).abs() < RETRY_GAPS_AFTER)
            && state.extra.reader == Some(self.settings.fingerprint(readers))
            && !self.settings.requires(readers, kind)
            && !self.has_lost_an_organization_role();
        !is_settled_gap && self.asked_lately(state) < SCARCE_IN_POLLS
    }

    /// A project that comes into sight meanwhile has gaps that end when the role is back.
    fn has_lost_an_organization_role(&self) -> bool {
        self.listings
            .of(self.org)
            .any(|(_, state)| matches!(state.coverage, Coverage::Failed { cause: Cause::Denied, .. }))
    }

    fn asked_lately(&self, state: &ListingState) -> usize {
        state.age.asked.iter().filter(|at| (self.now - **at).abs() < TimeDelta::minutes(1)).count()
    }

    /// The one that read it last comes first.
    fn readers(&self, target: &Target, kind: ListingKind) -> Vec<usize> {
        let last = self.listings.get(&target.scope.id, kind).and_then(|state| self.settings.reader(&state.credential));
        let mut readers: Vec<usize> = target.readers.iter().copied().filter(|it| self.reads(*it, kind)).collect();
        readers.sort_by_key(|reader| Some(*reader) != last);
        readers
    }

    fn reads(&self, reader: usize, kind: ListingKind) -> bool {
        let is_of_use = !kind.is_feed() || self.settings.purpose == Purpose::Watching;
        is_of_use && kind.source().is_some_and(|source| self.settings.watches[reader].reads(source))
    }

    /// Whether the organization's listing of a kind is out of reach, so that `stand_in` has to be read.
    fn is_denied(&self, kind: ListingKind, stand_in: ListingKind, fresh: &BTreeMap<ListingKind, Read>) -> bool {
        match (fresh.get(&kind).map(|it| &it.outcome), self.listings.get(self.org, kind).map(|it| &it.coverage)) {
            (Some(ReadOutcome::Failed(failure)), _) if failure.is_forbidden() => true,
            (Some(ReadOutcome::Listed { .. }), _) | (_, Some(Coverage::Read)) => false,
            (_, Some(Coverage::Gap { .. })) => true,
            _ => self.listings.all().any(|(_, kind, state)| kind == stand_in && state.coverage.is_tracked()),
        }
    }
}

fn filter_use(state: Option<&ListingState>) -> FilterUse {
    if state.is_some_and(|state| state.extra.accepts_filter) { FilterUse::Always } else { FilterUse::IfAccepted }
}
