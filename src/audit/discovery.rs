//! Finds out which organizations and projects each credential sees.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::database::Database;
use super::storage::Storage;
use super::ticker::Ticker;
use crate::atlas::{AtlasError, Client, Slots};
use crate::model::{
    Effect, Failure, KnownOrgs, ListingKind, Named, NoteKey, ScopeId, Span, Tick, Time, UnplacedResults, Watch,
};
use crate::plan::{Discoveries, Discovery, FeedRange, Plan};
use crate::settings::Settings;
use crate::store::Result;

/// An organization's name is not worth delaying a poll for.
const ORG_NAMES_TIMEOUT: Duration = Duration::from_secs(3);
/// With several credentials, a slow one must not delay the others for long.
const SHARED_DISCOVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// A single credential delays no other.
const SOLE_DISCOVERY_TIMEOUT: Duration = Duration::from_secs(600);
/// A project can have left while the read that last showed it was under way.
const DEPARTURE_MARGIN: TimeDelta = TimeDelta::seconds(8);

/// The combined result of the discoveries of all credentials.
pub struct Discovered {
    /// There is one plan for each organization.
    pub plans: Vec<Plan>,
    /// The outcomes that belong to no organization, such as that of listing a credential's projects.
    pub outcomes: UnplacedResults,
    /// For each credential, the failure that every one of its requests would meet, if there is one.
    pub credential_failures: Vec<Option<Failure>>,
    /// Whether the discovery of every credential succeeded.
    pub is_complete: bool,
}

/// Runs the discovery for all credentials.
pub struct Discoverer<S> {
    settings: Arc<Settings>,
    clients: Arc<[Arc<Client>]>,
    database: Arc<Database<S>>,
    ticker: Ticker,
}

impl<S: Storage> Discoverer<S> {
    pub fn new(
        settings: Arc<Settings>,
        clients: Arc<[Arc<Client>]>,
        database: Arc<Database<S>>,
        ticker: Ticker,
    ) -> Self {
        Self { settings, clients, database, ticker }
    }

    pub async fn discover_all(&self, slots: &Slots) -> Result<Discovered> {
        let first_tick = self.ticker.tick();
        let started = Instant::now();

        // The stored state is loaded while Atlas answers. It is then taken again from the cache, because the fast lane
        // may have committed in the meantime.
        let (mut discoveries, first_load) = tokio::join!(self.ask_each_credential(slots), self.database.known_orgs());
        let second_load = self.database.known_orgs().await;
        first_load?;
        let known = &second_load?;

        self.pass_on_last_poll_times(known);
        let span = self.span_until_now(&discoveries, first_tick, started);

        let settings = &*self.settings;
        let note_keys: Vec<NoteKey> = known.keys().cloned().map(NoteKey::LastDiscovery).collect();
        let notes = &self.database.notes(&note_keys).await?;
        let no_projects = BTreeSet::new();
        let base = Discoveries { settings, known, notes, gone: &no_projects, all: &[], span };

        let unknown_projects = Discoveries { all: &discoveries, ..base }.unknown_projects();
        let gone = self.database.gone_projects(&unknown_projects).await?;
        let base = Discoveries { gone: &gone, ..base };

        let unlisted = Discoveries { all: &discoveries, ..base }.lookups();
        self.look_up_unlisted(&unlisted, &mut discoveries, slots).await;

        // Atlas denies access to a project that was moved away as if a role were missing. Only the feed shows which.
        let denied = Discoveries { all: &discoveries, ..base }.doubts();
        for ((credential, org), last_seen) in denied {
            let departed = read_departures(&self.clients[credential], slots, &org, last_seen).await;
            discoveries[credential].departed.extend(departed);
        }

        let combined = Discoveries { all: &discoveries, ..base };
        let plans = combined.plans();
        Ok(Discovered {
            outcomes: combined.outcomes(&plans),
            plans,
            credential_failures: discoveries.iter().map(|discovery| discovery.general_failure().cloned()).collect(),
            is_complete: !discoveries.iter().any(Discovery::is_incomplete),
        })
    }

    fn credentials(&self) -> impl Iterator<Item = (&Arc<Client>, &Watch)> {
        self.clients.iter().zip(&self.settings.watches)
    }

    async fn ask_each_credential(&self, slots: &Slots) -> Vec<Discovery> {
        let limit = if self.clients.len() > 1 { SHARED_DISCOVERY_TIMEOUT } else { SOLE_DISCOVERY_TIMEOUT };
        let mut attempts = Vec::new();
        for (client, watch) in self.credentials() {
            attempts.push(timeout(limit, discover(client, watch, slots)));
        }

        let results = join_all(attempts).await;
        results.into_iter().map(|result| result.unwrap_or_else(|_| timed_out_discovery())).collect()
    }

    /// Gives each client the time of its last poll, against which it checks the `Date` header of a reply.
    fn pass_on_last_poll_times(&self, known: &KnownOrgs) {
        for (client, watch) in self.credentials() {
            let last_poll = known
                .iter()
                .filter_map(|(org, listings)| listings.get(org, ListingKind::Organization))
                .filter(|state| state.credential == watch.name)
                .filter_map(|state| state.last_read)
                .max();
            client.follows(last_poll);
        }
    }

    /// Returns the span of a discovery that ends now. Its start is calculated backwards, because the time at Atlas is
    /// known only once Atlas has replied.
    fn span_until_now(&self, discoveries: &[Discovery], first_tick: Tick, started: Instant) -> Span {
        let ended = match discoveries.iter().position(|discovery| discovery.works) {
            Some(credential) => self.clients[credential].now(),
            None => self.database.local_time(),
        };
        let elapsed = TimeDelta::from_std(started.elapsed()).unwrap_or_default();
        Span { from: first_tick, to: self.ticker.tick(), began: ended - elapsed, ended }
    }

    /// Asks by id for the watched projects that no list showed. Each comes with the credential that should ask.
    async fn look_up_unlisted(&self, unlisted: &[(usize, ScopeId)], discoveries: &mut [Discovery], slots: &Slots) {
        let mut lookups = Vec::new();
        for (credential, discovery) in discoveries.iter_mut().enumerate() {
            let client = &self.clients[credential];
            let ids: Vec<ScopeId> =
                unlisted.iter().filter(|(asker, _)| *asker == credential).map(|(_, id)| id.clone()).collect();
            lookups.push(async move {
                let listed = discovery.found.len();
                look_up_projects(client, slots, ids, discovery).await;
                discovery.was_list_short = discovery.found.len() > listed;
            });
        }
        join_all(lookups).await;
    }
}

fn timed_out_discovery() -> Discovery {
    let failure = Failure { is_general: true, ..AtlasError::OutOfTime.failure(ListingKind::Discovery) };
    Discovery { list_failure: Some(failure), ..Discovery::default() }
}

/// Asks for one credential's organizations, and for the projects that it can list or that the config names.
pub async fn discover(client: &Client, watch: &Watch, slots: &Slots) -> Discovery {
    let (mut discovery, orgs) = tokio::join!(find_projects(client, watch, slots), list_organizations(client, slots));
    if let Some(orgs) = orgs {
        discovery.orgs = orgs;
        discovery.works = true;
    }
    discovery
}

async fn find_projects(client: &Client, watch: &Watch, slots: &Slots) -> Discovery {
    let mut discovery = Discovery::default();
    if watch.needs_list() {
        let mut slot = slots.enter().await;
        match client.projects(&mut slot).await {
            Ok(projects) => {
                discovery.found = projects.into_iter().map(|project| (project.named.id.clone(), project)).collect();
                discovery.works = true;
            }
            Err(failure) => discovery.list_failure = Some(failure),
        }
    }

    let unlisted: Vec<ScopeId> = watch.project_ids().filter(|id| !discovery.found.contains_key(id)).collect();
    look_up_projects(client, slots, unlisted, &mut discovery).await;
    discovery
}

/// Returns `None` if the request fails or is slow.
async fn list_organizations(client: &Client, slots: &Slots) -> Option<Vec<Named>> {
    let mut slot = slots.enter().await;
    let reply = timeout(ORG_NAMES_TIMEOUT, client.organizations(&mut slot)).await.ok()?;
    reply.ok()
}

/// Asks for projects by id, and adds the replies to `discovery`.
async fn look_up_projects(client: &Client, slots: &Slots, ids: Vec<ScopeId>, discovery: &mut Discovery) {
    let requests = ids.into_iter().map(|id| async move {
        let mut slot = slots.enter().await;
        let reply = client.project(&mut slot, &id).await;
        (id, reply)
    });

    for (id, reply) in join_all(requests).await {
        match reply {
            Ok(project) => {
                discovery.found.insert(id, project);
                discovery.works = true;
            }
            Err(failure) => {
                discovery.lookup_failures.insert(id, failure);
            }
        }
    }
}

/// Returns the projects that the organization's feed shows to have been deleted or moved away since `last_seen`.
async fn read_departures(client: &Client, slots: &Slots, org: &ScopeId, last_seen: Time) -> Vec<ScopeId> {
    let since = FeedRange::from_cursor(last_seen, client.now()).since;
    let mut slot = slots.enter().await;
    let (feed, _) = client.feed(&mut slot, ListingKind::OrgActivity, org, since, None).await;

    feed.entries
        .into_iter()
        .filter(|entry| entry.kind == ListingKind::Project && entry.effect == Effect::Removed)
        .filter(|entry| entry.at >= last_seen - DEPARTURE_MARGIN)
        .map(|entry| entry.scope)
        .collect()
}
