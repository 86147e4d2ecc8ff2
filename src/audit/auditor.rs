//! What a poll and the fast lane share.

use crate::model::{
    self, EventType, InputFile, KnownOrgs, Listings, NoteKey, Notes, Roster, ScopeId, Tick, Time, Transaction,
    Unplaced, UnplacedResults,
};
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch::Sender;

use super::inputs::{self, InputFiles};
use super::stats::Stats;
use super::storage::{Clock, Storage};
use crate::atlas::{AtlasError, Client, Slots};
use crate::config::{Config, Secrets};

use crate::plan::FastLanePlan;
use crate::rules::States;
use crate::settings::Settings;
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

/// How to go about it.
pub struct Setup {
    pub settings: Settings,
    /// One for each of the settings' watches.
    pub clients: Vec<Arc<Client>>,
    /// Requests in flight: for a full poll, and for the fast lane.
    pub concurrency: (usize, usize),
    /// From the start and the end of a poll, until when it counts as fresh.
    pub fresh_until: Box<dyn Fn(Time, Time) -> Time + Send + Sync>,
    pub roster: Option<InputFiles<Roster>>,
    pub states: Option<InputFiles<dyn States>>,
}

impl Setup {
    pub fn new(
        config: &Config,
        secrets: &Secrets,
        vitals: &Arc<Vitals>,
        previous: Option<&Self>,
        has_fast_lane: bool,
    ) -> std::result::Result<Self, AtlasError> {
        let mut clients: Vec<Arc<Client>> = Vec::new();
        for login in &secrets.logins {
            let old = previous.iter().flat_map(|setup| &setup.clients).find(|client| client.uses(login));
            let new = || Client::new(login, vitals.clone(), clients.iter().map(Arc::as_ref)).map(Arc::new);
            clients.push(old.cloned().map_or_else(new, Ok)?);
        }
        let reserved = if has_fast_lane { config.concurrency.div_ceil(4) } else { 0 };
        let (schedule, timezone) = (config.schedule.clone(), config.timezone);
        Ok(Self {
            settings: config.settings(secrets),
            clients,
            concurrency: ((config.concurrency - reserved).max(1), reserved),
            fresh_until: Box::new(move |started, ended| schedule.stale_after(started, ended, timezone)),
            roster: inputs::roster(config),
            states: inputs::states(config),
        })
    }
}

pub struct Auditor<L = Store> {
    pub(super) services: Services<L>,
    pub(super) setup: Setup,
    /// What the storage holds. There is one writer, so it is loaded once.
    known: tokio::sync::OnceCell<Mutex<KnownOrgs>>,
    /// Held from loading what a batch is judged by until it is committed, so that the poll and the fast lane take turns.
    pub(super) judging: tokio::sync::Mutex<()>,
    ticks: AtomicU64,
    /// The full poll's share of the requests.
    pub(super) slots: Slots,
    pub(super) retries_gaps: AtomicBool,
    /// For each organization that a poll has planned.
    pub(super) fast_lane_plans: Mutex<BTreeMap<ScopeId, FastLanePlan>>,
    /// By organization, with when a read last showed it. A rule may rest on a read of either the poll or the fast lane.
    last_used: Mutex<BTreeMap<ScopeId, LastUsed>>,
    /// By organization: `Evaluation::unknown_people`.
    pub(super) unknown_people: Mutex<BTreeMap<ScopeId, BTreeMap<String, String>>>,
}

type LastUsed = HashMap<String, (Time, Tick)>;

impl<L: Storage> Auditor<L> {
    /// Takes over the sign-ins of `previous` whose credentials are unchanged. A daemon's fast lane gets a share of
    /// the requests.
    pub fn start(
        services: Services<L>,
        config: &Config,
        secrets: &Secrets,
        previous: Option<&Self>,
        has_fast_lane: bool,
    ) -> std::result::Result<Arc<Self>, AtlasError> {
        let setup = Setup::new(config, secrets, &services.vitals, previous.map(|it| &it.setup), has_fast_lane)?;
        Ok(Self::new(services, setup))
    }

    /// Revokes the tokens that `successor` has not taken over.
    pub async fn sign_out(&self, successor: Option<&Self>) {
        let is_kept = |client: &&Arc<Client>| {
            successor.is_some_and(|next| next.setup.clients.iter().any(|it| Arc::ptr_eq(it, client)))
        };
        join_all(self.setup.clients.iter().filter(|client| !is_kept(client)).map(|client| client.sign_out())).await;
    }

    pub fn new(services: Services<L>, setup: Setup) -> Arc<Self> {
        let (known, judging, ticks, retries_gaps, fast_lane_plans, last_used, unknown_people) = Default::default();
        let slots = Slots::new(setup.concurrency.0, Duration::ZERO);
        Arc::new(Self {
            services,
            setup,
            slots,
            known,
            judging,
            ticks,
            retries_gaps,
            fast_lane_plans,
            last_used,
            unknown_people,
        })
    }

    /// Has the next poll ask again for what it was denied, without waiting for the usual hour.
    pub fn retry_gaps(&self) {
        self.retries_gaps.store(true, Relaxed);
    }

    pub(super) fn tick(&self) -> Tick {
        Tick(self.ticks.fetch_add(1, Relaxed) + 1)
    }

    pub(super) async fn known(&self) -> Result<KnownOrgs> {
        let load = || async { self.services.store.known().await.map(Mutex::new) };
        Ok(lock(self.known.get_or_try_init(load).await?).clone())
    }

    pub(super) fn listings(&self, org: &ScopeId) -> Listings {
        self.known.get().and_then(|known| lock(known).get(org).cloned()).unwrap_or_default()
    }

    pub(super) fn note_uses(&self, org: &ScopeId, uses: Vec<(String, Time)>) {
        let (mut all, seen) = (lock(&self.last_used), self.tick());
        let known = all.entry(org.clone()).or_default();
        for (id, at) in uses {
            known.entry(id).and_modify(|last| *last = (at.max(last.0), seen)).or_insert((at, seen));
        }
    }

    pub(super) fn last_used(&self, org: &ScopeId) -> HashMap<String, Time> {
        lock(&self.last_used).get(org).into_iter().flatten().map(|(id, (at, _))| (id.clone(), *at)).collect()
    }

    /// Drops from memory what a poll that began at a tick no longer met, so that memory follows what exists.
    pub(super) fn forget(&self, poll_began: Tick, was_all_read: bool) {
        self.known.get().iter().for_each(|known| lock(known).values_mut().for_each(|it| it.forget_gone(poll_began)));
        if was_all_read {
            lock(&self.last_used).values_mut().for_each(|uses| uses.retain(|_, (_, seen)| *seen > poll_began));
        }
    }

    async fn read_input<T: ?Sized>(
        &self,
        files: &InputFiles<T>,
        note: NoteKey,
    ) -> Result<std::result::Result<Arc<T>, String>> {
        let note = self.services.store.notes(&[note]).await?.into_values().next();
        Ok((files.read)(note).await)
    }

    /// At the start of a poll. Gives how that went, and the notes to keep of it.
    pub(super) async fn read_inputs(&self) -> Result<(UnplacedResults, Notes)> {
        let (mut outcomes, mut notes) = (UnplacedResults::new(), Notes::new());
        if let Some(file) = &self.setup.roster {
            let read = self.read_input(file, NoteKey::RosterHeadcount).await?;
            notes.extend(read.iter().map(|roster| (NoteKey::RosterHeadcount, roster.headcount.to_string())));
            file.keep(read.clone().ok(), self.tick(), Arc::eq);
            outcomes.insert(Unplaced::Input(InputFile::Roster), InputFile::Roster.result(read.err()));
        }
        if let Some(files) = &self.setup.states {
            let read = self.read_input(files, NoteKey::StateFiles).await?;
            notes
                .extend(read.iter().map(|states| (NoteKey::StateFiles, serde_json::json!(states.files()).to_string())));
            files.keep(read.clone().ok(), self.tick(), Arc::ptr_eq);
            outcomes.insert(Unplaced::Input(InputFile::Terraform), InputFile::Terraform.result(read.err()));
        }
        Ok((outcomes, notes))
    }

    /// Read again, since someone who has just got access may just have been hired.
    pub(super) async fn usable_roster(&self) -> Result<Option<(Arc<Roster>, Tick)>> {
        let Some(file) = self.setup.roster.as_ref().filter(|file| file.last().is_some()) else { return Ok(None) };
        let Ok(roster) = self.read_input(file, NoteKey::RosterHeadcount).await? else { return Ok(None) };
        file.keep(Some(roster), self.tick(), Arc::eq);
        Ok(file.last())
    }

    pub(super) fn usable_states(&self) -> Option<(Arc<dyn States>, Tick)> {
        self.setup.states.as_ref()?.last()
    }

    /// A transaction without news is only remembered, unless `is_kept`, so that an idle fast lane writes nothing.
    pub(super) async fn commit(&self, mut transaction: Transaction<'_>, is_kept: bool, stats: &Stats) -> Result<()> {
        if is_kept || transaction.has_changes() {
            self.services.store.commit(&mut transaction, &self.services.clock).await?;
        }
        self.known.get().map(|known| lock(known).insert(transaction.org, transaction.listings));
        stats.steps.fetch_add(1, Relaxed);
        stats.count_events(&transaction.alerts);
        // A baseline waits for the violations that come with it, so that they make one message.
        if transaction.alerts.iter().any(|alert| alert.event.kind() != EventType::AuditBaseline) {
            self.wake_webhooks();
        }
        Ok(())
    }

    pub(super) fn wake_webhooks(&self) {
        self.services.queued.send_replace(());
    }
}
