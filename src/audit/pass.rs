//! One pass over one organization, by a full poll or by the fast lane: reads side by side, judged in batches.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use chrono::TimeDelta;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::reader::{Discovered, Reader};
use super::{Auditor, Stats, Storage};
use crate::atlas::{Slot, Slots};
use crate::judge::policy::{self, Examination};
use crate::judge::{Batch, Context, Diff, Facts, Gathered, ScopeResult, Wanted};
use crate::model::{
    Activity, Failure, Holdings, Kind, ListingId, Listings, Memberships, Notes, Outcome, Read, Rule, ScopeId, Tick,
    Time, Transaction,
};
use crate::plan::{FeedRange, ListingRequest, Planner, Request};
use crate::store::Result;
use crate::vitals::lock;

/// The longest that an alert waits for its actor, and for the other reads that its claims rest on.
const FOLLOW_UP: Duration = Duration::from_millis(4500);
const MOST_FOLLOW_UPS: usize = 3;
/// A batch is committed once it holds about this many entries, which bounds the memory.
const MOST_ROWS_HELD: usize = 8000;
/// A first read goes in smaller parts, of at least so many entries and scopes. The allocator keeps its peak for good.
const SMALL_BATCH: (usize, usize) = (500, 16);

/// What tells a full poll from a turn of the fast lane.
#[derive(Clone, Copy)]
pub struct Pacing {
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
    ScopeResult(ScopeResult),
    Glimpse(ScopeId, Read),
    Probe(Kind, String, Option<Vec<ScopeId>>),
    Discovery(Discovered),
}

/// What the fast lane can learn from an arrival, once the rest has gone into the batch.
pub enum Sign {
    Memberships(Vec<Memberships>),
    Entries(ScopeId, Vec<Activity>, Option<Time>),
    Probe(Kind, String, Option<Vec<ScopeId>>),
    Discovery(Discovered),
}

pub struct Pass<L> {
    pub reader: Arc<Reader<L>>,
    pub batch: Batch,
    /// The listings whose entries have changed, and the reads that have failed.
    pub changed: BTreeSet<ListingId>,
    pub failures: Vec<(ListingId, String)>,
    pacing: Pacing,
    slots: Slots,
    stats: Arc<Stats>,
    /// The credential whose idea of Atlas's time is used.
    timekeeper: usize,
    began: Tick,
    deadline: Instant,
    /// A task keeps its slot until its result is taken.
    tasks: JoinSet<(Option<Slot>, Result<Arrival>)>,
    gathered: Gathered,
    rows_held: usize,
    /// When the batch's first change arrived, and when anything last did.
    held_since: Option<Instant>,
    last_arrival: Instant,
}

impl<L: Storage> Pass<L> {
    pub fn new(reader: Reader<L>, pacing: Pacing, timekeeper: usize, slots: &Slots, stats: &Arc<Stats>) -> Self {
        let (batch, changed, failures, tasks, gathered, rows_held, held_since) = Default::default();
        let (began, slots, stats, last_arrival) = (reader.auditor.tick(), slots.clone(), stats.clone(), Instant::now());
        let (reader, deadline) = (Arc::new(reader), last_arrival + pacing.longest);
        Self {
            reader,
            batch,
            changed,
            failures,
            pacing,
            slots,
            stats,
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
            retries_gaps: self.pacing.is_full && self.auditor().retries_gaps.load(Relaxed),
        }
    }

    fn context<'a>(&'a self, listings: &'a Listings) -> Context<'a> {
        let Auditor { setup, services, .. } = self.auditor();
        let now = setup.clients[self.timekeeper].now();
        let skew = Some(now - (services.clock)()).filter(|skew| skew.abs() > TimeDelta::seconds(1)).unwrap_or_default();
        let (settings, org, gathered) = (&setup.settings, &self.reader.org, &self.gathered);
        Context { settings, org, listings, gathered, is_full: self.pacing.is_full, began: self.began, now, skew }
    }

    pub fn spawn(&mut self, task: impl Future<Output = (Option<Slot>, Result<Arrival>)> + Send + 'static) {
        self.tasks.spawn(task);
    }

    pub fn send(&mut self, request: Request) {
        self.tasks.spawn(run(self.reader.clone(), self.slots.clone(), request));
    }

    pub fn glimpse(&mut self, scope: ScopeId, ask: ListingRequest) {
        self.tasks.spawn(glimpse(self.reader.clone(), self.slots.clone(), scope, ask));
    }

    /// Takes the next arrival, and commits the batch whenever that is due. None when nothing is left, or no time.
    pub async fn next(&mut self) -> Result<Option<Sign>> {
        loop {
            let Pacing { quiet, longest_hold, .. } = self.pacing;
            let overdue = self.held_since.map(|since| since + longest_hold);
            let is_ripe = match overdue {
                Some(at) => at <= Instant::now(),
                None => self.rows_held >= SMALL_BATCH.0 && self.batch.results.len() >= SMALL_BATCH.1,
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
        let mut note_failure = |scope: &ScopeId, reading: &Read| {
            self.failures
                .extend(reading.failure().map(|it: &Failure| ((scope.clone(), reading.kind), it.reason.clone())));
        };
        match arrival {
            Arrival::ScopeResult(mut result) => {
                result
                    .readings
                    .values()
                    .filter(|_| !self.pacing.is_full)
                    .for_each(|it| note_failure(&result.target.scope.id, it));
                let (has_news, rows) = self.gathered.add(&result, &self.reader.auditor.listings(&self.reader.org));
                self.held_since = self.held_since.or(has_news.then_some(self.last_arrival));
                self.rows_held += rows;
                let memberships = std::mem::take(&mut result.memberships);
                self.batch.add(result);
                Sign::Memberships(memberships)
            }
            Arrival::Glimpse(scope, reading) => {
                note_failure(&scope, &reading);
                let began = Some(reading.span.began).filter(|_| reading.failure().is_none());
                let entries = if let Outcome::Fed(feed) = &reading.outcome { feed.entries.clone() } else { Vec::new() };
                self.batch.glimpses.push((scope.clone(), reading));
                Sign::Entries(scope, entries, began)
            }
            Arrival::Probe(kind, id, projects) => Sign::Probe(kind, id, projects),
            Arrival::Discovery(discovered) => Sign::Discovery(discovered),
        }
    }

    /// Judges the batch and commits it, after reading whatever lets the judge say more. `closing` has the notes of a
    /// full poll's last batch.
    pub async fn record(&mut self, closing: Option<&Notes>) -> Result<()> {
        let (auditor, deadline, mut failed) =
            (self.reader.auditor.clone(), Instant::now() + FOLLOW_UP, BTreeSet::new());
        for round in 0.. {
            let (turn, listings) = (auditor.judging.lock().await, self.listings());
            let mut diff = self.judge(&listings, closing.is_some()).await?;
            let reads = self.follow_ups(&diff.wanted, &diff.transaction.listings, &failed);
            if !reads.is_empty() && round < MOST_FOLLOW_UPS && Instant::now() < deadline {
                drop((diff, turn));
                self.follow_up(reads, deadline, &mut failed).await?;
                continue;
            }
            if let Some(notes) = closing {
                diff.transaction.notes.extend(notes.clone());
                diff.transaction.sign_ins = self.reader.sign_ins().into_iter().collect();
            }
            let updates =
                diff.transaction.updates.iter().filter(|(_, it)| !it.closed.is_empty() || !it.opened.is_empty());
            let changed: Vec<ListingId> =
                updates.map(|(place, _)| place.clone()).filter(|(scope, kind)| listings.counts(scope, *kind)).collect();
            let is_kept = self.pacing.is_full && (closing.is_some() || !diff.transaction.updates.is_empty());
            self.stats.count(&self.batch, &diff);

            auditor.commit(diff.transaction, is_kept, &self.stats).await?;
            self.changed.extend(changed);
            break;
        }
        (self.batch, self.rows_held, self.held_since) = Default::default();
        Ok(())
    }

    async fn judge<'a>(&'a self, listings: &'a Listings, is_last: bool) -> Result<Diff<'a>> {
        let (storage, org, context) = (&self.auditor().services.store, &self.reader.org, self.context(listings));
        let stored = storage.entries(org, &Diff::stored_needed(&self.batch, listings), None).await?;
        let mut diff = Diff::new(&self.batch, &stored, context);
        drop(stored);

        let needs = diff.needs(is_last);
        let mut facts = Facts { entries: storage.entries(org, &needs.whole, None).await?, ..Facts::default() };
        facts.entries.append(&mut storage.entries(org, &needs.partial, Some(&needs.names)).await?);
        facts.notes = storage.notes(&needs.notes).await?;
        for ((place, name), since) in &needs.versions {
            let versions = storage.versions(org, place, name, *since - context.greatest_skew()).await?;
            facts.versions.insert((place.clone(), name.clone()), versions);
        }
        diff.judge(&needs, &facts, is_last);
        Ok(diff)
    }

    /// The reads that the judge wants, but for those that have just failed.
    fn follow_ups(&self, wanted: &Wanted, listings: &Listings, failed: &BTreeSet<ListingId>) -> Vec<FollowUp> {
        let planner = self.planner(listings);
        let feed = |(scope, since): (&ScopeId, &Time)| {
            let ask = planner.reread(scope, Kind::feed(*scope == self.reader.org))?;
            let ask = ListingRequest { range: FeedRange { since: *since, backlog: None }, ..ask };
            (!failed.contains(&(scope.clone(), ask.kind))).then(|| FollowUp::Feed(scope.clone(), ask))
        };
        let rereads = planner.rereads(wanted.listings.difference(failed)).into_iter().map(FollowUp::Listings);
        rereads.chain(wanted.feeds.iter().filter_map(feed)).collect()
    }

    async fn follow_up(
        &mut self,
        reads: Vec<FollowUp>,
        deadline: Instant,
        failed: &mut BTreeSet<ListingId>,
    ) -> Result<()> {
        let (slots, mut tasks) = (self.slots.overtaking(reads.len().min(32)), JoinSet::new());
        for read in reads {
            match read {
                FollowUp::Listings(request) => tasks.spawn(run(self.reader.clone(), slots.clone(), request)),
                FollowUp::Feed(scope, ask) => tasks.spawn(glimpse(self.reader.clone(), slots.clone(), scope, ask)),
            };
        }
        while let Ok(Some(Ok((_, arrival)))) = timeout_at(deadline, tasks.join_next()).await {
            let mut arrival = arrival?;
            match &mut arrival {
                // It is the ordinary read that says whether a listing is blind.
                Arrival::ScopeResult(ScopeResult { target, readings, .. }) => {
                    failed.extend(
                        readings
                            .extract_if(.., |_, it| it.failure().is_some())
                            .map(|(kind, _)| (target.scope.id.clone(), kind)),
                    );
                }
                Arrival::Glimpse(scope, reading) => {
                    failed.extend(reading.failure().map(|_| (scope.clone(), reading.kind)))
                }
                Arrival::Probe(..) | Arrival::Discovery(_) => {}
            }
            self.take(arrival);
        }
        Ok(())
    }

    /// Holds the organization against the policy, after reading whatever a start or an end has to rest on.
    pub async fn examine(&mut self) -> Result<()> {
        let (auditor, org, deadline) =
            (self.reader.auditor.clone(), self.reader.org.clone(), Instant::now() + FOLLOW_UP);
        let (storage, mut failed) = (&auditor.services.store, BTreeSet::new());
        for round in 0..=MOST_FOLLOW_UPS {
            let (turn, listings) = (auditor.judging.lock().await, self.listings());
            let (open, has_rules) = (
                storage.conditions(&policy::condition_prefix(&org), false).await?,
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
                policy::name_creations(&mut alerts, &storage.creations().await?, &members);
            }
            // A violation that is about to reach more projects is told once, with all of them.
            let reads = self.follow_ups(&wanted, &listings, &failed);
            if reads.is_empty() || round == MOST_FOLLOW_UPS || Instant::now() >= deadline {
                return auditor
                    .commit(Transaction { org, listings, alerts, ..Transaction::default() }, false, &self.stats)
                    .await;
            }
            drop(turn);
            self.follow_up(reads, deadline, &mut failed).await?;
            self.record(None).await?;
        }
        Ok(())
    }

    async fn holdings(&self, listings: &Listings, scope: &ScopeId) -> Result<Holdings> {
        let places: Vec<ListingId> =
            listings.of(scope).filter(|(_, it)| it.is_known()).map(|(kind, _)| (scope.clone(), kind)).collect();
        let stored = self.auditor().services.store.entries(&self.reader.org, &places, None).await?;
        Ok(Holdings {
            entries: stored.into_iter().map(|((_, kind), held)| (kind, held)).collect(),
            ..listings.holdings(scope)
        })
    }
}

enum FollowUp {
    Listings(Request),
    Feed(ScopeId, ListingRequest),
}

async fn run<L: Storage>(reader: Arc<Reader<L>>, slots: Slots, request: Request) -> (Option<Slot>, Result<Arrival>) {
    let mut slot = slots.enter().await;
    // Boxed, so that the thousands of tasks that wait for a slot stay small.
    let result = Box::pin(reader.run(&mut slot, request)).await;
    (Some(slot), result.map(Arrival::ScopeResult))
}

async fn glimpse<L: Storage>(
    reader: Arc<Reader<L>>,
    slots: Slots,
    scope: ScopeId,
    ask: ListingRequest,
) -> (Option<Slot>, Result<Arrival>) {
    let reading = Box::pin(reader.feed(&mut slots.enter().await, &scope, ask)).await;
    (None, Ok(Arrival::Glimpse(scope, reading)))
}
