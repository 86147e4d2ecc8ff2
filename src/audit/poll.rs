//! A full poll, start to finish.

use crate::model::{
    Condition, ConditionKey, ListingKind, NoteKey, Notes, PollRecord, Read, ScopeId, Time, UnplacedResults,
};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;

use super::auditor::Auditor;
use super::discovery::Discovered;
use super::pass::{Arrival, Pacing, Pass};
use super::reader::Reader;
use super::recorder::Recorder;
use super::stats::Stats;
use super::storage::Storage;
use crate::judge::conditions::health::{self, HealthCheck};
use crate::judge::{ScopeResult, Stage};
use crate::plan::{Plan, Request};
use crate::settings::{Purpose, Settings};
use crate::store::Result;
use crate::vitals::lock;

/// After this no request starts, and every listing that is left fails.
pub const MAX_POLL_DURATION: Duration = Duration::from_secs(600);
const PACING: Pacing = Pacing {
    quiet: Duration::from_millis(1500),
    longest_hold: Duration::from_secs(20),
    longest: Duration::from_secs(86_400),
};

impl<L: Storage> Auditor<L> {
    /// What Atlas would not give goes into `stats`. Only a failing database is an error.
    pub async fn poll(self: &Arc<Self>, stats: &Arc<Stats>) -> Result<()> {
        let (began, started) = (self.tick(), (self.services.clock)());
        let slots = self.slots.renewed(MAX_POLL_DURATION).counting(stats.steps.clone());
        join_all(self.setup.clients.iter().map(|client| client.begin_poll())).await;
        let (discovered, inputs) = tokio::join!(self.discover(&slots), self.read_inputs());
        let (Discovered { plans, mut outcomes, dead_ends, .. }, (of_inputs, notes)) = (discovered?, inputs?);
        outcomes.extend(of_inputs);

        let audit = |plan: Plan| {
            let (reader, timekeeper) = (Reader::new(self, &plan.org.scope.id, &dead_ends), plan.org.readers.first());
            let recorder = Recorder::new(reader, Stage::PollUnderWay, timekeeper.copied().unwrap_or(0), &slots, stats);
            OrgPoll {
                pass: Pass::new(recorder, PACING),
                plan,
                unread: BTreeSet::new(),
                access_lists: Progress::Done,
                feeds: BTreeMap::new(),
                org_feed: None,
            }
            .run()
        };
        join_all(plans.into_iter().map(audit)).await.into_iter().collect::<Result<()>>()?;
        self.retries_gaps.store(false, Relaxed);

        let _turn = self.judging.lock().await;
        outcomes.extend(health::about_unknown_people(
            std::mem::take(&mut *lock(&self.unknown_people)).into_values().flatten(),
        ));
        self.close(started, &outcomes, notes, stats).await?;
        self.forget(began, stats.is_complete());
        Ok(())
    }

    /// The last commit of a full poll: its record, and the audit's own health.
    async fn close(&self, started: Time, outcomes: &UnplacedResults, notes: Notes, stats: &Stats) -> Result<()> {
        for (subject, result) in outcomes {
            if let Some(failure) = &result.failure {
                stats.count_failure(&subject.to_string(), subject.listing().1, &failure.reason);
            }
        }
        let (storage, settings, known) = (&self.services.store, &self.setup.settings, &self.known().await?);
        let conditions = &storage.conditions(ConditionKey::ALL_AUDIT_FAILURES, true).await?;
        let troubles = &storage.notes(&Vec::from_iter(conditions.iter().map(Condition::trouble_key))).await?;
        let now = (self.services.clock)();
        let mut transaction = HealthCheck { settings, known, conditions, notes: troubles, now }.judge(outcomes);
        transaction.notes.extend(notes);
        let [read, failed] =
            [&stats.read, &stats.failed].map(|count| i64::try_from(count.load(Relaxed)).unwrap_or(i64::MAX));
        transaction.poll =
            Some(PollRecord { started, read, failed, fresh_until: (self.setup.fresh_until)(started, now) });
        self.commit(transaction, true, stats).await
    }
}

enum Progress {
    Unsent(Request),
    Sent,
    Done,
}

/// The poll of one organization. Feeds come after listings, to find what those have missed.
struct OrgPoll<L> {
    pass: Pass<L>,
    plan: Plan,
    /// The scopes whose listings have not arrived.
    unread: BTreeSet<ScopeId>,
    /// The credentials' access lists take many requests, so the projects do not wait for them.
    access_lists: Progress,
    /// The requests for feeds that have not been sent.
    feeds: BTreeMap<ScopeId, Request>,
    /// It is judged once more at the end, when the projects have had their say.
    org_feed: Option<Read>,
}

impl<L: Storage> OrgPoll<L> {
    async fn run(mut self) -> Result<()> {
        let (auditor, org) = (self.pass.recorder.reader.auditor.clone(), self.plan.org.scope.id.clone());
        let watched = self.plan.projects.iter().filter(|target| target.is_watched()).count();
        self.pass.recorder.stats.projects.fetch_add(watched, Relaxed);
        lock(&auditor.fast_lane_plans).entry(org.clone()).or_default();

        // What the projects are asked depends on whether the organization's users may be read, so those get a head start.
        self.send_organization();
        self.take_next().await?;
        self.send_projects();
        while (!self.unread.is_empty() || matches!(self.access_lists, Progress::Sent)) && self.take_next().await? {}
        let discovery = serde_json::to_string(&self.plan.discovery)?;
        self.count_findings().await?;
        self.pass.record(Stage::ListingsRead, [(NoteKey::LastDiscovery(org.clone()), discovery)].into()).await?;
        self.send_feeds();
        self.pass.recorder.evaluate_policy().await?;
        auditor.wake_webhooks();

        while self.take_next().await? {}
        let mut last = ScopeResult::new(self.plan.org);
        self.org_feed.into_iter().for_each(|read| last.add(read));
        self.pass.batch.add(last);
        self.pass.record(Stage::FeedsRead, Notes::new()).await?;
        self.pass.recorder.evaluate_policy_if_due().await?;
        if let Some(plan) = lock(&auditor.fast_lane_plans).get_mut(&org) {
            self.pass.recorder.changed.into_iter().for_each(|id| plan.mark_outdated(id, auditor.tick()));
        }
        Ok(())
    }

    /// For an organization's first baseline, if the preset is not there to tell them.
    async fn count_findings(&mut self) -> Result<()> {
        let Settings { policy, purpose, .. } = &self.pass.recorder.reader.auditor.setup.settings;
        if self.plan.is_first && !policy.has_preset && *purpose == Purpose::Watching {
            self.pass.recorder.census.findings = self.pass.recorder.count_findings(&self.pass.batch).await?;
        }
        Ok(())
    }

    fn send_organization(&mut self) {
        let listings = self.pass.recorder.listings();
        let mut request =
            self.pass.recorder.planner(&listings).request(&self.plan.org, self.plan.span, &BTreeMap::new());
        // Its name goes into the first batch, however slow the rest of it is.
        let mut name = ScopeResult::new(self.plan.org.clone());
        std::mem::take(&mut request.settled).into_iter().for_each(|read| name.add(read));
        self.pass.batch.add(name);
        let listings = Vec::from_iter(request.listings.extract_if(.., |it| it.kind.credential_listing().is_some()));
        if !listings.is_empty() {
            self.access_lists = Progress::Unsent(Request { listings, ..request.clone() });
        }
        self.unread.insert(self.plan.org.scope.id.clone());
        self.pass.send(request);
    }

    fn send_projects(&mut self) {
        let (listings, none) = (self.pass.recorder.listings(), BTreeMap::new());
        let planner = self.pass.recorder.planner(&listings);
        let fresh = self.pass.batch.results.get(&self.plan.org.scope.id).map_or(&none, |result| &result.reads);
        let requests: Vec<Request> =
            self.plan.projects.iter().map(|it| planner.request(it, self.plan.span, fresh)).collect();
        let feeds = self.plan.projects.iter().chain([&self.plan.org]).filter_map(|target| planner.feed_request(target));
        self.feeds = feeds.map(|request| (request.target.scope.id.clone(), request)).collect();
        if let Progress::Unsent(request) = std::mem::replace(&mut self.access_lists, Progress::Done) {
            self.access_lists = Progress::Sent;
            self.pass.send(request);
        }
        for request in requests {
            self.unread.insert(request.target.scope.id.clone());
            self.pass.send(request);
        }
    }

    /// Those of the scopes whose listings have arrived.
    fn send_feeds(&mut self) {
        for (_, request) in self.feeds.extract_if(.., |scope, _| !self.unread.contains(scope)) {
            self.pass.send(request);
        }
    }

    /// False if nothing is left to wait for.
    async fn take_next(&mut self) -> Result<bool> {
        match self.pass.next().await? {
            None => return Ok(false),
            Some(Arrival::Scope(result)) => self.take(result),
            // A scope that is stalled delays no other's feed.
            Some(_) => self.send_feeds(),
        }
        Ok(true)
    }

    fn take(&mut self, mut result: ScopeResult) {
        let Recorder { reader, stats, .. } = &self.pass.recorder;
        stats.count_reads(&result);
        if result.reads.keys().any(|kind| kind.credential_listing().is_some()) {
            self.access_lists = Progress::Done;
        } else if self.unread.remove(&result.target.scope.id) {
            stats.scopes_done.fetch_add(1, Relaxed);
        }
        if let Some(feed) = result.reads.get(&ListingKind::OrgActivity).filter(|read| read.failure().is_none()) {
            self.org_feed = Some(feed.clone());
        }
        if let Some(plan) = lock(&reader.auditor.fast_lane_plans).get_mut(&reader.org) {
            std::mem::take(&mut result.memberships).into_iter().for_each(|memberships| plan.start_from(memberships));
        }
        self.pass.add(result);
    }
}
