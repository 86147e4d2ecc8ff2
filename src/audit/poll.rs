//! A full poll, start to finish.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::pass::{Pacing, Pass, Sign};
use super::reader::{Discovered, Reader};
use super::{Auditor, Stats, Storage};
use crate::atlas::Slots;
use crate::judge::ScopeResult;
use crate::judge::health::{Checkup, ROSTER};
use crate::model::{Cause, Condition, Failure, Kind, ListingId, Notes, PollRecord, Roster, ScopeId, Time};
use crate::plan::{LastDiscovery, Plan};
use crate::store::Result;
use crate::vitals::lock;

/// After this no request starts, and every listing that is left fails.
pub const LONGEST_POLL: Duration = Duration::from_secs(600);
/// How long the projects wait for the organization's own listings, which are best read first.
const HEAD_START: Duration = Duration::from_secs(2);
const PACING: Pacing = Pacing {
    is_full: true,
    quiet: Duration::from_millis(1500),
    longest_hold: Duration::from_secs(20),
    longest: Duration::from_secs(86_400),
};

impl<L: Storage> Auditor<L> {
    /// What Atlas would not give goes into `stats`. Only a failing database is an error.
    pub async fn poll(self: &Arc<Self>, stats: &Arc<Stats>) -> Result<()> {
        let (started, slots) =
            ((self.services.clock)(), Slots::new(self.setup.concurrency.0, LONGEST_POLL).counting(stats.steps.clone()));
        join_all(self.setup.clients.iter().map(|client| client.begin_poll())).await;
        let (discovered, roster) = tokio::join!(self.discover(&slots), self.read_roster());
        let Discovered { plans, mut outcomes, dead_ends, .. } = discovered?;
        let audits = plans.into_iter().map(|plan| self.audit(plan, &dead_ends, &slots, stats));
        join_all(audits).await.into_iter().collect::<Result<()>>()?;
        self.retries_gaps.store(false, Relaxed);

        let mut notes = Notes::new();
        if let Some(roster) = roster? {
            notes.extend(roster.as_ref().ok().map(|headcount| (Roster::NOTE.to_owned(), headcount.to_string())));
            outcomes.insert((ScopeId(ROSTER.to_owned()), Kind::Roster), (ROSTER.to_owned(), roster.err()));
        }
        self.close(started, &outcomes, notes, stats).await
    }

    async fn audit(
        self: &Arc<Self>,
        plan: Plan,
        dead_ends: &[Option<Failure>],
        slots: &Slots,
        stats: &Arc<Stats>,
    ) -> Result<()> {
        let (org, timekeeper) = (plan.org.scope.id.clone(), plan.org.readers.first().copied().unwrap_or(0));
        let reader =
            Reader { auditor: self.clone(), org: org.clone(), dead_ends: dead_ends.to_vec(), slow_feeds: 0.into() };
        let mut pass = Pass::new(reader, PACING, timekeeper, slots, stats);
        stats.projects.fetch_add(plan.projects.iter().filter(|target| target.is_watched()).count(), Relaxed);
        lock(&self.fast_lane_plans).entry(org.clone()).or_default();
        let follow = |sign: Option<Sign>| {
            let Some(Sign::Memberships(memberships)) = sign else { return false };
            let mut fast_lane_plans = lock(&self.fast_lane_plans);
            memberships
                .into_iter()
                .for_each(|memberships| fast_lane_plans.entry(org.clone()).or_default().seed(memberships));
            stats.scopes_done.fetch_add(1, Relaxed);
            true
        };

        // The organization's name goes into the first batch, however slow the rest of it is.
        let listings = pass.listings();
        let mut request = pass.planner(&listings).request(&plan.org, plan.span, &BTreeMap::new());
        let readings =
            std::mem::take(&mut request.settled).into_iter().map(|reading| (reading.kind, reading)).collect();
        pass.batch.add(ScopeResult { target: plan.org.clone(), readings, ..ScopeResult::default() });
        pass.send(request);
        follow(timeout(HEAD_START, pass.next()).await.unwrap_or(Ok(None))?);

        let (planner, none) = (pass.planner(&listings), BTreeMap::new());
        let fresh = pass.batch.results.get(&org).map_or(&none, |result| &result.readings);
        let requests: Vec<_> = plan.projects.iter().map(|target| planner.request(target, plan.span, fresh)).collect();
        let feeds: Vec<_> =
            plan.projects.iter().chain([&plan.org]).filter_map(|target| planner.feed_request(target)).collect();
        drop(listings);
        requests.into_iter().for_each(|request| pass.send(request));
        while follow(pass.next().await?) {}
        let discovery = serde_json::to_string(&plan.discovery)?;
        pass.record(Some(&[(LastDiscovery::key(&org), discovery)].into())).await?;
        pass.examine().await?;

        // The feeds come last, to find what the listings have missed.
        feeds.into_iter().for_each(|request| pass.send(request));
        while pass.next().await?.is_some() {}
        pass.record(None).await?;
        if let Some(fast_lane_plan) = lock(&self.fast_lane_plans).get_mut(&org) {
            pass.changed.into_iter().for_each(|place| fast_lane_plan.suspect(place, self.tick()));
        }
        Ok(())
    }

    /// Its headcount, or why it can't be believed. None without `[roster]`.
    async fn read_roster(&self) -> Result<Option<std::result::Result<usize, Failure>>> {
        let Some(read_roster) = &self.setup.roster else { return Ok(None) };
        let last =
            self.services.store.notes(&[Roster::NOTE.to_owned()]).await?.into_values().find_map(|it| it.parse().ok());
        let read = read_roster(last).await;
        *lock(&self.roster) = read.as_ref().ok().cloned();
        Ok(Some(read.map(|roster| roster.headcount).map_err(|reason| Failure::new(Cause::Roster, reason))))
    }

    /// The last commit of a full poll: its record, and the audit's own health.
    async fn close(
        &self,
        started: Time,
        outcomes: &BTreeMap<ListingId, (String, Option<Failure>)>,
        notes: Notes,
        stats: &Stats,
    ) -> Result<()> {
        for ((scope, kind), failure) in
            outcomes.iter().filter_map(|(place, (_, failure))| Some((place, failure.as_ref()?)))
        {
            stats.fail(&kind.place(scope), *kind, &failure.reason);
        }
        let (_turn, storage) = (self.judging.lock().await, &self.services.store);
        let (known, conditions, now) =
            (&self.known().await?, &storage.conditions("audit:", true).await?, (self.services.clock)());
        let troubles = &storage.notes(&conditions.iter().map(Condition::trouble_key).collect::<Vec<_>>()).await?;
        let mut transaction =
            Checkup { settings: &self.setup.settings, known, conditions, notes: troubles, now }.judge(outcomes);
        transaction.notes.extend(notes);
        let [read, failed] =
            [&stats.read, &stats.failed].map(|count| i64::try_from(count.load(Relaxed)).unwrap_or(i64::MAX));
        transaction.poll =
            Some(PollRecord { started, read, failed, fresh_until: (self.setup.fresh_until)(started, now) });
        self.commit(transaction, true, stats).await
    }
}
