//! Finds out which projects each credential sees.

use crate::model::{
    Effect, Failure, KnownOrgs, ListingKind, NoteKey, ScopeId, Span, Tick, Time, UnplacedResults, Watch,
};
use std::collections::BTreeSet;
use std::time::Duration;

use chrono::TimeDelta;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::auditor::Auditor;
use super::storage::Storage;
use crate::atlas::{AtlasError, Client, Slots};

use crate::plan::{Discoveries, Discovery, FeedRange, Plan};
use crate::store::Result;

/// An organization's name is not worth holding up a poll for.
const NAME_TIMEOUT: Duration = Duration::from_secs(3);
/// Nor is one credential, where others wait for it.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// A project can have left while the read that last showed it was under way.
const DEPARTURE_SLACK: TimeDelta = TimeDelta::seconds(8);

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
pub struct Discovered {
    pub plans: Vec<Plan>,
    pub outcomes: UnplacedResults,
    /// By credential: the failure that each of its requests would meet.
    pub dead_ends: Vec<Option<Failure>>,
    pub is_complete: bool,
}

impl<L: Storage> Auditor<L> {
    pub(super) async fn discover(&self, slots: &Slots) -> Result<Discovered> {
        let (settings, clients, storage) = (&self.setup.settings, &self.setup.clients, &self.services.store);
        let (from, started) = (self.tick(), Instant::now());
        let (mut all, loaded) = tokio::join!(self.list_projects(slots), self.known());
        // The fast lane may have committed meanwhile.
        let known = &loaded.and(self.known().await)?;
        let span = self.time_at_atlas(&all, known, from, started);

        let notes = &storage.notes(&Vec::from_iter(known.keys().cloned().map(NoteKey::LastDiscovery))).await?;
        let gone = &storage
            .gone(&Discoveries { settings, known, notes, gone: &BTreeSet::new(), all: &all, span }.strangers())
            .await?;
        let lookups = Discoveries { settings, known, notes, gone, all: &all, span }.lookups();
        let complete = async |(reader, discovery): (usize, &mut Discovery)| {
            let ids: Vec<ScopeId> =
                lookups.iter().filter(|(own, _)| *own == reader).map(|(_, id)| id.clone()).collect();
            let listed = discovery.found.len();
            look_up(&clients[reader], slots, ids, discovery).await;
            discovery.was_list_short = discovery.found.len() > listed;
        };
        join_all(all.iter_mut().enumerate().map(complete)).await;
        for ((reader, org), last_seen) in (Discoveries { settings, known, notes, gone, all: &all, span }).doubts() {
            all[reader].departed.extend(departures(&clients[reader], slots, &org, last_seen).await);
        }

        let discoveries = Discoveries { settings, known, notes, gone, all: &all, span };
        let plans = discoveries.plans();
        Ok(Discovered {
            outcomes: discoveries.outcomes(&plans),
            plans,
            dead_ends: all.iter().map(|discovery| discovery.dead_end().cloned()).collect(),
            is_complete: !all.iter().any(Discovery::is_incomplete),
        })
    }

    async fn list_projects(&self, slots: &Slots) -> Vec<Discovery> {
        let credentials = self.setup.clients.iter().zip(&self.setup.settings.watches);
        let patience = if credentials.len() > 1 { DISCOVERY_TIMEOUT } else { DISCOVERY_TIMEOUT * 20 };
        let too_slow = |_| Discovery {
            list_failure: Some(Failure { is_general: true, ..AtlasError::OutOfTime.failure(ListingKind::Discovery) }),
            ..Discovery::default()
        };
        let all = join_all(credentials.map(|(client, watch)| timeout(patience, discover(client, watch, slots)))).await;
        all.into_iter().map(|discovery| discovery.unwrap_or_else(too_slow)).collect()
    }

    /// The span of a discovery that ends now. Only its replies have shown what time it is at Atlas.
    fn time_at_atlas(&self, all: &[Discovery], known: &KnownOrgs, from: Tick, started: Instant) -> Span {
        for (client, watch) in self.setup.clients.iter().zip(&self.setup.settings.watches) {
            let orgs = known.iter().filter_map(|(org, listings)| listings.get(org, ListingKind::Organization));
            client.follows(orgs.filter(|it| it.credential == watch.name).filter_map(|it| it.last_read).max());
        }
        let (ours, working) = ((self.services.clock)(), all.iter().zip(&self.setup.clients).find(|(it, _)| it.works));
        let ended = working.map_or(ours, |(_, client)| client.now());
        let taken = TimeDelta::from_std(started.elapsed()).unwrap_or_default();
        Span { from, to: self.tick(), began: ended - taken, ended }
    }
}

/// The projects that the organization's feed shows to have been deleted or moved away since a time.
async fn departures(client: &Client, slots: &Slots, org: &ScopeId, last_seen: Time) -> Vec<ScopeId> {
    let since = FeedRange::from_cursor(last_seen, client.now()).since;
    let (feed, _) = client.feed(&mut slots.enter().await, ListingKind::OrgActivity, org, since, None).await;
    let departures =
        feed.entries.into_iter().filter(|it| it.kind == ListingKind::Project && it.effect == Effect::Removed);
    departures.filter(|entry| entry.at >= last_seen - DEPARTURE_SLACK).map(|entry| entry.scope).collect()
}
