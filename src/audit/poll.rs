//! A full poll, start to finish.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::pass::{Manner, Pass, Sign};
use super::reader::{Reader, Surveyed};
use super::{Auditor, Ledger, Tally};
use crate::atlas::Lanes;
use crate::judge::Bundle;
use crate::judge::health::{Checkup, ROSTER};
use crate::model::{Cause, Condition, Failure, Kind, Notes, Place, PollRecord, Roster, ScopeId, Time};
use crate::plan::{Discovery, Plan};
use crate::store::Result;
use crate::vitals::lock;

/// After this no request starts, and every listing that is left fails.
pub const LONGEST_POLL: Duration = Duration::from_secs(600);
/// How long the projects wait for the organization's own listings, which are best read first.
const HEAD_START: Duration = Duration::from_secs(2);
const MANNER: Manner = Manner {
    is_full: true,
    quiet: Duration::from_millis(1500),
    longest_hold: Duration::from_secs(20),
    longest: Duration::from_secs(86_400),
};

impl<L: Ledger> Auditor<L> {
    /// What Atlas would not give goes into `tally`. Only a failing database is an error.
    pub async fn poll(self: &Arc<Self>, tally: &Arc<Tally>) -> Result<()> {
        let (started, lanes) = ((self.services.clock)(), Lanes::new(self.setup.concurrency.0, LONGEST_POLL));
        join_all(self.setup.clients.iter().map(|client| client.begin_poll())).await;
        let (surveyed, roster) = tokio::join!(self.survey(&lanes), self.read_roster());
        let Surveyed { plans, mut outcomes, dead_ends, .. } = surveyed?;
        let audits = plans.into_iter().map(|plan| self.audit(plan, &dead_ends, &lanes, tally));
        join_all(audits).await.into_iter().collect::<Result<()>>()?;
        self.retries_gaps.store(false, Relaxed);

        let mut notes = Notes::new();
        if let Some(roster) = roster? {
            notes.extend(roster.as_ref().ok().map(|headcount| (Roster::NOTE.to_owned(), headcount.to_string())));
            outcomes.insert((ScopeId(ROSTER.to_owned()), Kind::Roster), (ROSTER.to_owned(), roster.err()));
        }
        self.close(started, &outcomes, notes, tally).await
    }

    async fn audit(
        self: &Arc<Self>,
        plan: Plan,
        dead_ends: &[Option<Failure>],
        lanes: &Lanes,
        tally: &Arc<Tally>,
    ) -> Result<()> {
        let (org, timekeeper) = (plan.org.scope.id.clone(), plan.org.readers.first().copied().unwrap_or(0));
        let reader =
            Reader { auditor: self.clone(), org: org.clone(), dead_ends: dead_ends.to_vec(), slow_feeds: 0.into() };
        let mut pass = Pass::new(reader, MANNER, timekeeper, lanes, tally);
        tally.projects.fetch_add(plan.projects.iter().filter(|target| target.is_watched()).count(), Relaxed);
        lock(&self.lookouts).entry(org.clone()).or_default();
        let follow = |sign: Option<Sign>| {
            let Some(Sign::Shares(shares)) = sign else { return false };
            let mut lookouts = lock(&self.lookouts);
            shares.into_iter().for_each(|shares| lookouts.entry(org.clone()).or_default().seed(shares));
            tally.scopes_done.fetch_add(1, Relaxed);
            true
        };

        // The organization's name goes into the first wave, however slow the rest of it is.
        let listings = pass.listings();
        let mut errand = pass.planner(&listings).errand(&plan.org, plan.span, &BTreeMap::new());
        let readings = std::mem::take(&mut errand.settled).into_iter().map(|reading| (reading.kind, reading)).collect();
        pass.wave.add(Bundle { target: plan.org.clone(), readings, ..Bundle::default() });
        pass.send(errand);
        follow(timeout(HEAD_START, pass.next()).await.unwrap_or(Ok(None))?);

        let (planner, none) = (pass.planner(&listings), BTreeMap::new());
        let fresh = pass.wave.bundles.get(&org).map_or(&none, |bundle| &bundle.readings);
        let errands: Vec<_> = plan.projects.iter().map(|target| planner.errand(target, plan.span, fresh)).collect();
        let feeds: Vec<_> =
            plan.projects.iter().chain([&plan.org]).filter_map(|target| planner.feed_errand(target)).collect();
        drop(listings);
        errands.into_iter().for_each(|errand| pass.send(errand));
        while follow(pass.next().await?) {}
        let discovery = serde_json::to_string(&plan.discovery)?;
        pass.record(Some(&[(Discovery::key(&org), discovery)].into())).await?;
        pass.examine().await?;

        // The feeds come last, to find what the listings have missed.
        feeds.into_iter().for_each(|errand| pass.send(errand));
        while pass.next().await?.is_some() {}
        pass.record(None).await?;
        if let Some(lookout) = lock(&self.lookouts).get_mut(&org) {
            pass.changed.into_iter().for_each(|place| lookout.suspect(place, self.tick()));
        }
        Ok(())
    }

    /// Its headcount, or why it can't be believed. None without `[roster]`.
    async fn read_roster(&self) -> Result<Option<std::result::Result<usize, Failure>>> {
        let Some(file) = self.setup.roster.clone() else { return Ok(None) };
        let last =
            self.services.store.notes(&[Roster::NOTE.to_owned()]).await?.into_values().find_map(|it| it.parse().ok());
        let read = tokio::task::spawn_blocking(move || file.believed(last))
            .await
            .unwrap_or_else(|error| Err(error.to_string()));
        *lock(&self.roster) = read.as_ref().ok().cloned();
        Ok(Some(read.map(|roster| roster.headcount).map_err(|reason| Failure::new(Cause::Roster, reason))))
    }

    /// The last commit of a full poll: its record, and the audit's own health.
    async fn close(
        &self,
        started: Time,
        outcomes: &BTreeMap<Place, (String, Option<Failure>)>,
        notes: Notes,
        tally: &Tally,
    ) -> Result<()> {
        for ((scope, kind), failure) in
            outcomes.iter().filter_map(|(place, (_, failure))| Some((place, failure.as_ref()?)))
        {
            tally.fail(&kind.place(scope), *kind, &failure.reason);
        }
        let (_turn, ledger) = (self.judging.lock().await, &self.services.store);
        let (known, conditions, now) =
            (&self.known().await?, &ledger.conditions("audit:", true).await?, (self.services.clock)());
        let troubles = &ledger.notes(&conditions.iter().map(Condition::trouble_key).collect::<Vec<_>>()).await?;
        let mut judgment =
            Checkup { settings: &self.setup.settings, known, conditions, notes: troubles, now }.judge(outcomes);
        judgment.notes.extend(notes);
        let [read, failed] =
            [&tally.read, &tally.failed].map(|count| i64::try_from(count.load(Relaxed)).unwrap_or(i64::MAX));
        judgment.poll = Some(PollRecord { started, read, failed, fresh_until: (self.setup.fresh_until)(started, now) });
        self.commit(judgment, true, tally).await
    }
}
