//! One run of the fast lane in one organization. It reads the feeds and the organization's members, and then only the
//! listings that those show to have changed. It runs beside the full poll, with request slots of its own.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::discovery::{Discovered, Discoverer};
use super::org_view::OrgView;
use super::pipeline::{Pacing, Pipeline, Progress};
use super::storage::Storage;
use super::ticker::Ticker;
use crate::atlas::Slots;
use crate::judge::{ScopeResult, Stage};
use crate::model::{ListingId, Read, ScopeId, Tick};
use crate::plan::FastLanePlan;
use crate::store::Result;
use crate::vitals::lock;

/// After this time no request starts. The fast lane does not wait for Atlas to recover, which is the full poll's job.
pub const REQUEST_WINDOW: Duration = Duration::from_secs(20);

pub const PACING: Pacing = Pacing {
    idle_after: Duration::from_millis(400),
    max_commit_delay: Duration::from_secs(3),
    max_duration: Duration::from_secs(10),
};

/// How far a run has come in looking for new, renamed and deleted projects.
#[derive(PartialEq)]
enum DiscoveryState {
    NotStarted,
    /// The discovery is under way, or it has failed for some credential.
    Incomplete,
    Complete,
}

pub struct FastLaneRun<'a, S> {
    org: &'a OrgView<'a, S>,
    plan: Arc<Mutex<FastLanePlan>>,
    pipeline: Pipeline<'a, S>,
    discoverer: Arc<Discoverer<S>>,
    ticker: &'a Ticker,
    /// The outdated listings that this run has requested, each with the tick at which it was marked as outdated.
    requested: BTreeMap<ListingId, Tick>,
    discovery: DiscoveryState,
    /// The organization's feed. It names the creator of a new project, so adding it to the later batch that has the
    /// project's listings saves a follow-up read.
    org_feed: Option<Read>,
    /// The message about the first read that failed.
    first_failure: Option<String>,
}

impl<'a, S: Storage> FastLaneRun<'a, S> {
    pub fn new(
        org: &'a OrgView<'a, S>,
        plan: Arc<Mutex<FastLanePlan>>,
        pipeline: Pipeline<'a, S>,
        discoverer: Arc<Discoverer<S>>,
        ticker: &'a Ticker,
    ) -> Self {
        Self {
            org,
            plan,
            pipeline,
            discoverer,
            ticker,
            requested: BTreeMap::new(),
            discovery: DiscoveryState::NotStarted,
            org_feed: None,
            first_failure: None,
        }
    }

    /// Returns the reason if something could not be read. The feeds that are read in rotation take `rotation_slots`.
    pub async fn run(mut self, rotation_slots: &Slots) -> Result<Option<String>> {
        self.start_routine_reads(rotation_slots);
        loop {
            self.start_outdated_reads();
            self.start_discovery_if_wanted();
            let Some(progress) = self.pipeline.next().await? else {
                break;
            };
            self.handle(progress);
        }

        let has_timed_out = self.pipeline.has_reads_under_way();
        self.pipeline.cancel_reads();

        let may_have_missed_projects = match self.discovery {
            DiscoveryState::NotStarted => false,
            DiscoveryState::Incomplete => true,
            DiscoveryState::Complete => has_timed_out,
        };
        if may_have_missed_projects {
            lock(&self.plan).wants_discovery = true;
        }

        self.pipeline.finish(Stage::FastLane).await?;

        if self.first_failure.is_none() && has_timed_out {
            return Ok(Some(format!("Atlas did not answer within {} seconds", PACING.max_duration.as_secs())));
        }
        Ok(self.first_failure)
    }

    /// Starts the reads that show what has changed: the organization's members, and the feeds that are due.
    fn start_routine_reads(&mut self, rotation_slots: &Slots) {
        let listings = self.org.listings();
        let planner = self.org.planner(&listings);
        let membership_requests = FastLanePlan::membership_requests(&planner);
        let feeds = lock(&self.plan).next_feeds(&planner);

        for request in membership_requests {
            self.pipeline.start_scope_read(request);
        }
        for (scope, request) in feeds.at_every_turn {
            self.pipeline.start_feed_read(scope, request);
        }
        for (scope, request) in feeds.in_rotation {
            self.pipeline.start_feed_read_in(rotation_slots.clone(), scope, request);
        }
    }

    fn start_outdated_reads(&mut self) {
        let listings = self.org.listings();
        let planner = self.org.planner(&listings);
        let requests = lock(&self.plan).requests(&planner, &mut self.requested);
        for request in requests {
            self.pipeline.start_scope_read(request);
        }
    }

    /// A run makes at most one discovery. A later wish for one is left to the next run.
    fn start_discovery_if_wanted(&mut self) {
        let mut plan = lock(&self.plan);
        if self.discovery == DiscoveryState::NotStarted && plan.wants_discovery {
            plan.wants_discovery = false;
            self.pipeline.start_discovery(self.discoverer.clone());
            self.discovery = DiscoveryState::Incomplete;
        }
    }

    fn handle(&mut self, progress: Progress) {
        let now = self.ticker.tick();
        match progress {
            Progress::ScopeRead(result) => self.handle_scope(result, now),
            Progress::FeedRead(scope, read) => self.handle_feed(scope, read, now),
            Progress::Discovered(discovered) => self.handle_discovery(&discovered),
            Progress::Idle => {}
        }
    }

    fn handle_scope(&mut self, mut result: ScopeResult, now: Tick) {
        for read in result.reads.values() {
            self.keep_first_failure(&result.target.scope.id, read);
        }

        let listings = self.org.listings();
        for memberships in std::mem::take(&mut result.memberships) {
            lock(&self.plan).note_memberships(memberships, &listings, now);
        }

        let is_new_project = result.target.created.is_some();
        if is_new_project && let Some(feed) = &self.org_feed {
            self.pipeline.add_feed(self.org.id().clone(), feed.clone());
        }
        self.pipeline.add_scope(result);
    }

    fn handle_feed(&mut self, scope: ScopeId, read: Read, now: Tick) {
        self.keep_first_failure(&scope, &read);

        let listings = self.org.listings();
        lock(&self.plan).note_feed(&scope, &read, &listings, now);

        if scope == *self.org.id() {
            self.org_feed = Some(read.clone());
        }
        self.pipeline.add_feed(scope, read);
    }

    fn handle_discovery(&mut self, discovered: &Discovered) {
        if let Some(org_plan) = discovered.plans.iter().find(|plan| plan.org.scope.id == *self.org.id()) {
            let listings = self.org.listings();
            let planner = self.org.planner(&listings);
            for request in FastLanePlan::project_requests(&planner, org_plan) {
                self.pipeline.start_scope_read(request);
            }
        }

        if discovered.is_complete {
            self.discovery = DiscoveryState::Complete;
        }
    }

    fn keep_first_failure(&mut self, scope: &ScopeId, read: &Read) {
        if self.first_failure.is_none()
            && let Some(failure) = read.failure()
        {
            let name = self.org.listings().named(scope).name;
            self.first_failure = Some(format!("cannot read {} of {name}: {}", read.kind.label(), failure.reason));
        }
    }
}
