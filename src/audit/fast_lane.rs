//! One turn of the fast lane. It runs beside the full poll, on requests of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::auditor::Auditor;
use super::pass::{Arrival, Pacing, Pass};
use super::reader::Reader;
use super::recorder::Recorder;
use super::stats::Stats;
use super::storage::Storage;
use crate::atlas::Slots;
use crate::judge::Stage;
use crate::model::{ListingId, ListingKind, NoteKey, Notes, Read, ScopeId, Tick, Transaction};
use crate::plan::{FastLanePlan, Planner};
use crate::store::Result;
use crate::vitals::lock;

/// The fast lane does not wait out trouble. That is the full poll's job.
const PATIENCE: Duration = Duration::from_secs(20);
const PACING: Pacing = Pacing {
    quiet: Duration::from_millis(400),
    longest_hold: Duration::from_secs(3),
    longest: Duration::from_secs(10),
};

impl<L: Storage> Auditor<L> {
    /// Gives the reason if something could not be read.
    pub async fn watch(self: &Arc<Self>, stats: &Arc<Stats>) -> Result<Option<String>> {
        // The rotation shares the full poll's requests, so that it cannot hold up what is read at every turn.
        let (own, shared) = (Slots::new(self.setup.concurrency.1.max(1), PATIENCE), self.slots.renewed(PATIENCE));
        let orgs = Vec::from_iter(lock(&self.fast_lane_plans).keys().cloned());
        let turns = join_all(orgs.into_iter().map(|org| self.turn(org, &own, &shared, stats))).await;
        Ok(turns.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().next())
    }

    /// Leaves word for `status` of why the fast lane keeps failing, or that it does not.
    pub async fn note_fast_lane(&self, trouble: Option<&str>) -> Result<()> {
        let (key, value) = (NoteKey::FastLane, trouble.unwrap_or_default().to_owned());
        if self.services.store.notes(std::slice::from_ref(&key)).await?.remove(&key).unwrap_or_default() != value {
            let mut transaction = Transaction { notes: [(key, value)].into(), ..Transaction::default() };
            self.services.store.commit(&mut transaction, &self.services.clock).await?;
        }
        Ok(())
    }

    async fn turn(
        self: &Arc<Self>,
        org: ScopeId,
        own: &Slots,
        shared: &Slots,
        stats: &Arc<Stats>,
    ) -> Result<Option<String>> {
        let state =
            self.listings(&org).get(&org, ListingKind::Organization).filter(|it| it.coverage.is_tracked()).cloned();
        let Some(timekeeper) = state.and_then(|state| self.setup.settings.reader(&state.credential)) else {
            return Ok(None);
        };
        let recorder = Recorder::new(Reader::new(self, &org, &[]), Stage::FastLane, timekeeper, own, stats);
        let (pass, (asked, org_feed, failure)) = (Pass::new(recorder, PACING), Default::default());
        Turn { auditor: self.clone(), org, pass, asked, discovery: Search::NotBegun, org_feed, failure }
            .run(shared)
            .await
    }
}

/// How far a turn has come in looking for new, renamed and deleted projects.
#[derive(PartialEq)]
enum Search {
    NotBegun,
    Begun,
    Complete,
}

struct Turn<L> {
    auditor: Arc<Auditor<L>>,
    org: ScopeId,
    pass: Pass<L>,
    asked: BTreeMap<ListingId, Tick>,
    discovery: Search,
    /// It names the creator of a project whose listings come in a later batch, which spares that batch a read.
    org_feed: Option<Read>,
    /// The first read that failed.
    failure: Option<String>,
}

impl<L: Storage> Turn<L> {
    async fn run(mut self, shared: &Slots) -> Result<Option<String>> {
        self.send_first_reads(shared);
        loop {
            self.send_what_is_outdated();
            let Some(arrival) = self.pass.next().await? else { break };
            self.take(arrival);
        }
        let is_cut_short = self.pass.abandon();
        let has_missed_projects = self.discovery == Search::Begun || self.discovery == Search::Complete && is_cut_short;
        self.plan(|plan, _| plan.wants_discovery |= has_missed_projects);
        self.pass.record(Stage::FastLane, Notes::new()).await?;
        self.pass.recorder.evaluate_policy_if_due().await?;
        let too_slow = || format!("Atlas did not answer within {} seconds", PACING.longest.as_secs());
        Ok(self.failure.or(is_cut_short.then(too_slow)))
    }

    fn plan<T>(&self, use_it: impl FnOnce(&mut FastLanePlan, &Planner) -> T) -> T {
        let listings = self.pass.recorder.listings();
        use_it(
            lock(&self.auditor.fast_lane_plans).entry(self.org.clone()).or_default(),
            &self.pass.recorder.planner(&listings),
        )
    }

    fn send_first_reads(&mut self, shared: &Slots) {
        let (requests, feeds) =
            self.plan(|plan, planner| (FastLanePlan::membership_requests(planner), plan.next_feeds(planner)));
        requests.into_iter().for_each(|request| self.pass.send(request));
        for (feeds, slots) in
            [(feeds.at_every_turn, self.pass.recorder.slots.clone()), (feeds.in_rotation, shared.clone())]
        {
            feeds.into_iter().for_each(|(scope, request)| self.pass.send_for_recent_entries(scope, request, &slots));
        }
    }

    fn send_what_is_outdated(&mut self) {
        let mut asked = std::mem::take(&mut self.asked);
        self.plan(|plan, planner| plan.requests(planner, &mut asked)).into_iter().for_each(|it| self.pass.send(it));
        self.asked = asked;
        if self.discovery == Search::NotBegun && self.plan(|plan, _| std::mem::take(&mut plan.wants_discovery)) {
            let (auditor, slots) = (self.auditor.clone(), self.pass.recorder.slots.clone());
            self.pass.spawn(async move { auditor.discover(&slots).await.map(Arrival::Discovery) });
            self.discovery = Search::Begun;
        }
    }

    fn take(&mut self, arrival: Arrival) {
        let at = self.auditor.tick();
        match arrival {
            Arrival::Quiet => {}
            Arrival::Scope(mut result) => {
                result.reads.values().for_each(|read| self.note_failure(&result.target.scope.id, read));
                for memberships in std::mem::take(&mut result.memberships) {
                    self.plan(|plan, planner| plan.note_memberships(memberships, planner.listings, at));
                }
                if let Some(read) = self.org_feed.as_ref().filter(|_| result.target.created.is_some()) {
                    self.pass.add_recent_entries(self.org.clone(), read.clone());
                }
                self.pass.add(result);
            }
            Arrival::RecentEntries(scope, read) => {
                self.note_failure(&scope, &read);
                self.plan(|plan, planner| plan.note_feed(&scope, &read, planner.listings, at));
                if scope == self.org {
                    self.org_feed = Some(read.clone());
                }
                self.pass.add_recent_entries(scope, read);
            }
            Arrival::Discovery(discovered) => {
                if let Some(found) = discovered.plans.iter().find(|plan| plan.org.scope.id == self.org) {
                    let requests = self.plan(|_, planner| FastLanePlan::project_requests(planner, found));
                    requests.into_iter().for_each(|request| self.pass.send(request));
                }
                if discovered.is_complete {
                    self.discovery = Search::Complete;
                }
            }
        }
    }

    fn note_failure(&mut self, scope: &ScopeId, read: &Read) {
        if let (None, Some(failure)) = (&self.failure, read.failure()) {
            let name = self.pass.recorder.listings().named(scope).name;
            self.failure = Some(format!("cannot read {} of {name}: {}", read.kind.label(), failure.reason));
        }
    }
}
