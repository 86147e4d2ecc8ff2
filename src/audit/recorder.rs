//! Has a batch judged and commits it, after reading whatever lets the judge say more.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::reader::Reader;
use super::stats::Stats;
use super::storage::{Storage, load};
use crate::atlas::Slots;
use crate::judge::conditions::violations::{self, Evaluation};
use crate::judge::diff::{self, Diff};
use crate::judge::events::Draft;
use crate::judge::{BaselineCount, Batch, Context, Stage, WantedReads};
use crate::model::{
    Alert, Condition, ConditionKey, ListingId, ListingKind, Listings, NoteKey, Notes, ScopeId, StoredEntry, Tick, Time,
    Transaction,
};
use crate::plan::{ListingRequest, Occasion, Planner, Request};
use crate::rules::{Assessment, Depth, Reviews, RuleContext};
use crate::store::Result;
use crate::vitals::lock;

/// The longest that an alert waits for its actor, and for the other reads that its claims rest on.
const FOLLOW_UP: Duration = Duration::from_millis(4500);
const MAX_FOLLOW_UPS: usize = 3;

enum FollowUp {
    Listings(Request),
    Feed(ScopeId, ListingRequest),
}

/// What is left of one alert's patience.
struct Allowance {
    deadline: Instant,
    rounds: usize,
    /// These are not asked for again.
    failed: BTreeSet<ListingId>,
}

impl Allowance {
    fn new() -> Self {
        Self { deadline: Instant::now() + FOLLOW_UP, rounds: MAX_FOLLOW_UPS, failed: BTreeSet::new() }
    }
}

pub struct Recorder<L> {
    pub reader: Arc<Reader<L>>,
    pub slots: Slots,
    pub stats: Arc<Stats>,
    pub census: BaselineCount,
    /// The listings whose entries have changed.
    pub changed: BTreeSet<ListingId>,
    /// Whether anything has been recorded that the rules have not been held against.
    is_policy_due: bool,
    /// For a batch that is not the last of its kind.
    pub usual_stage: Stage,
    /// The credential whose idea of Atlas's time is used.
    timekeeper: usize,
    began: Tick,
}

impl<L: Storage> Recorder<L> {
    pub fn new(
        reader: Arc<Reader<L>>,
        usual_stage: Stage,
        timekeeper: usize,
        slots: &Slots,
        stats: &Arc<Stats>,
    ) -> Self {
        let (began, slots, stats) = (reader.auditor.tick(), slots.clone(), stats.clone());
        Self {
            reader,
            slots,
            stats,
            census: BaselineCount::default(),
            changed: BTreeSet::new(),
            is_policy_due: false,
            usual_stage,
            timekeeper,
            began,
        }
    }

    pub fn listings(&self) -> Listings {
        self.reader.auditor.listings(&self.reader.org)
    }

    pub fn planner<'a>(&'a self, listings: &'a Listings) -> Planner<'a> {
        let Reader { auditor, org, .. } = &*self.reader;
        let retries_gaps = self.usual_stage != Stage::FastLane && auditor.retries_gaps.load(Relaxed);
        Planner {
            settings: &auditor.setup.settings,
            org,
            listings,
            now: auditor.setup.clients[self.timekeeper].now(),
            retries_gaps,
        }
    }

    fn context<'a>(
        &'a self,
        listings: &'a Listings,
        last_used: &'a HashMap<String, Time>,
        stage: Stage,
    ) -> Context<'a> {
        let (Planner { settings, org, now, .. }, our_time) =
            (self.planner(listings), (self.reader.auditor.services.clock)());
        Context { settings, org, listings, census: &self.census, last_used, stage, began: self.began, now, our_time }
    }

    /// `notes` are committed with it.
    pub async fn record(&mut self, mut batch: Batch, stage: Stage, notes: Notes) -> Result<()> {
        let (reader, mut allowance) = (self.reader.clone(), Allowance::new());
        let (auditor, org, storage) = (&reader.auditor, &reader.org, &reader.auditor.services.store);
        loop {
            let (turn, listings, last_used) = (auditor.judging.lock().await, self.listings(), auditor.last_used(org));
            let context = self.context(&listings, &last_used, stage);
            let mut diff = Diff::new(&batch, &load(storage, org, diff::needs(&batch, context)).await?, context)?;
            let blind_spots = std::mem::take(&mut diff.blind_spots);
            let draft = Draft::new(&batch, diff, context);
            let stored = load(storage, org, draft.needs()).await?;
            let (mut transaction, wanted) = draft.judge(&stored)?;
            drop(stored);

            let reads = self.follow_ups(&wanted, &transaction.listings, &allowance);
            if !reads.is_empty() {
                drop((transaction, turn));
                self.follow_up(reads, &mut batch, &mut allowance).await?;
                continue;
            }
            for ((scope, kind), reason) in blind_spots {
                self.stats.count_failure(&transaction.listings.named(&scope).name, kind, &reason);
            }
            transaction.notes.extend(notes);
            if stage == Stage::ListingsRead {
                transaction.sign_ins = last_used.iter().map(|(id, at)| (id.clone(), *at)).collect();
            }
            let changed = transaction
                .updates
                .iter()
                .filter(|((scope, kind), it)| it.changes_entries() && listings.is_tracked(scope, *kind));
            let changed: Vec<ListingId> = changed.map(|(id, _)| id.clone()).collect();
            let is_kept = stage != Stage::FastLane && !transaction.updates.is_empty();
            let has_changes = !changed.is_empty() || !transaction.alerts.is_empty();
            auditor.commit(transaction, is_kept, &self.stats).await?;
            self.changed.extend(changed);
            self.is_policy_due |= has_changes;
            return Ok(());
        }
    }

    /// The reads that the judge wants, as far as there is time for them.
    fn follow_ups(&self, wanted: &WantedReads, listings: &Listings, allowance: &Allowance) -> Vec<FollowUp> {
        if allowance.rounds == 0 || Instant::now() >= allowance.deadline {
            return Vec::new();
        }
        let planner = self.planner(listings);
        let mut reads: Vec<FollowUp> = planner
            .rereads(wanted.listings.difference(&allowance.failed), Occasion::Doubt)
            .into_iter()
            .map(FollowUp::Listings)
            .collect();
        for (scope, since) in &wanted.feeds {
            let has_failed = allowance.failed.contains(&(scope.clone(), ListingKind::feed(scope == planner.org)));
            let request = planner.recent_entries(scope, *since).filter(|_| !has_failed);
            reads.extend(request.map(|request| FollowUp::Feed(scope.clone(), request)));
        }
        reads
    }

    async fn follow_up(&self, reads: Vec<FollowUp>, batch: &mut Batch, allowance: &mut Allowance) -> Result<()> {
        let (slots, mut tasks) = (self.slots.overtaking(reads.len().min(32)), JoinSet::new());
        for read in reads {
            let (reader, slots) = (self.reader.clone(), slots.clone());
            tasks.spawn(Box::pin(async move {
                let (mut slot, mut more) = (slots.enter().await, Batch::default());
                match read {
                    FollowUp::Listings(request) => more.add(reader.run(&mut slot, request).await?),
                    FollowUp::Feed(scope, request) => {
                        more.recent_entries.push((scope.clone(), reader.feed(&mut slot, &scope, request).await))
                    }
                }
                Result::Ok(more)
            }));
        }
        allowance.rounds -= 1;
        while let Ok(Some(Ok(more))) = timeout_at(allowance.deadline, tasks.join_next()).await {
            let Batch { results, recent_entries } = more?;
            // It is the ordinary read that says whether a listing is blind.
            for (scope, mut result) in results {
                let failed = result.reads.extract_if(.., |_, read| read.failure().is_some());
                allowance.failed.extend(failed.map(|(kind, _)| (scope.clone(), kind)));
                batch.add(result);
            }
            for (scope, read) in recent_entries {
                allowance.failed.extend(read.failure().map(|_| (scope.clone(), read.kind)));
                batch.recent_entries.push((scope, read));
            }
        }
        Ok(())
    }

    /// How many findings `scan` would show once a batch is recorded.
    pub async fn count_findings(&self, batch: &Batch) -> Result<usize> {
        let (auditor, org) = (&self.reader.auditor, &self.reader.org);
        let (_turn, listings, last_used) = (auditor.judging.lock().await, self.listings(), auditor.last_used(org));
        let context = self.context(&listings, &last_used, self.usual_stage);
        let diff = Diff::new(batch, &load(&auditor.services.store, org, diff::needs(batch, context)).await?, context)?;
        let (policy, mut members) =
            (context.settings.policy.with_preset(), auditor.holdings(&diff.transaction, org, |_| true).await?);
        // If the organization's people are not listed, those that this poll has met spare loading each project's.
        // An exception can name a project, so with any, each project's have to be judged where they are.
        if !members.is_tracked(ListingKind::OrgUsers) && policy.exceptions.is_empty() {
            let met =
                self.census.people().map(|person| StoredEntry { row: 0, from: context.now, entry: person.clone() });
            members.entries.insert(ListingKind::OrgUsers, met.collect());
        }
        Ok(auditor.assess(&diff.transaction, &members, &policy, Depth::Count).await?.broken.len())
    }

    pub async fn evaluate_policy_if_due(&mut self) -> Result<()> {
        if self.is_policy_due { self.evaluate_policy().await } else { Ok(()) }
    }

    /// Holds the organization against the policy, after reading whatever a start or an end has to rest on.
    pub async fn evaluate_policy(&mut self) -> Result<()> {
        let (reader, mut allowance) = (self.reader.clone(), Allowance::new());
        let (auditor, org) = (&reader.auditor, &reader.org);
        loop {
            let (turn, listings) = (auditor.judging.lock().await, self.listings());
            self.is_policy_due = false;
            let open = auditor.services.store.conditions(&ConditionKey::violations_of(org), false).await?;
            if open.is_empty() && !auditor.setup.settings.policy.has_rules() {
                return Ok(());
            }
            // A violation that is about to reach more projects is told once, with all of them.
            let (alerts, wanted) = self.violations(&listings, &open).await?;
            let reads = self.follow_ups(&wanted, &listings, &allowance);
            if reads.is_empty() {
                return auditor
                    .commit(Transaction { alerts, ..Transaction::new(org, &listings) }, false, &self.stats)
                    .await;
            }
            drop(turn);
            let mut batch = Batch::default();
            self.follow_up(reads, &mut batch, &mut allowance).await?;
            self.record(batch, self.usual_stage, Notes::new()).await?;
        }
    }

    async fn violations(&self, listings: &Listings, open: &[Condition]) -> Result<(Vec<Alert>, WantedReads)> {
        let (auditor, org) = (&self.reader.auditor, &self.reader.org);
        let as_stored = Transaction::new(org, listings);
        let (members, roster, last_used) = (
            auditor.holdings(&as_stored, org, |_| true).await?,
            auditor.usable_roster().await?,
            auditor.last_used(org),
        );
        let last_signed =
            auditor.services.store.notes(&[NoteKey::LastReview]).await?.into_values().find_map(|at| at.parse().ok());
        // What has just left the roster or the states may just have been taken out of Atlas, so only later reads count.
        let states = auditor.usable_states();
        let changes = roster.iter().map(|(_, changed)| *changed).chain(states.iter().map(|(_, changed)| *changed));
        let context = Context {
            began: changes.fold(self.began, Tick::max),
            ..self.context(listings, &last_used, self.usual_stage)
        };
        let mut assessment = Assessment::new(RuleContext {
            roster: roster.as_ref().map(|(roster, _)| &**roster),
            states: states.as_ref().map(|(states, _)| &**states),
            reviews: Some(Reviews { last_signed }),
            ..violations::scene(context, &members)
        });
        for project in listings.projects() {
            assessment.add_project(&auditor.holdings(&as_stored, &project.id, |_| true).await?);
        }
        let evaluation = Evaluation::new(context, assessment);
        lock(&auditor.unknown_people).insert(org.clone(), evaluation.unknown_people());
        let (mut alerts, wanted) = evaluation.judge(open);
        let leavers =
            Vec::from_iter(alerts.iter_mut().map(|it| &mut it.event).filter(|it| violations::is_a_new_leaver(it)));
        if !leavers.is_empty() {
            let creations = auditor.services.store.creations().await?;
            leavers.into_iter().for_each(|event| violations::complete_leaver(event, &creations, &members));
        }
        Ok((alerts, wanted))
    }
}
