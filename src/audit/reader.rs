//! Carries out the requests for listings and feeds within one organization.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use chrono::TimeDelta;
use tokio::time::timeout;

use super::access_lists;
use super::database::Database;
use super::last_uses::LastUses;
use super::storage::Storage;
use super::ticker::Ticker;
use crate::atlas::{AtlasError, Client, Slot};
use crate::judge::ScopeResult;
use crate::judge::diff::entries;
use crate::model::{
    Backlog, Cause, Failure, Feed, FilterUse, Listing, Listings, Read, ReadOutcome, ScopeId, Span, Tick, Time,
};
use crate::plan::{FeedRange, ListingRequest, ReadReason, Request, Target};
use crate::store::{self, StoreError};

/// A read has stalled if Atlas was unavailable and it took longer than this to fail.
const STALL_THRESHOLD: TimeDelta = TimeDelta::seconds(8);
/// Once a listing has stalled, each other listing of its scope gets this long, so that the next poll is not delayed.
const TIMEOUT_AFTER_STALL: Duration = Duration::from_secs(10);
/// Once this many feeds have stalled, the remaining feeds are left to the next poll. Their cursors do not move.
const MAX_STALLED_FEEDS: usize = 8;
/// A listing that may lack rows is read again at most this often.
const MAX_REREADS: usize = 2;

enum ReadError {
    /// The listing fails, and the poll goes on.
    Atlas(Failure),
    /// The whole poll fails.
    Storage(StoreError),
}

impl From<Failure> for ReadError {
    fn from(failure: Failure) -> Self {
        Self::Atlas(failure)
    }
}

impl From<StoreError> for ReadError {
    fn from(error: StoreError) -> Self {
        Self::Storage(error)
    }
}

/// The start or the end of a read: its place in the order of reads, and the time at Atlas.
#[derive(Clone, Copy)]
struct Moment {
    tick: Tick,
    time: Time,
}

/// Reads one organization during one poll, or during one run of the fast lane.
pub struct Reader<S> {
    org: ScopeId,
    /// There is one client for each credential, in the order of the config.
    clients: Arc<[Arc<Client>]>,
    /// For each credential, the failure that every one of its requests would meet, if the discovery has found one.
    credential_failures: Vec<Option<Failure>>,
    database: Arc<Database<S>>,
    last_uses: Arc<LastUses>,
    ticker: Ticker,
    stalled_feeds: AtomicUsize,
}

impl<S: Storage> Reader<S> {
    pub fn new(
        org: ScopeId,
        clients: Arc<[Arc<Client>]>,
        credential_failures: Vec<Option<Failure>>,
        database: Arc<Database<S>>,
        last_uses: Arc<LastUses>,
        ticker: Ticker,
    ) -> Self {
        Self { org, clients, credential_failures, database, last_uses, ticker, stalled_feeds: AtomicUsize::new(0) }
    }

    /// Reads the requested listings of one scope, one after another. Failures at Atlas are part of the result.
    pub async fn read_scope(&self, slot: &mut Slot, request: Request) -> store::Result<ScopeResult> {
        let listings = self.database.listings(&self.org);
        let mut result = ScopeResult::new(request.target);
        for read in request.settled {
            result.add(read);
        }

        let mut has_any_stalled = false;
        for listing_request in request.listings {
            let start = self.moment(&listing_request);
            let kind = listing_request.kind;

            if kind.is_feed() {
                let read = self.read_feed(slot, &result.target.scope.id, listing_request).await;
                result.add(read);
            } else if has_any_stalled {
                let attempt = self.add_listing(slot, listing_request.clone(), &listings, &mut result);
                match timeout(TIMEOUT_AFTER_STALL, attempt).await {
                    Ok(added) => added?,
                    Err(_) => {
                        let span = self.span_since(start, &listing_request);
                        result.add_failure(listing_request, span, AtlasError::OutOfTime.failure(kind));
                    }
                }
            } else {
                self.add_listing(slot, listing_request, &listings, &mut result).await?;
            }

            has_any_stalled |= result.reads.get(&kind).is_some_and(has_stalled);
        }
        Ok(result)
    }

    /// Tries each credential until one can read the listing, and adds the read or its failure to `result`.
    async fn add_listing(
        &self,
        slot: &mut Slot,
        mut request: ListingRequest,
        listings: &Listings,
        result: &mut ScopeResult,
    ) -> store::Result<()> {
        let start = self.moment(&request);
        let mut failures = Vec::new();
        for (position, &credential) in request.readers.iter().enumerate() {
            // A read names first the credential that its outcome came from.
            let mut attempt = request.clone();
            attempt.readers.swap(0, position);

            match self.add_listing_with(credential, slot, attempt, start, listings, result).await {
                Ok(()) => return Ok(()),
                Err(ReadError::Atlas(failure)) => failures.push((position, failure)),
                Err(ReadError::Storage(error)) => return Err(error),
            }
        }

        // The listing counts as forbidden only if every credential was denied, so any other failure is preferred.
        if let Some((position, failure)) = failures.into_iter().min_by_key(|(_, failure)| failure.is_forbidden()) {
            request.readers.swap(0, position);
            let span = self.span_since(start, &request);
            result.add_failure(request, span, failure);
        }
        Ok(())
    }

    /// Reads a listing with one credential, and adds it to `result` if that succeeds.
    async fn add_listing_with(
        &self,
        credential: usize,
        slot: &mut Slot,
        mut request: ListingRequest,
        start: Moment,
        listings: &Listings,
        result: &mut ScopeResult,
    ) -> Result<(), ReadError> {
        let client = self.client(credential)?;

        if let Some(credential_kind) = request.kind.credential_listing() {
            let latest_listings = self.database.listings(&self.org);
            let state = latest_listings.get(&self.org, request.kind);
            request.due_lists.catch_up(state);
            let earlier_reads = state.map(|state| state.extra.access_lists.clone()).unwrap_or_default();
            // The copy would otherwise keep outdated states in memory for as long as the requests take.
            drop(latest_listings);

            let lists =
                access_lists::read(client, slot, &self.org, &request, credential_kind, &earlier_reads, start.tick)
                    .await?;
            self.last_uses.add(&self.org, lists.last_uses);
            let span = self.span_since(start, &request);
            result.add(Read::new(request.kind, request.readers, span, lists.outcome));
            return Ok(());
        }

        let mut listing = self.read_confirmed(client, slot, &result.target, &request, listings).await?;
        let mut unfiltered = None;
        if request.is_widening && !listing.entries.is_empty() {
            unfiltered = Some(client.listing(slot, request.kind, &result.target.scope.id, FilterUse::Never).await?);
        }

        self.last_uses.add(&self.org, std::mem::take(&mut listing.last_uses));
        let span = self.span_since(start, &request);
        result.add_listing(request, span, listing, unfiltered, listings);
        Ok(())
    }

    /// Reads a listing, and reads it again if the reply may have hidden a row. An entry counts as absent only if every
    /// read lacks it.
    async fn read_confirmed(
        &self,
        client: &Client,
        slot: &mut Slot,
        target: &Target,
        request: &ListingRequest,
        listings: &Listings,
    ) -> Result<Listing, ReadError> {
        let kind = request.kind;
        let scope = &target.scope.id;
        let mut listing = client.listing(slot, kind, scope, request.filter).await?;
        self.normalise(&mut listing, client);

        let state = listings.get(scope, kind).filter(|state| state.was_read);
        let is_unchanged = state.is_some_and(|state| state.digest == Some(listing.digest));
        let may_hide_a_change = entries::may_hide_rows(&listing) && !is_unchanged;
        if !may_hide_a_change && !looks_incomplete(&listing, target, request) {
            return Ok(listing);
        }

        let stored = match state {
            Some(_) => self.database.entries(&self.org, (scope.clone(), kind)).await?,
            None => None,
        };
        for _ in 0..MAX_REREADS {
            if !looks_incomplete(&listing, target, request) && !entries::needs_second_read(stored.as_deref(), &listing)
            {
                break;
            }

            let mut newer = client.listing(slot, kind, scope, request.filter).await?;
            let reads_agree = entries::unite(kind, listing.entries, &mut newer.entries);
            self.normalise(&mut newer, client);
            listing = newer;
            if reads_agree {
                break;
            }
        }
        Ok(listing)
    }

    fn normalise(&self, listing: &mut Listing, client: &Client) {
        // An invitation that Atlas still calls pending counts as expired only once both clocks say so.
        let earlier_time = client.now().min(self.database.local_time());
        entries::normalise(listing, earlier_time);
    }

    /// Tries each credential until one can read the feed.
    pub async fn read_feed(&self, slot: &mut Slot, scope: &ScopeId, mut request: ListingRequest) -> Read {
        let start = self.moment(&request);
        let mut attempts = Vec::new();
        for &credential in &request.readers {
            let feed = self.read_feed_with(credential, slot, scope, &request, start.time).await;
            let has_succeeded = feed.failure.is_none();
            attempts.push(feed);
            if has_succeeded {
                break;
            }
        }

        // A success is preferred to any failure, and any other failure is preferred to a denial.
        let (position, feed) = attempts
            .into_iter()
            .enumerate()
            .min_by_key(|(_, feed)| feed.failure.as_ref().map(Failure::is_forbidden))
            .unwrap_or_default();
        let span = self.span_since(start, &request);
        request.readers.rotate_left(position);

        let read = Read::new(request.kind, request.readers, span, ReadOutcome::Feed(feed));
        if has_stalled(&read) {
            self.stalled_feeds.fetch_add(1, Relaxed);
        }
        read
    }

    /// Reads a feed with one credential: first the backlog that an earlier read left, if any, then the newer entries.
    /// A read that fails part of the way keeps the entries that it got, and records the rest as a backlog.
    async fn read_feed_with(
        &self,
        credential: usize,
        slot: &mut Slot,
        scope: &ScopeId,
        request: &ListingRequest,
        began: Time,
    ) -> Feed {
        let FeedRange { since, backlog } = request.range;
        let client = if self.stalled_feeds.load(Relaxed) >= MAX_STALLED_FEEDS {
            Err(AtlasError::OutOfTime.failure(request.kind))
        } else {
            self.client(credential)
        };
        let client = match client {
            Ok(client) => client,
            Err(failure) => return Feed { entries: Vec::new(), since, failure: Some(failure), backlog },
        };

        let until = backlog.map(|backlog| backlog.until);
        let (mut feed, oldest_reached) = client.feed(slot, request.kind, scope, since, until).await;
        if feed.failure.is_some() {
            let resume = backlog.map_or(began, |backlog| backlog.resume);
            feed.backlog = match oldest_reached {
                Some(until) => Some(Backlog { since, until, resume }),
                None => backlog,
            };
            return feed;
        }
        let Some(backlog) = backlog else {
            return feed;
        };

        let since = FeedRange::from_cursor(backlog.resume, began).since;
        let (newer, oldest_reached) = client.feed(slot, request.kind, scope, since, None).await;
        feed.entries.splice(..0, newer.entries);
        feed.failure = newer.failure;
        feed.backlog = if feed.failure.is_some() {
            Some(Backlog { since, until: oldest_reached.unwrap_or(began), resume: began })
        } else {
            None
        };
        feed
    }

    /// Returns the client of a credential, or the failure that any request with it would meet.
    fn client(&self, credential: usize) -> Result<&Client, Failure> {
        match self.credential_failures.get(credential) {
            Some(Some(failure)) => Err(failure.clone()),
            Some(None) | None => Ok(&self.clients[credential]),
        }
    }

    /// Returns the present moment, by the clock of the request's first credential.
    fn moment(&self, request: &ListingRequest) -> Moment {
        let time = request.readers.first().map(|&credential| self.clients[credential].now()).unwrap_or_default();
        Moment { tick: self.ticker.tick(), time }
    }

    fn span_since(&self, start: Moment, request: &ListingRequest) -> Span {
        let end = self.moment(request);
        Span { from: start.tick, to: end.tick, began: start.time, ended: end.time }
    }
}

/// Whether a reply should be read again, whatever is stored.
fn looks_incomplete(listing: &Listing, target: &Target, request: &ListingRequest) -> bool {
    // The poll and the fast lane can both be reading a new project, each unaware of what the other has found.
    let doubts_empty_reply = target.created.is_some() || request.reason == ReadReason::SuspectedChange;
    entries::is_short(request.kind, listing) || (doubts_empty_reply && listing.entries.is_empty())
}

/// Whether a read failed slowly, other than by waiting out a rate limit.
fn has_stalled(read: &Read) -> bool {
    let Some(failure) = read.failure() else {
        return false;
    };
    let duration = read.span.ended - read.span.began;
    failure.cause == Cause::Unavailable && failure.status != Some(429) && duration > STALL_THRESHOLD
}
