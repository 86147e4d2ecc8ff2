//! One pass over one organization, by a full poll or by the fast lane: reads side by side, judged in waves.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use chrono::TimeDelta;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::reader::{Reader, Surveyed};
use super::{Auditor, Ledger, Tally};
use crate::atlas::{Lane, Lanes};
use crate::judge::policy::{self, Examination};
use crate::judge::{Bundle, Context, Draft, Facts, Gathered, Wanted, Wave};
use crate::model::{
    Activity, Failure, Holdings, Judgment, Kind, Listings, Notes, Outcome, Place, Reading, Rule, ScopeId, Shares, Tick,
    Time,
};
use crate::plan::{Ask, Errand, FeedRange, Planner};
use crate::store::Result;
use crate::vitals::lock;

/// The longest that an alert waits for its actor, and for the other reads that its claims rest on.
const FOLLOW_UP: Duration = Duration::from_millis(4500);
const MOST_FOLLOW_UPS: usize = 3;
/// A wave is committed once it holds about this many entries, which bounds the memory.
const MOST_ROWS_HELD: usize = 8000;
/// A first read goes in smaller parts, of at least so many entries and scopes. The allocator keeps its peak for good.
const SMALL_WAVE: (usize, usize) = (500, 16);

/// What tells a full poll from a turn of the fast lane.
#[derive(Clone, Copy)]
pub struct Manner {
    pub is_full: bool,
    /// Changes are committed together, so that one action is one message, unless the rest has gone quiet for this long
    pub quiet: Duration,
    /// or they have waited for this long.
    pub longest_hold: Duration,
    /// Whatever is still being read then is given up.
    pub longest: Duration,
}

/// What a task comes back with.
pub enum Arrival {
    Bundle(Bundle),
    Glimpse(ScopeId, Reading),
    Probe(Kind, String, Option<Vec<ScopeId>>),
    Survey(Surveyed),
}

/// What the fast lane can learn from an arrival, once the rest has gone into the wave.
pub enum Sign {
    Shares(Vec<Shares>),
    Entries(ScopeId, Vec<Activity>, Option<Time>),
    Probe(Kind, String, Option<Vec<ScopeId>>),
    Survey(Surveyed),
}

pub struct Pass<L> {
    pub reader: Arc<Reader<L>>,
    pub wave: Wave,
    /// The listings whose entries have changed, and the reads that have failed.
    pub changed: BTreeSet<Place>,
    pub failures: Vec<(Place, String)>,
    manner: Manner,
    lanes: Lanes,
    tally: Arc<Tally>,
    /// The credential whose idea of Atlas's time is used.
    timekeeper: usize,
    began: Tick,
    deadline: Instant,
    /// A task keeps its lane until its result is taken.
    tasks: JoinSet<(Option<Lane>, Result<Arrival>)>,
    gathered: Gathered,
    rows_held: usize,
    /// When the wave's first change arrived, and when anything last did.
    held_since: Option<Instant>,
    last_arrival: Instant,
}

impl<L: Ledger> Pass<L> {
    pub fn new(reader: Reader<L>, manner: Manner, timekeeper: usize, lanes: &Lanes, tally: &Arc<Tally>) -> Self {
        let (wave, changed, failures, tasks, gathered, rows_held, held_since) = Default::default();
        let (began, lanes, tally, last_arrival) = (reader.auditor.tick(), lanes.clone(), tally.clone(), Instant::now());
        let (reader, deadline) = (Arc::new(reader), last_arrival + manner.longest);
        Self {
            reader,
            wave,
            changed,
            failures,
            manner,
            lanes,
            tally,
            timekeeper,
            began,
            deadline,
            tasks,
            gathered,
            rows_held,
            held_since,
            last_arrival,
        }
    }

    fn auditor(&self) -> &Auditor<L> {
        &self.reader.auditor
    }

    pub fn listings(&self) -> Listings {
        self.auditor().listings(&self.reader.org)
    }

    pub fn planner<'a>(&'a self, listings: &'a Listings) -> Planner<'a> {
        let Context { settings, org, now, .. } = self.context(listings);
        Planner {
            settings,
            org,
            listings,
            now,
            retries_gaps: self.manner.is_full && self.auditor().retries_gaps.load(Relaxed),
        }
    }

    fn context<'a>(&'a self, listings: &'a Listings) -> Context<'a> {
        let Auditor { setup, services, .. } = self.auditor();
        let now = setup.clients[self.timekeeper].now();
        let skew = Some(now - (services.clock)()).filter(|skew| skew.abs() > TimeDelta::seconds(1)).unwrap_or_default();
        let (settings, org, gathered) = (&setup.settings, &self.reader.org, &self.gathered);
        Context { settings, org, listings, gathered, is_full: self.manner.is_full, began: self.began, now, skew }
    }

    pub fn spawn(&mut self, task: impl Future<Output = (Option<Lane>, Result<Arrival>)> + Send + 'static) {
        self.tasks.spawn(task);
    }

    pub fn send(&mut self, errand: Errand) {
        self.tasks.spawn(run(self.reader.clone(), self.lanes.clone(), errand));
    }

    pub fn glimpse(&mut self, scope: ScopeId, ask: Ask) {
        self.tasks.spawn(glimpse(self.reader.clone(), self.lanes.clone(), scope, ask));
    }

    /// Takes the next arrival, and commits the wave whenever that is due. None when nothing is left, or no time.
    pub async fn next(&mut self) -> Result<Option<Sign>> {
        loop {
            let Manner { quiet, longest_hold, .. } = self.manner;
            let overdue = self.held_since.map(|since| since + longest_hold);
            let is_ripe = match overdue {
                Some(at) => at <= Instant::now(),
                None => self.rows_held >= SMALL_WAVE.0 && self.wave.bundles.len() >= SMALL_WAVE.1,
            };
            if !self.tasks.is_empty() && (is_ripe || self.rows_held >= MOST_ROWS_HELD) {
                self.record(None).await?;
                continue;
            }
            let due = overdue.map(|overdue| overdue.min(self.last_arrival + quiet)).filter(|due| *due < self.deadline);
            match timeout_at(due.unwrap_or(self.deadline), self.tasks.join_next()).await {
                Ok(Some(Ok((_lane, arrival)))) => return Ok(Some(self.take(arrival?))),
                Ok(Some(Err(error))) => std::panic::resume_unwind(error.into_panic()),
                Err(_) if due.is_some() => self.record(None).await?,
                Err(_) | Ok(None) => return Ok(None),
            }
        }
    }

    /// Gives up on what is still being read. True if there was any.
    pub fn abandon(&mut self) -> bool {
        !std::mem::take(&mut self.tasks).is_empty()
    }

    fn take(&mut self, arrival: Arrival) -> Sign {
        self.last_arrival = Instant::now();
        let mut note_failure = |scope: &ScopeId, reading: &Reading| {
            self.failures
                .extend(reading.failure().map(|it: &Failure| ((scope.clone(), reading.kind), it.reason.clone())));
        };
        match arrival {
            Arrival::Bundle(mut bundle) => {
                bundle
                    .readings
                    .values()
                    .filter(|_| !self.manner.is_full)
                    .for_each(|it| note_failure(&bundle.target.scope.id, it));
                let (has_news, rows) = self.gathered.add(&bundle, &self.reader.auditor.listings(&self.reader.org));
                self.held_since = self.held_since.or(has_news.then_some(self.last_arrival));
                self.rows_held += rows;
                let shares = std::mem::take(&mut bundle.shares);
                self.wave.add(bundle);
                Sign::Shares(shares)
            }
            Arrival::Glimpse(scope, reading) => {
                note_failure(&scope, &reading);
                let began = Some(reading.span.began).filter(|_| reading.failure().is_none());
                let entries = if let Outcome::Fed(feed) = &reading.outcome { feed.entries.clone() } else { Vec::new() };
                self.wave.glimpses.push((scope.clone(), reading));
                Sign::Entries(scope, entries, began)
            }
            Arrival::Probe(kind, id, projects) => Sign::Probe(kind, id, projects),
            Arrival::Survey(surveyed) => Sign::Survey(surveyed),
        }
    }

    /// Judges the wave and commits it, after reading whatever lets the judge say more. `closing` has the notes of a
    /// full poll's last wave.
    pub async fn record(&mut self, closing: Option<&Notes>) -> Result<()> {
        let (auditor, deadline, mut failed) =
            (self.reader.auditor.clone(), Instant::now() + FOLLOW_UP, BTreeSet::new());
        for round in 0.. {
            let (turn, listings) = (auditor.judging.lock().await, self.listings());
            let mut draft = self.judge(&listings, closing.is_some()).await?;
            let reads = self.follow_ups(&draft.wanted, &draft.judgment.listings, &failed);
            if !reads.is_empty() && round < MOST_FOLLOW_UPS && Instant::now() < deadline {
                drop((draft, turn));
                self.follow_up(reads, deadline, &mut failed).await?;
                continue;
            }
            if let Some(notes) = closing {
                draft.judgment.notes.extend(notes.clone());
                draft.judgment.sign_ins = self.reader.sign_ins().into_iter().collect();
            }
            let updates =
                draft.judgment.updates.iter().filter(|(_, it)| !it.closed.is_empty() || !it.opened.is_empty());
            let changed: Vec<Place> =
                updates.map(|(place, _)| place.clone()).filter(|(scope, kind)| listings.counts(scope, *kind)).collect();
            let is_kept = self.manner.is_full && (closing.is_some() || !draft.judgment.updates.is_empty());
            self.tally.count(&self.wave, &draft);

            auditor.commit(draft.judgment, is_kept, &self.tally).await?;
            self.changed.extend(changed);
            break;
        }
        (self.wave, self.rows_held, self.held_since) = Default::default();
        Ok(())
    }

    async fn judge<'a>(&'a self, listings: &'a Listings, is_last: bool) -> Result<Draft<'a>> {
        let (ledger, org, context) = (&self.auditor().services.store, &self.reader.org, self.context(listings));
        let stored = ledger.entries(org, &Draft::stored_needed(&self.wave, listings), None).await?;
        let mut draft = Draft::new(&self.wave, &stored, context);
        drop(stored);

        let needs = draft.needs(is_last);
        let mut facts = Facts { entries: ledger.entries(org, &needs.whole, None).await?, ..Facts::default() };
        facts.entries.append(&mut ledger.entries(org, &needs.partial, Some(&needs.names)).await?);
        facts.notes = ledger.notes(&needs.notes).await?;
        for ((place, name), since) in &needs.versions {
            let versions = ledger.versions(org, place, name, *since - context.greatest_skew()).await?;
            facts.versions.insert((place.clone(), name.clone()), versions);
        }
        draft.judge(&needs, &facts, is_last);
        Ok(draft)
    }

    /// The reads that the judge wants, but for those that have just failed.
    fn follow_ups(&self, wanted: &Wanted, listings: &Listings, failed: &BTreeSet<Place>) -> Vec<FollowUp> {
        let planner = self.planner(listings);
        let feed = |(scope, since): (&ScopeId, &Time)| {
            let ask = planner.reread(scope, Kind::feed(*scope == self.reader.org))?;
            let ask = Ask { range: FeedRange { since: *since, backlog: None }, ..ask };
            (!failed.contains(&(scope.clone(), ask.kind))).then(|| FollowUp::Feed(scope.clone(), ask))
        };
        let rereads = planner.rereads(wanted.listings.difference(failed)).into_iter().map(FollowUp::Listings);
        rereads.chain(wanted.feeds.iter().filter_map(feed)).collect()
    }

    async fn follow_up(&mut self, reads: Vec<FollowUp>, deadline: Instant, failed: &mut BTreeSet<Place>) -> Result<()> {
        let (lanes, mut tasks) = (self.lanes.overtaking(reads.len().min(32)), JoinSet::new());
        for read in reads {
            match read {
                FollowUp::Listings(errand) => tasks.spawn(run(self.reader.clone(), lanes.clone(), errand)),
                FollowUp::Feed(scope, ask) => tasks.spawn(glimpse(self.reader.clone(), lanes.clone(), scope, ask)),
            };
        }
        while let Ok(Some(Ok((_, arrival)))) = timeout_at(deadline, tasks.join_next()).await {
            let mut arrival = arrival?;
            match &mut arrival {
                // It is the ordinary read that says whether a listing is blind.
                Arrival::Bundle(Bundle { target, readings, .. }) => {
                    failed.extend(
                        readings
                            .extract_if(.., |_, it| it.failure().is_some())
                            .map(|(kind, _)| (target.scope.id.clone(), kind)),
                    );
                }
                Arrival::Glimpse(scope, reading) => {
                    failed.extend(reading.failure().map(|_| (scope.clone(), reading.kind)))
                }
                Arrival::Probe(..) | Arrival::Survey(_) => {}
            }
            self.take(arrival);
        }
        Ok(())
    }

    /// Holds the organization against the policy, after reading whatever a start or an end has to rest on.
    pub async fn examine(&mut self) -> Result<()> {
        let (auditor, org, deadline) =
            (self.reader.auditor.clone(), self.reader.org.clone(), Instant::now() + FOLLOW_UP);
        let (ledger, mut failed) = (&auditor.services.store, BTreeSet::new());
        for round in 0..=MOST_FOLLOW_UPS {
            let (turn, listings) = (auditor.judging.lock().await, self.listings());
            let (open, has_rules) = (
                ledger.conditions(&policy::condition_prefix(&org), false).await?,
                auditor.setup.settings.policy.has_rules(),
            );
            if open.is_empty() && !has_rules {
                break;
            }
            self.gathered.sign_ins = self.reader.sign_ins();
            let (members, roster) = (self.holdings(&listings, &org).await?, lock(&auditor.roster).clone());
            let mut examination = Examination::new(self.context(&listings), &members, roster.as_deref());
            for project in listings.projects().iter().filter(|_| has_rules) {
                examination.project(&self.holdings(&listings, &project.id).await?);
            }
            let (mut alerts, wanted) = examination.finish(&open);
            if alerts.iter().any(|alert| alert.event.data.rule == Some(Rule::Roster)) {
                policy::name_creations(&mut alerts, &ledger.creations().await?, &members);
            }
            // A violation that is about to reach more projects is told once, with all of them.
            let reads = self.follow_ups(&wanted, &listings, &failed);
            if reads.is_empty() || round == MOST_FOLLOW_UPS || Instant::now() >= deadline {
                return auditor
                    .commit(Judgment { org, listings, alerts, ..Judgment::default() }, false, &self.tally)
                    .await;
            }
            drop(turn);
            self.follow_up(reads, deadline, &mut failed).await?;
            self.record(None).await?;
        }
        Ok(())
    }

    async fn holdings(&self, listings: &Listings, scope: &ScopeId) -> Result<Holdings> {
        let places: Vec<Place> =
            listings.of(scope).filter(|(_, it)| it.is_known()).map(|(kind, _)| (scope.clone(), kind)).collect();
        let stored = self.auditor().services.store.entries(&self.reader.org, &places, None).await?;
        Ok(Holdings {
            entries: stored.into_iter().map(|((_, kind), held)| (kind, held)).collect(),
            ..listings.holdings(scope)
        })
    }
}

enum FollowUp {
    Listings(Errand),
    Feed(ScopeId, Ask),
}

async fn run<L: Ledger>(reader: Arc<Reader<L>>, lanes: Lanes, errand: Errand) -> (Option<Lane>, Result<Arrival>) {
    let mut lane = lanes.enter().await;
    // Boxed, so that the thousands of tasks that wait for a lane stay small.
    let bundle = Box::pin(reader.run(&mut lane, errand)).await;
    (Some(lane), bundle.map(Arrival::Bundle))
}

async fn glimpse<L: Ledger>(
    reader: Arc<Reader<L>>,
    lanes: Lanes,
    scope: ScopeId,
    ask: Ask,
) -> (Option<Lane>, Result<Arrival>) {
    let reading = Box::pin(reader.feed(&mut lanes.enter().await, &scope, ask)).await;
    (None, Ok(Arrival::Glimpse(scope, reading)))
}
