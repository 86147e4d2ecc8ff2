//! The entry point of the audit. It owns the state that polls and the fast lane share, and builds their stages.

use crate::model::{Cause, Condition, Failure, ListingKind, NoteKey, Notes, ScopeId, Time, UnplacedResults};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;

use super::assessor::Assessor;
use super::database::Database;
use super::discovery::{Discovered, Discoverer};
use super::fast_lane::{self, FastLaneRun};
use super::follow_ups::FollowUpReader;
use super::inputs::Inputs;
use super::last_uses::LastUses;
use super::org_view::OrgView;
use super::pipeline::{Pacing, Pipeline};
use super::poll::{self, MAX_POLL_DURATION, OrgPoll};
use super::reader::Reader;
use super::recorder::Recorder;
use super::setup::{FreshUntil, Services, Setup};
use super::stats::Stats;
use super::storage::Storage;
use super::ticker::Ticker;
use crate::atlas::{AtlasError, Client, Slots};
use crate::config::{Config, Secrets};
use crate::judge::Stage;
use crate::judge::conditions::health::HealthCheck;
use crate::plan::{FastLanePlan, Plan};
use crate::rules::{Policy, PolicyReport};
use crate::settings::Settings;
use crate::store::{Result, Store};
use crate::vitals::lock;

/// Audits Atlas under one config. A reload builds a new auditor.
pub struct Auditor<S = Store> {
    settings: Arc<Settings>,
    /// There is one client for each of `settings.watches`, in the same order.
    clients: Arc<[Arc<Client>]>,
    database: Arc<Database<S>>,
    discoverer: Arc<Discoverer<S>>,
    last_uses: Arc<LastUses>,
    inputs: Inputs<S>,
    ticker: Ticker,
    /// The full poll's share of the requests in flight.
    poll_slots: Slots,
    fast_lane_concurrency: usize,
    fresh_until: FreshUntil,
    retries_gaps: AtomicBool,
    /// An organization gets a plan when its first poll starts. The fast lane runs only where there is one.
    fast_lane_plans: Mutex<BTreeMap<ScopeId, Arc<Mutex<FastLanePlan>>>>,
}

impl<S: Storage> Auditor<S> {
    /// Builds an auditor from the config. It takes over the sign-ins of `previous` whose credentials are unchanged.
    /// If it has a fast lane, a share of the requests is reserved for that.
    pub fn start(
        services: Services<S>,
        config: &Config,
        secrets: &Secrets,
        previous: Option<&Self>,
        has_fast_lane: bool,
    ) -> std::result::Result<Arc<Self>, AtlasError> {
        let previous_clients = previous.map(|auditor| &*auditor.clients);
        let setup = Setup::new(config, secrets, &services.vitals, previous_clients, has_fast_lane)?;
        Ok(Self::new(services, setup))
    }

    pub fn new(services: Services<S>, setup: Setup) -> Arc<Self> {
        let settings = Arc::new(setup.settings);
        let clients: Arc<[Arc<Client>]> = setup.clients.into();
        let database = Arc::new(Database::new(services.store, services.clock, services.queued));
        let ticker = Ticker::default();
        let (poll_concurrency, fast_lane_concurrency) = setup.concurrency;

        Arc::new(Self {
            discoverer: Arc::new(Discoverer::new(settings.clone(), clients.clone(), database.clone(), ticker.clone())),
            last_uses: Arc::new(LastUses::new(ticker.clone())),
            inputs: Inputs::new(setup.roster, setup.states, database.clone(), ticker.clone()),
            settings,
            clients,
            database,
            ticker,
            // Each user of these slots renews them with a deadline of its own.
            poll_slots: Slots::new(poll_concurrency, Duration::ZERO),
            fast_lane_concurrency,
            fresh_until: setup.fresh_until,
            retries_gaps: AtomicBool::new(false),
            fast_lane_plans: Mutex::default(),
        })
    }

    /// Revokes the tokens that `successor` has not taken over.
    pub async fn sign_out(&self, successor: Option<&Self>) {
        let mut sign_outs = Vec::new();
        for client in self.clients.iter() {
            if !successor.is_some_and(|successor| successor.has_client(client)) {
                sign_outs.push(client.sign_out());
            }
        }
        join_all(sign_outs).await;
    }

    fn has_client(&self, client: &Arc<Client>) -> bool {
        self.clients.iter().any(|own| Arc::ptr_eq(own, client))
    }

    /// Makes the next poll ask again for the listings that were denied, without waiting for the usual hour.
    pub fn retry_gaps(&self) {
        self.retries_gaps.store(true, Relaxed);
    }

    /// Runs a full poll. What could not be read from Atlas goes into `stats`. Only a failing database is an error.
    pub async fn poll(&self, stats: &Arc<Stats>) -> Result<()> {
        let first_tick = self.ticker.tick();
        let started = self.database.local_time();
        let slots = self.poll_slots.with_new_deadline(MAX_POLL_DURATION).with_request_counter(stats.steps.clone());
        join_all(self.clients.iter().map(|client| client.begin_poll())).await;

        let (discovered, input_report) = tokio::join!(self.discoverer.discover_all(&slots), self.inputs.read_all());
        let Discovered { plans, mut outcomes, credential_failures, .. } = discovered?;
        let input_report = input_report?;
        outcomes.extend(input_report.outcomes);

        self.poll_organizations(plans, &credential_failures, &slots, stats).await?;
        self.retries_gaps.store(false, Relaxed);

        let _judging = self.database.lock_for_judging().await;
        outcomes.extend(self.inputs.take_unknown_people());
        outcomes.extend(self.inputs.unjudged_rules());
        self.commit_poll(started, &outcomes, input_report.notes, stats).await?;

        // What no longer exists in Atlas is dropped from memory. Only a complete poll shows that a use is obsolete.
        self.database.forget_gone_projects(first_tick);
        if stats.is_complete() {
            self.last_uses.forget_unseen_since(first_tick);
        }
        Ok(())
    }

    /// Polls the organizations concurrently. An error in one does not interrupt the others.
    async fn poll_organizations(
        &self,
        plans: Vec<Plan>,
        credential_failures: &[Option<Failure>],
        slots: &Slots,
        stats: &Stats,
    ) -> Result<()> {
        let mut orgs = Vec::new();
        for Plan { org, .. } in &plans {
            let credential = org.readers.first().copied().unwrap_or(0);
            orgs.push(self.org_view(&org.scope.id, credential).retrying_gaps_while(&self.retries_gaps));
        }

        let mut polls = Vec::new();
        for (org, plan) in orgs.iter().zip(plans) {
            let pipeline = self.pipeline(org, credential_failures, slots, stats, Stage::PollUnderWay, poll::PACING);
            let fast_lane_plan = self.fast_lane_plan(org.id());
            polls.push(OrgPoll::new(org, plan, pipeline, fast_lane_plan, &self.database, &self.ticker, stats).run());
        }
        join_all(polls).await.into_iter().collect()
    }

    /// Makes the last commit of a full poll, which has the poll's record and the events about the audit's own health.
    async fn commit_poll(&self, started: Time, outcomes: &UnplacedResults, notes: Notes, stats: &Stats) -> Result<()> {
        for (subject, result) in outcomes {
            // A rule that cannot be judged is no failed read, so the poll still counts as complete.
            if let Some(failure) = &result.failure
                && failure.cause != Cause::Policy
            {
                let (_, kind) = subject.listing();
                stats.count_failure(&subject.to_string(), kind, &failure.reason);
            }
        }

        let known = self.database.known_orgs().await?;
        let conditions = self.database.audit_failures().await?;
        let note_keys: Vec<NoteKey> = conditions.iter().map(Condition::last_failure_key).collect();
        let condition_notes = self.database.notes(&note_keys).await?;
        let now = self.database.local_time();
        let health_check = HealthCheck {
            settings: &self.settings,
            known: &known,
            conditions: &conditions,
            notes: &condition_notes,
            now,
        };

        let mut transaction = health_check.judge(outcomes);
        transaction.notes.extend(notes);
        transaction.poll = Some(stats.poll_record(started, (self.fresh_until)(started, now)));
        self.database.commit(transaction, stats).await
    }

    /// Runs the fast lane once in every organization. Returns the reason if something could not be read.
    pub async fn watch(&self, stats: &Arc<Stats>) -> Result<Option<String>> {
        let slots = Slots::new(self.fast_lane_concurrency.max(1), fast_lane::REQUEST_WINDOW);
        // The feeds that are read in rotation share the full poll's requests, so that they cannot delay those that are
        // read in every run.
        let rotation_slots = self.poll_slots.with_new_deadline(fast_lane::REQUEST_WINDOW);

        let orgs: Vec<ScopeId> = lock(&self.fast_lane_plans).keys().cloned().collect();
        let runs = orgs.iter().map(|org| self.run_fast_lane(org, &slots, &rotation_slots, stats));

        let mut first_failure = None;
        for result in join_all(runs).await {
            first_failure = first_failure.or(result?);
        }
        Ok(first_failure)
    }

    async fn run_fast_lane(
        &self,
        org_id: &ScopeId,
        slots: &Slots,
        rotation_slots: &Slots,
        stats: &Stats,
    ) -> Result<Option<String>> {
        let Some(credential) = self.tracking_credential(org_id) else {
            return Ok(None);
        };

        let org = self.org_view(org_id, credential);
        let pipeline = self.pipeline(&org, &[], slots, stats, Stage::FastLane, fast_lane::PACING);
        let plan = self.fast_lane_plan(org_id);
        FastLaneRun::new(&org, plan, pipeline, self.discoverer.clone(), &self.ticker).run(rotation_slots).await
    }

    /// Returns the credential that last read an organization, if the organization is tracked and the credential is
    /// still in the config.
    fn tracking_credential(&self, org: &ScopeId) -> Option<usize> {
        let listings = self.database.listings(org);
        let state = listings.get(org, ListingKind::Organization).filter(|state| state.coverage.is_read_or_failing())?;
        self.settings.reader(&state.credential)
    }

    /// Stores, for the `status` command, why the fast lane keeps failing. `None` stores that it works.
    pub async fn note_fast_lane(&self, problem: Option<&str>) -> Result<()> {
        let problem = problem.unwrap_or_default();
        let stored = self.database.note(NoteKey::FastLane).await?.unwrap_or_default();
        if stored != problem {
            self.database.write_note(NoteKey::FastLane, problem.to_owned()).await?;
        }
        Ok(())
    }

    /// Returns the ids of the organizations and of their watched projects.
    pub async fn watched_scopes(&self) -> Result<BTreeSet<ScopeId>> {
        let mut scopes = BTreeSet::new();
        for (org, listings) in self.database.known_orgs().await? {
            scopes.extend(listings.projects().into_iter().map(|project| project.id));
            scopes.insert(org);
        }
        Ok(scopes)
    }

    /// Applies `policy` to each organization that has been read.
    pub async fn policy_reports(&self, policy: &Policy) -> Result<Vec<PolicyReport>> {
        let assessor = self.assessor();
        let mut reports = Vec::new();
        for (org, listings) in self.database.known_orgs().await? {
            if listings.is_read_or_failing(&org, ListingKind::Organization) {
                reports.push(assessor.report(&org, &listings, policy).await?);
            }
        }
        Ok(reports)
    }

    /// The view takes the time at Atlas from the client of `credential`.
    fn org_view(&self, org: &ScopeId, credential: usize) -> OrgView<'_, S> {
        OrgView::new(org.clone(), &self.settings, &self.database, &self.last_uses, &self.clients[credential])
    }

    fn assessor(&self) -> Assessor<'_, S> {
        Assessor::new(&self.settings, &self.clients, &self.database, &self.last_uses, &self.inputs)
    }

    fn fast_lane_plan(&self, org: &ScopeId) -> Arc<Mutex<FastLanePlan>> {
        lock(&self.fast_lane_plans).entry(org.clone()).or_default().clone()
    }

    /// Builds the reader, the recorder and the pipeline between them for one organization.
    fn pipeline<'a>(
        &'a self,
        org: &'a OrgView<'a, S>,
        credential_failures: &[Option<Failure>],
        slots: &Slots,
        stats: &'a Stats,
        interim_stage: Stage,
        pacing: Pacing,
    ) -> Pipeline<'a, S> {
        let reader = Arc::new(Reader::new(
            org.id().clone(),
            self.clients.clone(),
            credential_failures.to_vec(),
            self.database.clone(),
            self.last_uses.clone(),
            self.ticker.clone(),
        ));
        let follow_up_reader = FollowUpReader::new(reader.clone(), slots.clone());
        let began = self.ticker.tick();
        let recorder =
            Recorder::new(org, &self.database, self.assessor(), follow_up_reader, stats, interim_stage, began);
        Pipeline::new(org, reader, slots.clone(), recorder, pacing)
    }
}
