//! Carries out requests within one organization.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use chrono::TimeDelta;
use tokio::time::timeout;

use super::access_lists;
use super::auditor::Auditor;
use super::storage::Storage;
use crate::atlas::{AtlasError, Client, Slot};
use crate::judge::ScopeResult;
use crate::judge::diff::entries;
use crate::model::{Backlog, Cause, Failure, Feed, FilterUse, Listing, Listings, Read, ReadOutcome, ScopeId, Span};
use crate::plan::{FeedRange, ListingRequest, Occasion, Request, Target};
use crate::store::{Result, StoreError};

/// After so many have failed slowly, the remaining feeds wait for the next poll. Their cursors stay.
const MAX_SLOW_FEEDS: usize = 8;
const SLOW: TimeDelta = TimeDelta::seconds(8);
/// Once a listing has stalled, each other one of its scope gets this long, so that the next poll is not held up.
const AFTER_A_STALL: Duration = Duration::from_secs(10);
const MAX_SECOND_READS: usize = 2;

enum ReadError {
    Atlas(Failure),
    Storage(StoreError),
}

impl From<Failure> for ReadError {
    fn from(failure: Failure) -> Self {
        Self::Atlas(failure)
    }
}

pub struct Reader<L> {
    pub auditor: Arc<Auditor<L>>,
    pub org: ScopeId,
    /// By credential: the failure that each of its requests would meet.
    dead_ends: Vec<Option<Failure>>,
    slow_feeds: AtomicUsize,
}

impl<L: Storage> Reader<L> {
    pub fn new(auditor: &Arc<Auditor<L>>, org: &ScopeId, dead_ends: &[Option<Failure>]) -> Arc<Self> {
        Arc::new(Self {
            auditor: auditor.clone(),
            org: org.clone(),
            dead_ends: dead_ends.to_vec(),
            slow_feeds: 0.into(),
        })
    }

    pub async fn run(&self, slot: &mut Slot, request: Request) -> Result<ScopeResult> {
        let (mut result, listings) = (ScopeResult::new(request.target), self.auditor.listings(&self.org));
        request.settled.into_iter().for_each(|read| result.add(read));
        let mut is_stalled = false;
        for request in request.listings {
            let (start, kind) = (self.start(&request), request.kind);
            if kind.is_feed() {
                result.add(self.feed(slot, &result.target.scope.id, request).await);
            } else if !is_stalled {
                self.add_listing(slot, request, &listings, &mut result).await?;
            } else if let Ok(added) =
                timeout(AFTER_A_STALL, self.add_listing(slot, request.clone(), &listings, &mut result)).await
            {
                added?;
            } else {
                result.add_failure(request.clone(), self.end(start, &request), AtlasError::OutOfTime.failure(kind));
            }
            is_stalled |= result.reads.get(&kind).is_some_and(has_stalled);
        }
        Ok(result)
    }

    /// Tries each credential in turn.
    async fn add_listing(
        &self,
        slot: &mut Slot,
        mut request: ListingRequest,
        listings: &Listings,
        result: &mut ScopeResult,
    ) -> Result<()> {
        let (start, mut failures) = (self.start(&request), Vec::new());
        for (turn, reader) in request.readers.clone().into_iter().enumerate() {
            let mut request = request.clone();
            request.readers.swap(0, turn);
            match self.add_listing_as(reader, slot, request, start, listings, result).await {
                Err(ReadError::Storage(error)) => return Err(error),
                Err(ReadError::Atlas(failure)) => failures.push((turn, failure)),
                Ok(()) => return Ok(()),
            }
        }
        // It is out of reach only if every credential was denied.
        if let Some((turn, failure)) = failures.into_iter().min_by_key(|(_, failure)| failure.is_forbidden()) {
            request.readers.swap(0, turn);
            result.add_failure(request.clone(), self.end(start, &request), failure);
        }
        Ok(())
    }

    async fn add_listing_as(
        &self,
        reader: usize,
        slot: &mut Slot,
        mut request: ListingRequest,
        start: Span,
        listings: &Listings,
        result: &mut ScopeResult,
    ) -> std::result::Result<(), ReadError> {
        if let Some(credentials) = request.kind.credential_listing() {
            request.due_lists.catch_up(self.auditor.listings(&self.org).get(&self.org, request.kind));
            let (outcome, uses) =
                access_lists::read(self.client(reader)?, slot, &self.org, &request, credentials, start.from).await?;
            self.auditor.note_uses(&self.org, uses);
            result.add(Read::new(request.kind, request.readers.clone(), self.end(start, &request), outcome));
        } else {
            let (mut listing, unfiltered) = self.listing(slot, &result.target, &request, reader, listings).await?;
            self.auditor.note_uses(&self.org, std::mem::take(&mut listing.sign_ins));
            result.add_listing(request.clone(), self.end(start, &request), listing, unfiltered, listings);
        }
        Ok(())
    }

    fn client(&self, reader: usize) -> std::result::Result<&Client, Failure> {
        self.dead_ends.get(reader).cloned().flatten().map_or(Ok(&self.auditor.setup.clients[reader]), Err)
    }

    fn start(&self, request: &ListingRequest) -> Span {
        let began = request.readers.first().map(|reader| self.auditor.setup.clients[*reader].now()).unwrap_or_default();
        Span { from: self.auditor.tick(), began, ..Span::default() }
    }

    fn end(&self, start: Span, request: &ListingRequest) -> Span {
        let Span { from: to, began: ended, .. } = self.start(request);
        Span { to, ended, ..start }
    }

    /// The listing, read again where one read may have hidden a row. Also the unfiltered one, if that is asked for.
    async fn listing(
        &self,
        slot: &mut Slot,
        target: &Target,
        request: &ListingRequest,
        reader: usize,
        listings: &Listings,
    ) -> std::result::Result<(Listing, Option<Listing>), ReadError> {
        let (client, kind, scope) = (self.client(reader)?, request.kind, &target.scope.id);
        // Where Atlas still calls an invitation pending, it takes both clocks to call it expired.
        let earlier_time = || client.now().min((self.auditor.services.clock)());
        let mut listing = client.listing(slot, kind, scope, request.filter).await?;
        entries::normalise(&mut listing, earlier_time());

        let state = listings.get(scope, kind).filter(|state| state.was_read);
        let is_unchanged = state.is_some_and(|state| state.digest == Some(listing.digest));
        // The poll and the fast lane can both be reading a new project, each unaware of what the other has found.
        let doubts_an_empty_reply = target.created.is_some() || request.occasion == Occasion::Doubt;
        let is_in_doubt =
            |listing: &Listing| entries::is_short(kind, listing) || doubts_an_empty_reply && listing.entries.is_empty();
        if is_in_doubt(&listing) || entries::may_hide_rows(&listing) && !is_unchanged {
            let ids = Vec::from_iter(state.map(|_| (scope.clone(), kind)));
            let stored =
                self.auditor.services.store.entries(&self.org, &ids, None).await.map_err(ReadError::Storage)?;
            for _ in 0..MAX_SECOND_READS {
                let stored = stored.values().next().map(Vec::as_slice);
                if !is_in_doubt(&listing) && !entries::needs_second_read(stored, &listing) {
                    break;
                }
                let earlier = std::mem::replace(&mut listing, client.listing(slot, kind, scope, request.filter).await?);
                let do_agree = entries::unite(kind, earlier.entries, &mut listing.entries);
                entries::normalise(&mut listing, earlier_time());
                if do_agree {
                    break;
                }
            }
        }
        let unfiltered = match request.is_widening && !listing.entries.is_empty() {
            true => Some(client.listing(slot, kind, scope, FilterUse::Never).await?),
            false => None,
        };
        Ok((listing, unfiltered))
    }

    pub async fn feed(&self, slot: &mut Slot, scope: &ScopeId, mut request: ListingRequest) -> Read {
        let (start, mut tries) = (self.start(&request), Vec::new());
        for reader in request.readers.clone() {
            tries.push(self.feed_as(slot, scope, &request, reader, start).await);
            if tries.last().is_some_and(|feed: &Feed| feed.failure.is_none()) {
                break;
            }
        }
        let worth = |(_, feed): &(usize, Feed)| feed.failure.as_ref().map(Failure::is_forbidden);
        let (turn, feed) = tries.into_iter().enumerate().min_by_key(worth).unwrap_or_default();
        let span = self.end(start, &request);
        request.readers.rotate_left(turn);
        let read = Read::new(request.kind, request.readers, span, ReadOutcome::Feed(feed));
        self.slow_feeds.fetch_add(usize::from(has_stalled(&read)), Relaxed);
        read
    }

    /// A read that fails part of the way keeps what it got, and notes where to go on.
    async fn feed_as(
        &self,
        slot: &mut Slot,
        scope: &ScopeId,
        request: &ListingRequest,
        reader: usize,
        start: Span,
    ) -> Feed {
        let FeedRange { since, backlog } = request.range;
        let out_of_time =
            (self.slow_feeds.load(Relaxed) >= MAX_SLOW_FEEDS).then(|| AtlasError::OutOfTime.failure(request.kind));
        let client = match out_of_time.map_or(self.client(reader), Err) {
            Ok(client) => client,
            Err(failure) => return Feed { entries: Vec::new(), since, failure: Some(failure), backlog },
        };
        let (mut feed, reached) = client.feed(slot, request.kind, scope, since, backlog.map(|it| it.until)).await;
        let resume = backlog.map_or(start.began, |backlog| backlog.resume);
        if feed.failure.is_some() {
            feed.backlog = reached.map(|until| Backlog { since, until, resume }).or(backlog);
        } else if backlog.is_some() {
            let since = FeedRange::from_cursor(resume, start.began).since;
            let (newer, reached) = client.feed(slot, request.kind, scope, since, None).await;
            let rest = Backlog { since, until: reached.unwrap_or(start.began), resume: start.began };
            feed.entries.splice(..0, newer.entries);
            (feed.backlog, feed.failure) = (newer.failure.as_ref().map(|_| rest), newer.failure);
        }
        feed
    }
}

/// Whether it failed slowly, other than by waiting out a rate limit.
fn has_stalled(read: &Read) -> bool {
    let is_unanswered = |failure: &Failure| failure.cause == Cause::Unavailable && failure.status != Some(429);
    read.failure().is_some_and(is_unanswered) && read.span.ended - read.span.began > SLOW
}
