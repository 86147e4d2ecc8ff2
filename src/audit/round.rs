//! Runs the reads of one organization side by side, and decides when to commit what has arrived.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::discover::{Discovery, Plan, Target};
use super::read::{Bundle, ORG_KINDS, PROJECT_KINDS, Reading, Verdict};
use super::record::Wave;
use super::{Shared, Tally, Watcher};
use crate::atlas::Lanes;
use crate::model::{Cause, Coverage, Kind, ListingKey, Named, ScopeId, Time};
use crate::store::{ListingState, Result};

/// How long the projects wait for the organization's own listings, which are best read first.
const HEAD_START: Duration = Duration::from_secs(2);
/// Changes are committed together, so that one action is one message, unless the rest has gone quiet for this long
const QUIET: Duration = Duration::from_millis(1500);
/// or they have waited for this long.
const LONGEST_HOLD: Duration = Duration::from_secs(20);
/// A first read is committed in parts of about this many entries, which bounds the memory.
const MOST_ROWS_HELD: usize = 8000;

/// One credential's part in a poll.
#[derive(Clone)]
pub struct Round {
    pub shared: Arc<Shared>,
    pub watcher: Arc<Watcher>,
    pub lanes: Lanes,
    pub tally: Arc<Tally>,
}

/// The listings that the fast lane wants read.
pub type Focus = BTreeMap<ScopeId, BTreeSet<Kind>>;

/// A round within one organization.
pub struct OrgRound {
    pub round: Round,
    pub plan: Plan,
    /// By Atlas's clock.
    pub started: Time,
    pub is_full: bool,
    pub retry_gaps: bool,
    /// The scopes whose feed has already been too slow in this round.
    pub slow_feeds: Mutex<HashSet<ScopeId>>,
}

impl Round {
    pub fn new(shared: &Arc<Shared>, watcher: &Arc<Watcher>, lanes: &Lanes, tally: &Arc<Tally>) -> Self {
        Self { shared: shared.clone(), watcher: watcher.clone(), lanes: lanes.clone(), tally: tally.clone() }
    }

    pub fn within(&self, plan: Plan, started: Time, is_full: bool) -> Arc<OrgRound> {
        let retry_gaps = is_full && self.watcher.retry_gaps.load(Relaxed);
        Arc::new(OrgRound { round: self.clone(), plan, started, is_full, retry_gaps, slow_feeds: Mutex::default() })
    }

    pub async fn full(self) -> Result<Discovery> {
        self.watcher.client.begin_poll().await;
        let started = self.watcher.client.now();
        let (plans, discovery) = self.discover().await?;
        for plan in plans {
            self.tally.projects.fetch_add(plan.targets.iter().filter(|target| target.is_watched()).count(), Relaxed);
            if !plan.org.is_watched() {
                crate::vitals::lock(&self.watcher.seen).remove(&plan.org.scope.id);
            }
            let org = self.within(plan, started, true);
            org.clone().audit(None).await?;
            org.read_feeds().await?;
        }
        self.watcher.retry_gaps.store(false, Relaxed);
        Ok(discovery)
    }
}

impl OrgRound {
    pub fn org(&self) -> &Named {
        &self.plan.org.scope
    }

    pub fn key(&self, scope: &ScopeId, kind: Kind) -> ListingKey {
        ListingKey { org: self.org().id.clone(), scope: scope.clone(), kind }
    }

    /// A listing as it was when the round began.
    pub fn state(&self, scope: &ScopeId, kind: Kind) -> Option<&ListingState> {
        self.plan.states.get(&self.key(scope, kind))
    }

    pub fn states_of(&self, scope: &ScopeId) -> impl Iterator<Item = &ListingState> {
        let from = self.plan.states.range(self.key(scope, Kind::Discovery)..).map(|(_, state)| state);
        from.take_while(move |state| state.key.scope == *scope)
    }

    /// Reads and records everything, or just what is in `focus`.
    pub async fn audit(self: Arc<Self>, mut focus: Option<Focus>) -> Result<()> {
        let (sender, mut arrivals) = mpsc::channel(1);
        let mut tasks = JoinSet::new();
        let mut wave = Wave::default();
        wave.add(self.read_identity(&self.plan.org, Kind::Organization).await?);

        let org = &self.org().id;
        let kinds = focus.as_ref().map_or(ORG_KINDS.into(), |focus| focus.get(org).cloned().unwrap_or_default());
        let mut flatten = self.flattens(None);
        if self.plan.org.is_watched() && kinds.iter().any(|kind| self.is_due(org, *kind)) {
            tasks.spawn(self.clone().read_scope(None, kinds, sender.clone()));
            if let Ok(Some(bundle)) = timeout(HEAD_START, arrivals.recv()).await {
                let bundle = bundle?;
                flatten = self.flattens(bundle.readings.iter().find(|reading| reading.kind == Kind::OrgUsers));
                if let Some(focus) = &mut focus {
                    self.follow_departures(&bundle, focus).await?;
                }
                self.arrive(&mut wave, bundle);
            }
        }
        for target in &self.plan.targets {
            let is_new = self.state(&target.scope.id, Kind::Project).is_none();
            let mut kinds = match &focus {
                Some(focus) if !is_new => focus.get(&target.scope.id).cloned().unwrap_or_default(),
                _ => PROJECT_KINDS.into(),
            };
            kinds.retain(|kind| target.is_watched() && (flatten || *kind != Kind::IndirectUsers));
            if focus.is_none() || !kinds.is_empty() || !target.is_watched() {
                tasks.spawn(self.clone().read_scope(Some(target.clone()), kinds, sender.clone()));
            }
        }
        drop(sender);

        loop {
            let deadline = wave.changed_at.map(|first| (Instant::now() + QUIET).min(first + LONGEST_HOLD));
            let arrival = match deadline {
                Some(deadline) => timeout_at(deadline, arrivals.recv()).await.ok(),
                None => Some(arrivals.recv().await),
            };
            let is_due = arrival.is_none() || deadline.is_some_and(|deadline| deadline <= Instant::now());
            match arrival {
                Some(Some(bundle)) => self.arrive(&mut wave, bundle?),
                Some(None) => break,
                None => {}
            }
            if is_due || wave.rows >= MOST_ROWS_HELD {
                self.record(std::mem::take(&mut wave), false).await?;
            }
        }
        tasks.join_all().await;
        self.record(wave, true).await
    }

    fn arrive(&self, wave: &mut Wave, mut bundle: Bundle) {
        if self.is_full && bundle.scope.id == self.org().id {
            self.remember_users(bundle.assignments.take());
        }
        wave.add(bundle);
    }

    /// Reads a project, or else the organization's own listings. The lane is kept until the result is taken.
    async fn read_scope(
        self: Arc<Self>,
        target: Option<Target>,
        kinds: BTreeSet<Kind>,
        results: mpsc::Sender<Result<Bundle>>,
    ) {
        let mut lane = self.round.lanes.enter().await;
        // Boxed, so that the thousands of tasks that wait for a lane stay small.
        let bundle = Box::pin(async {
            let mut bundle = match &target {
                Some(target) => self.read_identity(target, Kind::Project).await?,
                None => Bundle::new(self.org()),
            };
            let indirect = Kind::IndirectUsers;
            let was_flattened =
                self.state(&bundle.scope.id, indirect).is_some_and(|state| state.coverage != Coverage::Unwatched);
            if self.is_full
                && was_flattened
                && !kinds.contains(&indirect)
                && !bundle.readings.iter().any(|r| r.kind == indirect)
            {
                bundle.readings.push(Reading::new(indirect, Verdict::Unwatched));
            }
            self.read(&mut lane, &mut bundle, &kinds).await.map(|()| bundle)
        });
        // Sending fails only if the round has already ended with an error.
        let _ = results.send(bundle.await).await;
        if target.is_some_and(|target| target.is_watched()) {
            self.round.tally.projects_done.fetch_add(1, Relaxed);
        }
    }

    /// Whether Atlas's flattened lists have to stand in for the organization's users.
    fn flattens(&self, users: Option<&Reading>) -> bool {
        let forbidden = |cause: Cause| matches!(cause, Cause::Denied | Cause::Missing);
        let in_use =
            || self.plan.states.values().any(|state| state.key.kind == Kind::IndirectUsers && state.coverage.counts());
        match (
            users.map(|reading| &reading.verdict),
            self.state(&self.org().id, Kind::OrgUsers).map(|state| &state.coverage),
        ) {
            (Some(Verdict::Failed(error)), _) if forbidden(error.cause()) => true,
            (Some(Verdict::Read(_)), _) | (_, Some(Coverage::Read)) => false,
            (_, Some(Coverage::Gap { .. })) => true,
            _ => in_use(),
        }
    }
}
