//! One turn of the fast lane. It runs beside the full poll, on requests of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::pass::{Arrival, Manner, Pass, Sign};
use super::reader::Reader;
use super::{Auditor, Ledger, Tally};
use crate::atlas::Lanes;
use crate::model::{Judgment, Kind, Place, ScopeId};
use crate::plan::{Lookout, Standing};
use crate::store::Result;
use crate::vitals::{FAST_LANE_NOTE, lock};

/// The fast lane does not wait out trouble. That is the full poll's job.
const PATIENCE: Duration = Duration::from_secs(20);
const MANNER: Manner = Manner {
    is_full: false,
    quiet: Duration::from_millis(400),
    longest_hold: Duration::from_secs(3),
    longest: Duration::from_secs(10),
};

impl<L: Ledger> Auditor<L> {
    /// Gives the reason if something could not be read.
    pub async fn watch(self: &Arc<Self>, tally: &Arc<Tally>) -> Result<Option<String>> {
        let (lanes, orgs) = (
            Lanes::new(self.setup.concurrency.1.max(1), PATIENCE),
            Vec::from_iter(lock(&self.lookouts).keys().cloned()),
        );
        let turns = join_all(orgs.into_iter().map(|org| self.turn(org, &lanes, tally))).await;
        Ok(turns.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().next())
    }

    /// Leaves word for `status` of why the fast lane keeps failing, or that it does not.
    pub async fn note_fast_lane(&self, trouble: Option<&str>) -> Result<()> {
        let (key, value) = (FAST_LANE_NOTE.to_owned(), trouble.unwrap_or_default().to_owned());
        if self.services.store.notes(std::slice::from_ref(&key)).await?.remove(&key).unwrap_or_default() != value {
            let mut judgment = Judgment { notes: [(key, value)].into(), ..Judgment::default() };
            self.services.store.commit(&mut judgment, &self.services.clock).await?;
        }
        Ok(())
    }

    fn lookout<T>(&self, org: &ScopeId, use_it: impl FnOnce(&mut Lookout) -> T) -> T {
        use_it(lock(&self.lookouts).entry(org.clone()).or_default())
    }

    async fn turn(self: &Arc<Self>, org: ScopeId, lanes: &Lanes, tally: &Arc<Tally>) -> Result<Option<String>> {
        let listings = self.listings(&org);
        let own = listings.get(&org, Kind::Organization).filter(|state| state.coverage.counts());
        let Some(timekeeper) = own.and_then(|state| self.setup.settings.reader(&state.credential)) else {
            return Ok(None);
        };
        let reader = Reader { auditor: self.clone(), org: org.clone(), dead_ends: Vec::new(), slow_feeds: 0.into() };
        let mut pass = Pass::new(reader, MANNER, timekeeper, lanes, tally);

        let planner = pass.planner(&listings);
        let (glances, glimpses) = (Lookout::glances(&planner), self.lookout(&org, |it| it.glimpses(&planner)));
        drop(listings);
        glances.into_iter().for_each(|errand| pass.send(errand));
        glimpses.into_iter().for_each(|(scope, ask)| pass.glimpse(scope, ask));
        self.send_probes(&mut pass, lanes).await?;

        let (mut asked, mut is_surveying, mut is_surveyed) = (BTreeMap::new(), false, false);
        loop {
            let listings = pass.listings();
            self.lookout(&org, |it| it.errands(&pass.planner(&listings), &mut asked))
                .into_iter()
                .for_each(|errand| pass.send(errand));
            if !is_surveying && self.lookout(&org, |it| std::mem::take(&mut it.wants_survey)) {
                let (auditor, lanes) = (self.clone(), lanes.clone());
                pass.spawn(async move { (None, Box::pin(auditor.survey(&lanes)).await.map(Arrival::Survey)) });
                is_surveying = true;
            }
            drop(listings);
            let Some(sign) = pass.next().await? else { break };
            is_surveyed |= self.follow(&mut pass, sign).await?;
        }

        let is_cut_short = pass.abandon();
        self.lookout(&org, |it| it.wants_survey |= is_surveying && (is_cut_short || !is_surveyed));
        pass.record(None).await?;
        if !pass.changed.is_empty() || tally.events.load(std::sync::atomic::Ordering::Relaxed) > 0 {
            pass.examine().await?;
        }
        let name = |(scope, kind): &Place| format!("{} of {}", kind.label(), pass.listings().named(scope).name);
        let failure = pass.failures.first().map(|(place, reason)| format!("cannot read {}: {reason}", name(place)));
        Ok(failure
            .or(is_cut_short.then(|| format!("Atlas did not answer within {} seconds", MANNER.longest.as_secs()))))
    }

    /// For each listing whose rows don't show their projects: asks for those of a few entries, and looks at their roles
    /// in one project.
    async fn send_probes(self: &Arc<Self>, pass: &mut Pass<L>, lanes: &Lanes) -> Result<()> {
        let (org, listings) = (pass.reader.org.clone(), pass.listings());
        for (kind, (in_projects, _)) in
            Kind::at_level(true).into_iter().filter_map(|kind| Some((kind, kind.spec().probes?)))
        {
            let Some(ask) = pass.planner(&listings).reread(&org, kind) else { continue };
            let stored = self.services.store.entries(&org, &[(org.clone(), kind)], None).await?;
            let ids: Vec<String> = stored.into_values().flatten().map(|held| held.entry.id).collect();
            let holding = Vec::from_iter(
                self.holding(pass, in_projects, &ids).await?.into_iter().map(|project| (project, in_projects)),
            );
            self.lookout(&org, |it| it.make_a_round(&holding, &ids, self.tick()));
            for id in self.lookout(&org, |it| it.probes(&ids)).into_iter().cloned() {
                let (client, lanes, org) = (self.setup.clients[ask.readers[0]].clone(), lanes.clone(), org.clone());
                pass.spawn(async move {
                    let projects = client.probe(&mut lanes.enter().await, kind, &org, &id).await.ok();
                    (None, Ok(Arrival::Probe(kind, id, projects)))
                });
            }
        }
        Ok(())
    }

    /// The projects whose listing of this kind has any of these entries.
    async fn holding(&self, pass: &mut Pass<L>, kind: Kind, ids: &[String]) -> Result<BTreeSet<ScopeId>> {
        let places: Vec<Place> = pass.listings().projects().into_iter().map(|project| (project.id, kind)).collect();
        let stored = self.services.store.entries(&pass.reader.org, &places, Some(ids)).await?;
        Ok(stored.into_iter().filter(|(_, held)| !held.is_empty()).map(|((scope, _), _)| scope).collect())
    }

    /// Tells the lookout of a sign. True if it was a complete survey.
    async fn follow(&self, pass: &mut Pass<L>, sign: Sign) -> Result<bool> {
        let (org, listings, at) = (&pass.reader.org.clone(), &pass.listings(), self.tick());
        match sign {
            Sign::Shares(all) => {
                all.into_iter().for_each(|shares| self.lookout(org, |it| it.notice_shares(shares, listings, at)))
            }
            Sign::Entries(scope, entries, began) => {
                self.lookout(org, |it| it.notice_feed(&scope, &entries, began, listings, at))
            }
            Sign::Probe(kind, id, projects) => {
                let (Some((in_projects, _)), Some(projects)) = (kind.spec().probes, projects) else { return Ok(false) };
                if self.lookout(org, |it| it.is_probe_news(&id, &projects)) {
                    let differing = &self.holding(pass, in_projects, &[id]).await? ^ &BTreeSet::from_iter(projects);
                    self.lookout(org, |it| {
                        differing.into_iter().for_each(|project| it.suspect((project, in_projects), at))
                    });
                }
            }
            Sign::Survey(surveyed) => {
                // Whatever the config has changed is the full poll's to tell.
                for plan in surveyed.plans.iter().filter(|plan| plan.org.scope.id == *org) {
                    for target in
                        plan.projects.iter().filter(|it| it.born.is_some() || matches!(it.standing, Standing::Gone))
                    {
                        pass.send(pass.planner(listings).errand(target, plan.span, &BTreeMap::new()));
                    }
                }
                return Ok(surveyed.is_complete);
            }
        }
        Ok(false)
    }
}
