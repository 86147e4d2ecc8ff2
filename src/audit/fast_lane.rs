//! One turn of the fast lane. It runs beside the full poll, on requests of its own.

use std::collections::{BTreeMap, BTreeSet};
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
use crate::model::{Kind, ListingId, NoteKey, Notes, Read, ScopeId, Transaction};
use crate::plan::{FastLanePlan, Presence};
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
        let (slots, orgs) = (
            Slots::new(self.setup.concurrency.1.max(1), PATIENCE),
            Vec::from_iter(lock(&self.fast_lane_plans).keys().cloned()),
        );
        let turns = join_all(orgs.into_iter().map(|org| self.turn(org, &slots, stats))).await;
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

    fn fast_lane_plan<T>(&self, org: &ScopeId, use_it: impl FnOnce(&mut FastLanePlan) -> T) -> T {
        use_it(lock(&self.fast_lane_plans).entry(org.clone()).or_default())
    }

    async fn turn(self: &Arc<Self>, org: ScopeId, slots: &Slots, stats: &Arc<Stats>) -> Result<Option<String>> {
        let listings = self.listings(&org);
        let own = listings.get(&org, Kind::Organization).filter(|state| state.coverage.counts());
        let Some(timekeeper) = own.and_then(|state| self.setup.settings.reader(&state.credential)) else {
            return Ok(None);
        };
        let recorder = Recorder::new(Reader::new(self, &org, &[]), Stage::FastLane, timekeeper, slots, stats);
        let (mut pass, mut failures) = (Pass::new(recorder, PACING), Vec::new());

        let planner = pass.recorder.planner(&listings);
        let (glances, glimpses) =
            (FastLanePlan::glances(&planner), self.fast_lane_plan(&org, |it| it.glimpses(&planner)));
        drop(listings);
        glances.into_iter().for_each(|request| pass.send(request));
        glimpses.into_iter().for_each(|(scope, ask)| pass.send_for_recent_entries(scope, ask));
        self.send_probes(&mut pass, slots).await?;

        let (mut asked, mut is_discovering, mut is_discovered) = (BTreeMap::new(), false, false);
        loop {
            let listings = pass.recorder.listings();
            self.fast_lane_plan(&org, |it| it.requests(&pass.recorder.planner(&listings), &mut asked))
                .into_iter()
                .for_each(|request| pass.send(request));
            if !is_discovering && self.fast_lane_plan(&org, |it| std::mem::take(&mut it.wants_discovery)) {
                let (auditor, slots) = (self.clone(), slots.clone());
                pass.spawn(async move { auditor.discover(&slots).await.map(Arrival::Discovery) });
                is_discovering = true;
            }
            drop(listings);
            let Some(sign) = pass.next().await? else { break };
            is_discovered |= self.follow(&mut pass, sign, &mut failures).await?;
        }

        let is_cut_short = pass.abandon();
        self.fast_lane_plan(&org, |it| it.wants_discovery |= is_discovering && (is_cut_short || !is_discovered));
        pass.record(Stage::FastLane, Notes::new()).await?;
        if !pass.recorder.changed.is_empty() || stats.events.load(std::sync::atomic::Ordering::Relaxed) > 0 {
            pass.recorder.evaluate_policy().await?;
        }
        let name =
            |(scope, kind): &ListingId| format!("{} of {}", kind.label(), pass.recorder.listings().named(scope).name);
        let failure = failures.first().map(|(place, reason)| format!("cannot read {}: {reason}", name(place)));
        Ok(failure
            .or(is_cut_short.then(|| format!("Atlas did not answer within {} seconds", PACING.longest.as_secs()))))
    }

    /// For each listing whose rows don't show their projects: asks for those of a few entries, and looks at their roles
    /// in one project.
    async fn send_probes(self: &Arc<Self>, pass: &mut Pass<L>, slots: &Slots) -> Result<()> {
        let (org, listings) = (pass.recorder.reader.org.clone(), pass.recorder.listings());
        for (kind, (in_projects, _)) in
            Kind::at_level(true).into_iter().filter_map(|kind| Some((kind, kind.spec().probes?)))
        {
            let Some(ask) = pass.recorder.planner(&listings).reread(&org, kind) else { continue };
            let stored = self.services.store.entries(&org, &[(org.clone(), kind)], None).await?;
            let ids: Vec<String> = stored.into_values().flatten().map(|held| held.entry.id).collect();
            let holding = Vec::from_iter(
                self.holding(pass, in_projects, &ids).await?.into_iter().map(|project| (project, in_projects)),
            );
            self.fast_lane_plan(&org, |it| it.make_a_round(&holding, &ids, self.tick()));
            for id in self.fast_lane_plan(&org, |it| it.probes(&ids)).into_iter().cloned() {
                let (client, slots, org) = (self.setup.clients[ask.readers[0]].clone(), slots.clone(), org.clone());
                pass.spawn(async move {
                    let projects = client.probe(&mut slots.enter().await, kind, &org, &id).await.ok();
                    Ok(Arrival::Probe(kind, id, projects))
                });
            }
        }
        Ok(())
    }

    /// The projects whose listing of this kind has any of these entries.
    async fn holding(&self, pass: &mut Pass<L>, kind: Kind, ids: &[String]) -> Result<BTreeSet<ScopeId>> {
        let places: Vec<ListingId> =
            pass.recorder.listings().projects().into_iter().map(|project| (project.id, kind)).collect();
        let stored = self.services.store.entries(&pass.recorder.reader.org, &places, Some(ids)).await?;
        Ok(stored.into_iter().filter(|(_, held)| !held.is_empty()).map(|((scope, _), _)| scope).collect())
    }

    /// Tells the fast_lane_plan of a sign. True if it was a complete discovery.
    async fn follow(&self, pass: &mut Pass<L>, sign: Arrival, failures: &mut Vec<(ListingId, String)>) -> Result<bool> {
        let (org, listings, at) = (&pass.recorder.reader.org.clone(), &pass.recorder.listings(), self.tick());
        let mut note_failure = |scope: &ScopeId, read: &Read| {
            failures.extend(read.failure().map(|failure| ((scope.clone(), read.kind), failure.reason.clone())));
        };
        match sign {
            Arrival::Quiet => {}
            Arrival::Scope(mut result) => {
                result.reads.values().for_each(|read| note_failure(&result.target.scope.id, read));
                for memberships in std::mem::take(&mut result.memberships) {
                    self.fast_lane_plan(org, |it| it.notice_shares(memberships, listings, at));
                }
                pass.add(result);
            }
            Arrival::RecentEntries(scope, read) => {
                note_failure(&scope, &read);
                let began = Some(read.span.began).filter(|_| read.failure().is_none());
                let entries = read.feed().map_or(&[][..], |feed| &feed.entries);
                self.fast_lane_plan(org, |it| it.notice_feed(&scope, entries, began, listings, at));
                pass.add_recent_entries(scope, read);
            }
            Arrival::Probe(kind, id, projects) => {
                let (Some((in_projects, _)), Some(projects)) = (kind.spec().probes, projects) else { return Ok(false) };
                if self.fast_lane_plan(org, |it| it.is_probe_news(&id, &projects)) {
                    let differing = &self.holding(pass, in_projects, &[id]).await? ^ &BTreeSet::from_iter(projects);
                    self.fast_lane_plan(org, |it| {
                        differing.into_iter().for_each(|project| it.suspect((project, in_projects), at))
                    });
                }
            }
            Arrival::Discovery(discovered) => {
                // Whatever the config has changed is the full poll's to tell.
                for plan in discovered.plans.iter().filter(|plan| plan.org.scope.id == *org) {
                    for target in
                        plan.projects.iter().filter(|it| it.created.is_some() || matches!(it.presence, Presence::Gone))
                    {
                        pass.send(pass.recorder.planner(listings).request(target, plan.span, &BTreeMap::new()));
                    }
                }
                return Ok(discovered.is_complete);
            }
        }
        Ok(false)
    }
}
