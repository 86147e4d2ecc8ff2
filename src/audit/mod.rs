//! The driver: it runs the reads that `plan` asks for, hands them to `judge`, and commits. It decides nothing.

mod check;
mod fast_lane;
mod pass;
mod poll;
mod reader;
mod stats;
mod storage;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

pub use check::{Checked, Finding as CheckResult, check};
use futures_util::future::{BoxFuture, join_all};
pub use stats::Stats;
pub use storage::{Clock, Storage};
use tokio::sync::watch::Sender;

use crate::atlas::{AtlasError, Client};
use crate::config::{Config, Secrets};
use crate::model::{self, Known, Listings, Roster, ScopeId, Settings, Tick, Time, Transaction};
use crate::plan::FastLanePlan;
use crate::roster::RosterFile;
use crate::store::{Result, Store};
use crate::vitals::{Vitals, lock};

/// What outlives a reload.
#[derive(Clone)]
pub struct Services<L = Store> {
    pub store: L,
    pub vitals: Arc<Vitals>,
    /// Signalled after each commit that queued alerts.
    pub queued: Sender<()>,
    /// It dates the history. The demo sets it back, to live through some weeks in a moment.
    pub clock: Clock,
}

impl<L> Services<L> {
    pub fn new(store: L) -> Self {
        Self { store, vitals: Arc::default(), queued: Sender::new(()), clock: Arc::new(model::now) }
    }
}

/// From the last headcount that was believed: the roster as it is now, or why it cannot be used.
pub type ReadRoster =
    Box<dyn Fn(Option<usize>) -> BoxFuture<'static, std::result::Result<Arc<Roster>, String>> + Send + Sync>;

fn read_from(file: RosterFile) -> ReadRoster {
    let file = Arc::new(file);
    Box::new(move |last_headcount| {
        let file = file.clone();
        Box::pin(async move { file.believed(last_headcount).await })
    })
}

/// How to go about it.
pub struct Setup {
    pub settings: Settings,
    /// One for each of the settings' watches.
    pub clients: Vec<Arc<Client>>,
    /// Requests in flight: for a full poll, and for the fast lane.
    pub concurrency: (usize, usize),
    /// From the start and the end of a poll, until when it counts as fresh.
    pub fresh_until: Box<dyn Fn(Time, Time) -> Time + Send + Sync>,
    pub roster: Option<ReadRoster>,
}

pub struct Auditor<L = Store> {
    services: Services<L>,
    setup: Setup,
    /// What the storage holds. There is one writer, so it is loaded once.
    known: tokio::sync::OnceCell<Mutex<Known>>,
    /// StoredEntry from loading the facts of a transaction until it is committed, so that the two lanes take turns.
    judging: tokio::sync::Mutex<()>,
    ticks: AtomicU64,
    retries_gaps: AtomicBool,
    /// For each organization that a poll has planned.
    fast_lane_plans: Mutex<BTreeMap<ScopeId, FastLanePlan>>,
    /// What either lane has seen, by organization. A rule may rest on a read that the other one made.
    sign_ins: Mutex<BTreeMap<ScopeId, HashMap<String, Time>>>,
    /// As the last poll found it, if it could be believed.
    roster: Mutex<Option<Arc<Roster>>>,
}

impl Auditor {
    /// Takes over the sign-ins of `previous` whose credentials are unchanged. A daemon's fast lane gets a share of
    /// the requests.
    pub fn start(
        services: Services,
        config: &Config,
        secrets: &Secrets,
        previous: Option<&Self>,
        has_fast_lane: bool,
    ) -> std::result::Result<Arc<Self>, AtlasError> {
        let mut clients: Vec<Arc<Client>> = Vec::new();
        for login in &secrets.logins {
            let old = previous.iter().flat_map(|auditor| &auditor.setup.clients).find(|client| client.uses(login));
            let new = || Client::new(login, services.vitals.clone(), clients.iter().map(Arc::as_ref)).map(Arc::new);
            clients.push(old.cloned().map_or_else(new, Ok)?);
        }
        let reserved = if has_fast_lane { config.concurrency.div_ceil(4) } else { 0 };
        let (schedule, timezone) = (config.schedule.clone(), config.timezone);
        let setup = Setup {
            settings: config.settings(secrets),
            clients,
            concurrency: ((config.concurrency - reserved).max(1), reserved),
            fresh_until: Box::new(move |started, ended| schedule.stale_after(started, ended, timezone)),
            roster: config.roster.clone().map(RosterFile::watched).map(read_from),
        };
        Ok(Self::new(services, setup))
    }

    /// Revokes the tokens that `successor` has not taken over.
    pub async fn sign_out(&self, successor: Option<&Self>) {
        let is_kept = |client: &&Arc<Client>| {
            successor.is_some_and(|next| next.setup.clients.iter().any(|it| Arc::ptr_eq(it, client)))
        };
        join_all(self.setup.clients.iter().filter(|client| !is_kept(client)).map(|client| client.sign_out())).await;
    }
}

impl<L: Storage> Auditor<L> {
    pub fn new(services: Services<L>, setup: Setup) -> Arc<Self> {
        let (known, judging, ticks, retries_gaps, fast_lane_plans, sign_ins, roster) = Default::default();
        Arc::new(Self { services, setup, known, judging, ticks, retries_gaps, fast_lane_plans, sign_ins, roster })
    }

    /// Has the next poll ask again for what it was denied, without waiting for the usual hour.
    pub fn retry_gaps(&self) {
        self.retries_gaps.store(true, Relaxed);
    }

    fn tick(&self) -> Tick {
        Tick(self.ticks.fetch_add(1, Relaxed) + 1)
    }

    async fn known(&self) -> Result<Known> {
        let load = || async { self.services.store.known().await.map(Mutex::new) };
        Ok(lock(self.known.get_or_try_init(load).await?).clone())
    }

    fn listings(&self, org: &ScopeId) -> Listings {
        self.known.get().and_then(|known| lock(known).get(org).cloned()).unwrap_or_default()
    }

    /// A transaction without news is only remembered, unless `is_kept`, so that an idle fast lane writes nothing.
    async fn commit(&self, mut transaction: Transaction<'_>, is_kept: bool, stats: &Stats) -> Result<()> {
        if is_kept || transaction.has_news() {
            self.services.store.commit(&mut transaction, &self.services.clock).await?;
        }
        self.known.get().map(|known| lock(known).insert(transaction.org, transaction.listings));
        stats.steps.fetch_add(1, Relaxed);
        if !transaction.alerts.is_empty() {
            stats.raised(&transaction.alerts);
            self.services.queued.send_replace(());
        }
        Ok(())
    }
}
