//! One poll, start to finish: discover, read, compare, commit.

mod actors;
mod check;
mod closing;
mod discover;
mod feeds;
mod read;
mod record;
mod round;
mod tally;
mod watch;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use check::{Checked, Finding as CheckResult, check};
use chrono::TimeDelta;
use futures_util::future::join_all;
pub use tally::Tally;
use tokio::sync::watch::Sender;

use crate::atlas::{AtlasError, Client, Lanes};
use crate::config::{Config, Endpoint, Organization, Secrets};
use crate::model::{self, Event, ScopeId, Time};
use crate::store::{Commit, ListingState, Result, Store};
use crate::vitals::Vitals;

const LONGEST_POLL: Duration = Duration::from_secs(600);

/// What outlives a reload.
#[derive(Clone)]
pub struct Services {
    pub store: Store,
    pub vitals: Arc<Vitals>,
    /// Signalled after each commit that queued alerts.
    pub queued: Sender<()>,
    /// Added to the clock. The demo uses it to live through some weeks in a moment.
    pub clock_offset: TimeDelta,
}

impl Services {
    pub fn new(store: Store) -> Self {
        Self { store, vitals: Arc::default(), queued: Sender::new(()), clock_offset: TimeDelta::zero() }
    }
}

pub struct Auditor {
    shared: Arc<Shared>,
    watchers: Vec<Arc<Watcher>>,
}

struct Shared {
    services: Services,
    config: Config,
    endpoints: Vec<Endpoint>,
}

/// One credential at work.
struct Watcher {
    org: Organization,
    client: Arc<Client>,
    retry_gaps: AtomicBool,
    /// What the fast lane last saw of each organization.
    seen: Mutex<HashMap<ScopeId, watch::Seen>>,
}

impl Auditor {
    /// Takes over the sign-ins of `previous` whose credentials are unchanged.
    pub fn new(
        services: Services,
        config: &Config,
        secrets: &Secrets,
        previous: Option<&Self>,
    ) -> std::result::Result<Self, AtlasError> {
        let mut watchers: Vec<Arc<Watcher>> = Vec::new();
        for (org, credential) in config.organizations.iter().zip(&secrets.credentials) {
            let mut old = previous.iter().flat_map(|auditor| &auditor.watchers).map(|watcher| &watcher.client);
            let client = match old.find(|client| client.credential == *credential && client.base_url == org.base_url) {
                Some(client) => client.clone(),
                None => Arc::new(Client::new(
                    &org.base_url,
                    credential,
                    services.vitals.clone(),
                    watchers.iter().map(|watcher| &*watcher.client),
                )?),
            };
            watchers.push(Arc::new(Watcher {
                org: org.clone(),
                client,
                retry_gaps: false.into(),
                seen: Mutex::default(),
            }));
        }
        Ok(Self {
            shared: Arc::new(Shared { services, config: config.clone(), endpoints: secrets.endpoints.clone() }),
            watchers,
        })
    }

    /// Has the next poll ask again for what it was denied, without waiting for the usual hour.
    pub fn retry_gaps(&self) {
        self.watchers.iter().for_each(|watcher| watcher.retry_gaps.store(true, Relaxed));
    }

    /// A full poll. What Atlas would not give goes into `tally`; only a failing database is an error.
    pub async fn poll(&self, tally: &Arc<Tally>) -> Result<()> {
        let started = self.shared.now();
        let lanes = Lanes::new(self.shared.config.concurrency, LONGEST_POLL);
        let rounds = self.watchers.iter().map(|watcher| round::Round::new(&self.shared, watcher, &lanes, tally).full());
        let discoveries = join_all(rounds).await.into_iter().collect::<Result<Vec<_>>>()?;
        closing::close_poll(&self.shared, discoveries, started, tally).await
    }

    /// One turn of the fast lane.
    pub async fn watch(&self, tally: &Arc<Tally>) -> Result<()> {
        let lanes = Lanes::new(self.shared.config.concurrency, watch::PATIENCE);
        let rounds =
            self.watchers.iter().map(|watcher| round::Round::new(&self.shared, watcher, &lanes, tally).watch());
        join_all(rounds).await.into_iter().collect()
    }

    /// Revokes the tokens that `successor` has not taken over.
    pub async fn sign_out(&self, successor: Option<&Self>) {
        let kept = |client: &Arc<Client>| {
            successor.is_some_and(|next| next.watchers.iter().any(|w| Arc::ptr_eq(&w.client, client)))
        };
        join_all(
            self.watchers.iter().filter(|watcher| !kept(&watcher.client)).map(|watcher| watcher.client.sign_out()),
        )
        .await;
    }
}

impl Shared {
    fn now(&self) -> Time {
        model::now() + self.services.clock_offset
    }

    async fn begin(&self) -> Result<Commit> {
        self.services.store.begin(|| self.now()).await
    }

    /// Whether another configured credential reads this listing. Two may see one project, and only one may speak for it.
    fn belongs_to_another(&self, state: &ListingState, me: &Organization) -> bool {
        state.credential != me.name
            && state.coverage.counts()
            && self.config.organizations.iter().any(|org| org.name == state.credential)
    }

    /// Records `events` and their deliveries in `commit`, and ends it.
    async fn finish(
        &self,
        mut commit: Commit,
        mut events: Vec<Event>,
        poll: Option<crate::store::PollRecord>,
        tally: &Tally,
    ) -> Result<()> {
        for event in &mut events {
            event.timestamp = commit.at;
            let webhooks = self.endpoints.iter().filter(|endpoint| endpoint.wants(event));
            commit.raise(event, webhooks.map(|endpoint| endpoint.name.as_str()))?;
        }
        commit.finish(poll).await?;
        self.services.vitals.step();
        if !events.is_empty() {
            tally.raised(&events);
            self.services.queued.send_replace(());
        }
        Ok(())
    }
}

/// Adds the address of the event's project, or else its organization, in the Atlas console.
fn link(mut event: Event, org: &Organization) -> Event {
    let project = event.data.project.as_ref().map(|project| format!("v2/{}#/access", project.id));
    let page =
        project.or_else(|| event.data.organization.as_ref().map(|org| format!("v2#/org/{}/access/users", org.id)));
    event.data.link = page.map(|page| format!("{}{page}", org.base_url));
    event
}
