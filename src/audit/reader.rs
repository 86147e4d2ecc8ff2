//! Carries out discoveries and requests.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use chrono::TimeDelta;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{Auditor, Storage};
use crate::atlas::{AtlasError, Client, Slot, Slots};
use crate::judge::{ScopeResult, compare};
use crate::model::{
    Backlog, Cause, Effect, Failure, Feed, FilterUse, Kind, Listing, ListingId, Listings, Outcome, Read, ScopeId, Span,
    Time, Watch,
};
use crate::plan::{Discoveries, Discovery, FeedRange, LastDiscovery, ListingRequest, Plan, Request};
use crate::store::Result;
use crate::vitals::lock;

/// An organization's name is not worth holding up a poll for.
const NAME_TIMEOUT: Duration = Duration::from_secs(3);
/// Nor is one credential, where others wait for it.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// After so many have failed slowly, the remaining feeds wait for the next poll. Their cursors stay.
const MOST_SLOW_FEEDS: usize = 8;
const SLOW: TimeDelta = TimeDelta::seconds(8);

/// Asks for a credential's organizations, and for the projects that it can list or that the config names.
pub async fn discover(client: &Client, watch: &Watch, slots: &Slots) -> Discovery {
    let projects = async {
        let mut discovery = Discovery::default();
        match if watch.needs_list() { Some(client.projects(&mut slots.enter().await).await) } else { None } {
            Some(Ok(all)) => {
                (discovery.found, discovery.works) =
                    (all.into_iter().map(|it| (it.named.id.clone(), it)).collect(), true)
            }
            other => discovery.list_failure = other.and_then(std::result::Result::err),
        }
        let named: Vec<ScopeId> = watch.project_ids().filter(|id| !discovery.found.contains_key(id)).collect();
        look_up(client, slots, named, &mut discovery).await;
        discovery
    };
    let names = async {
        let mut slot = slots.enter().await;
        timeout(NAME_TIMEOUT, client.organizations(&mut slot)).await
    };
    let (mut discovery, names) = tokio::join!(projects, names);
    if let Ok(Ok(orgs)) = names {
        (discovery.orgs, discovery.works) = (orgs, true);
    }
    discovery
}

async fn look_up(client: &Client, slots: &Slots, ids: Vec<ScopeId>, discovery: &mut Discovery) {
    let ask = |id: ScopeId| async move { (client.project(&mut slots.enter().await, &id).await, id) };
    for (answer, id) in join_all(ids.into_iter().map(ask)).await {
        discovery.works |= answer.is_ok();
        match answer {
            Ok(project) => drop(discovery.found.insert(id, project)),
            Err(failure) => drop(discovery.unfound.insert(id, failure)),
        }
    }
}

/// What the discoveries of all credentials come to.
#[derive(Default)]
pub struct Discovered {
    pub plans: Vec<Plan>,
    /// For what belongs to no organization: the credential's name, and how it went.
    pub outcomes: BTreeMap<ListingId, (String, Option<Failure>)>,
    /// By credential.
    pub dead_ends: Vec<Option<Failure>>,
    pub is_complete: bool,
}

impl<L: Storage> Auditor<L> {
    pub(super) async fn discover(&self, slots: &Slots) -> Result<Discovered> {
        let (settings, clients, from) = (&self.setup.settings, &self.setup.clients, self.tick());
        let started = (self.services.clock)();
        let patience = if clients.len() > 1 { DISCOVERY_TIMEOUT } else { DISCOVERY_TIMEOUT * 20 };
        let too_slow = |_| Discovery {
            list_failure: Some(Failure { is_general: true, ..AtlasError::OutOfTime.failure(Kind::Discovery) }),
            ..Discovery::default()
        };
        let discoveries = clients
            .iter()
            .zip(&settings.watches)
            .map(|(client, watch)| timeout(patience, discover(client, watch, slots)));
        let (discoveries, loaded) = tokio::join!(join_all(discoveries), self.known());
        let mut all: Vec<Discovery> =
            discoveries.into_iter().map(|discovery| discovery.unwrap_or_else(too_slow)).collect();

        for (client, watch) in clients.iter().zip(&settings.watches) {
            let known = self.known().await?;
            let own = known.iter().filter_map(|(org, listings)| listings.get(org, Kind::Organization));
            client.follows(own.filter(|it| it.credential == watch.name).filter_map(|it| it.last_read).max());
        }
        // Only now is it known how far Atlas's clock is off ours.
        let ended = all
            .iter()
            .zip(clients)
            .find(|(it, _)| it.works)
            .map_or_else(|| (self.services.clock)(), |(_, client)| client.now());
        let span = Span { from, to: self.tick(), began: ended - ((self.services.clock)() - started), ended };
        let known = &loaded.and(self.known().await)?;
        let notes = &self.services.store.notes(&known.keys().map(LastDiscovery::key).collect::<Vec<_>>()).await?;
        let lookups = Discoveries { settings, known, notes, all: &all, span }.lookups();
        let ids = |reader: usize| lookups.iter().filter(|(own, _)| *own == reader).map(|(_, id)| id.clone()).collect();
        join_all(
            all.iter_mut()
                .enumerate()
                .map(|(reader, discovery)| look_up(&clients[reader], slots, ids(reader), discovery)),
        )
        .await;
        for ((reader, org), last_seen) in (Discoveries { settings, known, notes, all: &all, span }).doubts() {
            let since = FeedRange::from_cursor(last_seen, ended).since;
            let (feed, _) = clients[reader].feed(&mut slots.enter().await, Kind::OrgActivity, &org, since, None).await;
            let departures =
                feed.entries.into_iter().filter(|it| it.kind == Kind::Project && it.effect == Effect::Removed);
            all[reader].departed.extend(departures.filter(|it| it.at >= last_seen - SLOW).map(|entry| entry.scope));
        }

        let discoveries = Discoveries { settings, known, notes, all: &all, span };
        let plans = discoveries.plans();
        let named = |(place, (reader, failure)): (ListingId, (usize, _))| {
            (place, (settings.watches[reader].name.clone(), failure))
        };
        let outcomes = discoveries.outcomes(&plans).into_iter().map(named).collect();
        let dead_ends = all.iter().map(|discovery| discovery.dead_end().cloned()).collect();
        Ok(Discovered { plans, outcomes, dead_ends, is_complete: !all.iter().any(Discovery::is_incomplete) })
    }
}

/// Reads within one organization.
pub struct Reader<L> {
    pub auditor: Arc<Auditor<L>>,
    pub org: ScopeId,
    pub dead_ends: Vec<Option<Failure>>,
    pub slow_feeds: AtomicUsize,
}

impl<L: Storage> Reader<L> {
    pub async fn run(&self, slot: &mut Slot, request: Request) -> Result<ScopeResult> {
        let (scope, listings) = (request.target.scope.id.clone(), self.auditor.listings(&self.org));
        let mut result = ScopeResult { target: request.target, ..ScopeResult::default() };
        request.settled.into_iter().for_each(|reading| result.add(reading));
        for mut ask in request.asks {
            if ask.kind.is_feed() {
                result.add(self.feed(slot, &scope, ask).await);
                continue;
            }
            let (start, mut failures) = (self.start(&ask), Vec::new());
            for turn in 0..ask.readers.len() {
                match self.listing(slot, &scope, &ask, ask.readers[turn], &listings).await? {
                    Err(failure) => failures.push(failure),
                    Ok((mut listing, narrow)) => {
                        self.note_sign_ins(std::mem::take(&mut listing.sign_ins));
                        ask.readers.swap(0, turn);
                        result.add_listing(ask.clone(), self.end(start, &ask), listing, narrow, &listings);
                        failures.clear();
                        break;
                    }
                }
            }
            // It is out of reach only if every credential was denied.
            if let Some((turn, failure)) =
                failures.into_iter().enumerate().min_by_key(|(_, failure)| failure.is_forbidden())
            {
                ask.readers.swap(0, turn);
                result.add_failure(ask.clone(), self.end(start, &ask), failure);
            }
        }
        Ok(result)
    }

    fn note_sign_ins(&self, seen: Vec<(String, Time)>) {
        let mut all = lock(&self.auditor.sign_ins);
        let known = all.entry(self.org.clone()).or_default();
        for (id, at) in seen {
            known.entry(id).and_modify(|last| *last = at.max(*last)).or_insert(at);
        }
    }

    pub fn sign_ins(&self) -> HashMap<String, Time> {
        lock(&self.auditor.sign_ins).get(&self.org).cloned().unwrap_or_default()
    }

    fn client(&self, reader: usize) -> std::result::Result<&Client, Failure> {
        self.dead_ends.get(reader).cloned().flatten().map_or(Ok(&self.auditor.setup.clients[reader]), Err)
    }

    fn start(&self, ask: &ListingRequest) -> Span {
        let began = ask.readers.first().map(|reader| self.auditor.setup.clients[*reader].now()).unwrap_or_default();
        Span { from: self.auditor.tick(), began, ..Span::default() }
    }

    fn end(&self, start: Span, ask: &ListingRequest) -> Span {
        let Span { from: to, began: ended, .. } = self.start(ask);
        Span { to, ended, ..start }
    }

    /// The listing, read again where one read may have hidden a row, and the narrow one if it is asked for.
    async fn listing(
        &self,
        slot: &mut Slot,
        scope: &ScopeId,
        ask: &ListingRequest,
        reader: usize,
        listings: &Listings,
    ) -> Result<std::result::Result<(Listing, Option<Listing>), Failure>> {
        macro_rules! or_fail {
            ($result:expr) => {
                match $result {
                    Ok(value) => value,
                    Err(failure) => return Ok(Err(failure)),
                }
            };
        }
        let (client, kind) = (or_fail!(self.client(reader)), ask.kind);
        let accepts_filter = listings.get(scope, kind).is_some_and(|state| state.extra.accepts_filter);
        let filter = if accepts_filter { FilterUse::Always } else { FilterUse::IfAccepted };
        let mut listing = or_fail!(client.listing(slot, kind, scope, filter).await);
        compare::settle(&mut listing, client.now().min((self.auditor.services.clock)()));
        let state = listings.get(scope, kind).filter(|state| state.was_read);
        if compare::may_hide_rows(&listing) && state.is_none_or(|state| state.digest != Some(listing.digest)) {
            let places = Vec::from_iter(state.map(|_| (scope.clone(), kind)));
            let stored = self.auditor.services.store.entries(&self.org, &places, None).await?.into_values().next();
            for _ in 0..2 {
                if !compare::needs_second_look(stored.as_deref(), &listing) {
                    break;
                }
                let earlier =
                    std::mem::replace(&mut listing, or_fail!(client.listing(slot, kind, scope, filter).await));
                let do_agree = compare::unite(kind, earlier.entries, &mut listing.entries);
                compare::settle(&mut listing, client.now().min((self.auditor.services.clock)()));
                if do_agree {
                    break;
                }
            }
        }
        let is_widening = ask.is_widening && !listing.entries.is_empty();
        let narrow =
            if is_widening { Some(or_fail!(client.listing(slot, kind, scope, FilterUse::Never).await)) } else { None };
        Ok(Ok((listing, narrow)))
    }

    pub async fn feed(&self, slot: &mut Slot, scope: &ScopeId, mut ask: ListingRequest) -> Read {
        let (start, mut tries) = (self.start(&ask), Vec::new());
        for reader in ask.readers.clone() {
            tries.push(self.feed_as(slot, scope, &ask, reader, start).await);
            if tries.last().is_some_and(|feed: &Feed| feed.failure.is_none()) {
                break;
            }
        }
        let worth = |(_, feed): &(usize, Feed)| feed.failure.as_ref().map(Failure::is_forbidden);
        let (turn, feed) = tries.into_iter().enumerate().min_by_key(worth).unwrap_or_default();
        let span = self.end(start, &ask);
        let is_slow =
            feed.failure.as_ref().is_some_and(|it| it.cause == Cause::Unavailable) && span.ended - span.began > SLOW;
        self.slow_feeds.fetch_add(usize::from(is_slow), Relaxed);
        ask.readers.rotate_left(turn);
        Read::new(ask.kind, ask.readers, span, Outcome::Fed(feed))
    }

    /// A read that fails part of the way keeps what it got, and notes where to go on.
    async fn feed_as(
        &self,
        slot: &mut Slot,
        scope: &ScopeId,
        ask: &ListingRequest,
        reader: usize,
        start: Span,
    ) -> Feed {
        let FeedRange { since, backlog } = ask.range;
        let out_of_time =
            (self.slow_feeds.load(Relaxed) >= MOST_SLOW_FEEDS).then(|| AtlasError::OutOfTime.failure(ask.kind));
        let client = match out_of_time.map_or(self.client(reader), Err) {
            Ok(client) => client,
            Err(failure) => return Feed { entries: Vec::new(), since, failure: Some(failure), backlog },
        };
        let (mut feed, reached) = client.feed(slot, ask.kind, scope, since, backlog.map(|it| it.until)).await;
        let resume = backlog.map_or(start.began, |backlog| backlog.resume);
        if feed.failure.is_some() {
            feed.backlog = reached.map(|until| Backlog { since, until, resume }).or(backlog);
        } else if backlog.is_some() {
            let since = FeedRange::from_cursor(resume, start.began).since;
            let (newer, reached) = client.feed(slot, ask.kind, scope, since, None).await;
            let rest = Backlog { since, until: reached.unwrap_or(start.began), resume: start.began };
            feed.entries.splice(..0, newer.entries);
            (feed.backlog, feed.failure) = (newer.failure.as_ref().map(|_| rest), newer.failure);
        }
        feed
    }
}
