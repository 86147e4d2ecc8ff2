//! The full poll of one organization. It reads the listings first, and then the feeds, to find what those have missed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::database::Database;
use super::org_view::OrgView;
use super::pipeline::{Pacing, Pipeline, Progress};
use super::stats::Stats;
use super::storage::Storage;
use super::ticker::Ticker;
use crate::judge::{ScopeResult, Stage};
use crate::model::{ListingKind, NoteKey, Notes, Read, ScopeId};
use crate::plan::{FastLanePlan, Plan, Request};
use crate::settings::Purpose;
use crate::store::Result;
use crate::vitals::lock;

/// After this time no request starts, and every listing that is left fails.
pub const MAX_POLL_DURATION: Duration = Duration::from_secs(600);

pub const PACING: Pacing = Pacing {
    idle_after: Duration::from_millis(1500),
    max_commit_delay: Duration::from_secs(20),
    // This is never reached, because `MAX_POLL_DURATION` ends the reads first.
    max_duration: Duration::from_secs(86_400),
};

pub struct OrgPoll<'a, S> {
    org: &'a OrgView<'a, S>,
    plan: Plan,
    pipeline: Pipeline<'a, S>,
    fast_lane_plan: Arc<Mutex<FastLanePlan>>,
    database: &'a Database<S>,
    ticker: &'a Ticker,
    stats: &'a Stats,
    /// The scopes whose listings have been requested and have not arrived.
    awaited_scopes: BTreeSet<ScopeId>,
    /// Whether the credentials' access lists have been requested and have not arrived.
    awaits_access_lists: bool,
    /// The requests for feeds that have not been started.
    feed_requests: BTreeMap<ScopeId, Request>,
    /// The organization's feed. It is judged again at the end, when it is known which entries no project accounts for.
    org_feed: Option<Read>,
}

impl<'a, S: Storage> OrgPoll<'a, S> {
    pub fn new(
        org: &'a OrgView<'a, S>,
        plan: Plan,
        pipeline: Pipeline<'a, S>,
        fast_lane_plan: Arc<Mutex<FastLanePlan>>,
        database: &'a Database<S>,
        ticker: &'a Ticker,
        stats: &'a Stats,
    ) -> Self {
        Self {
            org,
            plan,
            pipeline,
            fast_lane_plan,
            database,
            ticker,
            stats,
            awaited_scopes: BTreeSet::new(),
            awaits_access_lists: false,
            feed_requests: BTreeMap::new(),
            org_feed: None,
        }
    }

    pub async fn run(mut self) -> Result<()> {
        let watched_projects = self.plan.projects.iter().filter(|target| target.is_watched()).count();
        self.stats.count_projects(watched_projects);

        self.read_listings().await?;
        self.commit_listings().await?;

        // The feeds are read while the policy is evaluated.
        self.start_feeds();
        self.pipeline.evaluate_policy().await?;
        self.database.wake_webhooks();
        while let Some(progress) = self.pipeline.next().await? {
            self.handle(progress);
        }

        self.finish().await
    }

    async fn read_listings(&mut self) -> Result<()> {
        // What the projects are asked for depends on whether the organization's users may be read, so the organization
        // gets a head start.
        let access_list_request = self.start_organization();
        if let Some(progress) = self.pipeline.next().await? {
            self.handle(progress);
        }

        self.start_projects(access_list_request);
        while !self.awaited_scopes.is_empty() || self.awaits_access_lists {
            let Some(progress) = self.pipeline.next().await? else {
                break;
            };
            self.handle(progress);
        }
        Ok(())
    }

    /// Starts to read the organization's own listings. The credentials' access lists take many requests, which the
    /// projects should not wait for, so they are returned as a request of their own.
    fn start_organization(&mut self) -> Option<Request> {
        let listings = self.org.listings();
        let mut request = self.org.planner(&listings).request(&self.plan.org, self.plan.span, &BTreeMap::new());

        // The organization's name goes into the first batch, however slow its listings are.
        let mut settled = ScopeResult::new(self.plan.org.clone());
        for read in std::mem::take(&mut request.settled) {
            settled.add(read);
        }
        self.pipeline.add_to_next_commit(settled);

        let access_lists: Vec<_> =
            request.listings.extract_if(.., |listing| listing.kind.credential_listing().is_some()).collect();
        let mut access_list_request = None;
        if !access_lists.is_empty() {
            access_list_request = Some(Request { listings: access_lists, ..request.clone() });
        }

        self.awaited_scopes.insert(self.org.id().clone());
        self.pipeline.start_scope_read(request);
        access_list_request
    }

    /// Starts to read the access lists and the projects' listings, and plans the feeds.
    fn start_projects(&mut self, access_list_request: Option<Request>) {
        let Plan { org, projects, span, .. } = &self.plan;
        let listings = self.org.listings();
        let planner = self.org.planner(&listings);

        let no_reads = BTreeMap::new();
        let org_reads = self.pipeline.uncommitted_reads(self.org.id()).unwrap_or(&no_reads);
        let requests: Vec<Request> =
            projects.iter().map(|project| planner.request(project, *span, org_reads)).collect();

        for target in projects.iter().chain([org]) {
            if let Some(request) = planner.feed_request(target) {
                self.feed_requests.insert(target.scope.id.clone(), request);
            }
        }

        if let Some(request) = access_list_request {
            self.awaits_access_lists = true;
            self.pipeline.start_scope_read(request);
        }
        for request in requests {
            self.awaited_scopes.insert(request.target.scope.id.clone());
            self.pipeline.start_scope_read(request);
        }
    }

    /// Starts to read the feeds of the scopes whose listings have arrived.
    fn start_feeds(&mut self) {
        for (_, request) in self.feed_requests.extract_if(.., |scope, _| !self.awaited_scopes.contains(scope)) {
            self.pipeline.start_scope_read(request);
        }
    }

    fn handle(&mut self, progress: Progress) {
        match progress {
            Progress::ScopeRead(result) => self.handle_scope(result),
            // A scope that has stalled does not delay the feeds of the others.
            Progress::Idle => self.start_feeds(),
            // Only the fast lane starts such reads.
            Progress::FeedRead(..) | Progress::Discovered(_) => {}
        }
    }

    fn handle_scope(&mut self, mut result: ScopeResult) {
        self.stats.count_reads(&result);
        if result.reads.keys().any(|kind| kind.credential_listing().is_some()) {
            self.awaits_access_lists = false;
        } else if self.awaited_scopes.remove(&result.target.scope.id) {
            self.stats.count_finished_scope();
        }

        if let Some(feed) = result.reads.get(&ListingKind::OrgActivity)
            && feed.failure().is_none()
        {
            self.org_feed = Some(feed.clone());
        }
        for memberships in std::mem::take(&mut result.memberships) {
            lock(&self.fast_lane_plan).start_from(memberships);
        }

        self.pipeline.add_scope(result);
    }

    /// Commits the last batch of listings, together with the note about the discovery that they follow from.
    async fn commit_listings(&mut self) -> Result<()> {
        let discovery = serde_json::to_string(&self.plan.discovery)?;
        let notes = Notes::from([(NoteKey::LastDiscovery(self.org.id().clone()), discovery)]);

        // An organization's first baseline says how many findings the preset would give, unless the preset is on and
        // reports them itself.
        let settings = self.org.settings();
        if self.plan.is_first && !settings.policy.has_preset && settings.purpose == Purpose::Watching {
            self.pipeline.count_findings().await?;
        }

        self.pipeline.commit(Stage::ListingsRead, notes).await
    }

    /// Commits the last batch of feeds, and tells the fast lane which listings this poll has found changed.
    async fn finish(mut self) -> Result<()> {
        let mut org_result = ScopeResult::new(self.plan.org);
        if let Some(feed) = self.org_feed {
            org_result.add(feed);
        }
        self.pipeline.add_to_next_commit(org_result);
        let changed_listings = self.pipeline.finish(Stage::FeedsRead).await?;

        let mut fast_lane_plan = lock(&self.fast_lane_plan);
        for id in changed_listings {
            fast_lane_plan.mark_outdated(id, self.ticker.tick());
        }
        Ok(())
    }
}
