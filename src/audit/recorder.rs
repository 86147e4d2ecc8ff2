//! Has a batch of reads judged, makes the follow-up reads that the judge asks for, and commits the result.

use crate::judge::conditions::violations::Decision;
use std::collections::{BTreeSet, HashMap};

use super::assessor::Assessor;
use super::database::Database;
use super::follow_ups::{FollowUpBudget, FollowUpReader};
use super::org_view::OrgView;
use super::stats::Stats;
use super::storage::Storage;
use crate::judge::diff::{self, Diff};
use crate::judge::events::Draft;
use crate::judge::{BaselineCount, Batch, Context, ScopeResult, Stage, WantedReads};
use crate::model::{ListingId, Listings, Notes, Tick, Time, Transaction};
use crate::store::Result;

/// What the judge has made of a batch.
struct Judgement<'a> {
    transaction: Transaction<'a>,
    /// The reads that would let the events say more.
    wanted: WantedReads,
    /// The listings that could not be read, each with the reason.
    blind_spots: Vec<(ListingId, String)>,
}

/// Records the batches of one organization during one poll, or during one run of the fast lane.
pub struct Recorder<'a, S> {
    org: &'a OrgView<'a, S>,
    database: &'a Database<S>,
    assessor: Assessor<'a, S>,
    follow_up_reader: FollowUpReader<S>,
    stats: &'a Stats,
    /// The stage of a batch that does not complete a phase of the poll.
    interim_stage: Stage,
    /// When the poll of this organization, or the run of the fast lane, began.
    began: Tick,
    baseline_count: BaselineCount,
    /// The tracked listings whose entries have changed.
    changed_listings: BTreeSet<ListingId>,
    /// Whether a change has been recorded since the policy was last evaluated.
    is_policy_due: bool,
}

impl<'a, S: Storage> Recorder<'a, S> {
    pub fn new(
        org: &'a OrgView<'a, S>,
        database: &'a Database<S>,
        assessor: Assessor<'a, S>,
        follow_up_reader: FollowUpReader<S>,
        stats: &'a Stats,
        interim_stage: Stage,
        began: Tick,
    ) -> Self {
        Self {
            org,
            database,
            assessor,
            follow_up_reader,
            stats,
            interim_stage,
            began,
            baseline_count: BaselineCount::default(),
            changed_listings: BTreeSet::new(),
            is_policy_due: false,
        }
    }

    pub fn interim_stage(&self) -> Stage {
        self.interim_stage
    }

    pub fn into_changed_listings(self) -> BTreeSet<ListingId> {
        self.changed_listings
    }

    /// Counts, for the baseline event, the people in the listings that are read for the first time.
    pub fn count_people(&mut self, result: &ScopeResult, listings: &Listings) {
        self.baseline_count.add(result, listings);
    }

    /// Counts, for the baseline event, the findings that `scan` would show once `batch` is recorded.
    pub async fn count_findings(&mut self, batch: &Batch) -> Result<()> {
        let _judging = self.database.lock_for_judging().await;
        let listings = self.org.listings();
        let last_used = self.org.last_used();
        let context = self.context(&listings, &last_used, self.interim_stage);

        let diff = self.diff(batch, context).await?;
        self.baseline_count.findings = self.assessor.count_preset_findings(&diff.transaction, context).await?;
        Ok(())
    }

    /// Judges a batch and commits it together with `notes`.
    ///
    /// As long as the judge wants more reads and the budget allows them, they are added to the batch, and the batch is
    /// judged again from the start. The lock is released during those reads.
    pub async fn record(&mut self, mut batch: Batch, stage: Stage, notes: Notes) -> Result<()> {
        let mut budget = FollowUpBudget::starting_now();
        loop {
            let judging = self.database.lock_for_judging().await;
            let listings = self.org.listings();
            let last_used = self.org.last_used();
            let context = self.context(&listings, &last_used, stage);
            let Judgement { mut transaction, wanted, blind_spots } = self.judge(&batch, context).await?;

            let follow_ups = budget.plan(&wanted, &self.org.planner(&transaction.listings));
            if !follow_ups.is_empty() {
                drop(transaction);
                drop(judging);
                self.follow_up_reader.read(follow_ups, &mut batch, &mut budget).await?;
                continue;
            }

            for ((scope, kind), reason) in blind_spots {
                let scope_name = transaction.listings.named(&scope).name;
                self.stats.count_failure(&scope_name, kind, &reason);
            }
            transaction.notes.extend(notes);
            if stage == Stage::ListingsRead {
                transaction.last_uses = last_used.iter().map(|(id, at)| (id.clone(), *at)).collect();
            }

            let changed = changed_listings(&transaction, &listings);
            let has_changes = !changed.is_empty() || !transaction.alerts.is_empty();
            self.commit(transaction, stage).await?;
            self.changed_listings.extend(changed);
            self.is_policy_due |= has_changes;
            return Ok(());
        }
    }

    async fn diff<'b>(&self, batch: &'b Batch, context: Context<'b>) -> Result<Diff<'b>> {
        let stored = self.database.load(self.org.id(), diff::needs(batch, context)).await?;
        Ok(Diff::new(batch, &stored, context)?)
    }

    async fn judge<'b>(&self, batch: &'b Batch, context: Context<'b>) -> Result<Judgement<'b>> {
        let mut diff = self.diff(batch, context).await?;
        let blind_spots = std::mem::take(&mut diff.blind_spots);

        let draft = Draft::new(batch, diff, context);
        let stored = self.database.load(self.org.id(), draft.needs()).await?;
        let (transaction, wanted) = draft.judge(&stored)?;
        Ok(Judgement { transaction, wanted, blind_spots })
    }

    /// A poll writes every update of a listing's state. The fast lane writes only if something has changed.
    async fn commit(&self, transaction: Transaction<'_>, stage: Stage) -> Result<()> {
        if stage == Stage::FastLane || transaction.updates.is_empty() {
            self.database.commit_if_changed(transaction, self.stats).await
        } else {
            self.database.commit(transaction, self.stats).await
        }
    }

    pub async fn evaluate_policy_if_due(&mut self) -> Result<()> {
        if self.is_policy_due {
            self.evaluate_policy().await?;
        }
        Ok(())
    }

    /// Compares the organization with the policy, and commits the violations that start or end.
    ///
    /// The reads that a start or an end depends on are made and recorded first. A violation that is about to spread to
    /// more projects is thus reported once, with all of them.
    pub async fn evaluate_policy(&mut self) -> Result<()> {
        let org = self.org.id();
        let mut budget = FollowUpBudget::starting_now();
        loop {
            let judging = self.database.lock_for_judging().await;
            let listings = self.org.listings();
            self.is_policy_due = false;

            let open = self.database.open_violations(org).await?;
            if open.conditions.is_empty() && !self.org.policy().has_rules() {
                return Ok(());
            }

            let facts = self.assessor.load_facts(org, &listings).await?;
            let context = self.context(&listings, facts.last_used(), self.interim_stage);
            let Decision { alerts, notes, wanted } = self.assessor.compare_with_open(&open, &facts, context).await?;
            drop(facts);

            let follow_ups = budget.plan(&wanted, &self.org.planner(&listings));
            if follow_ups.is_empty() {
                let transaction = Transaction { alerts, notes, ..Transaction::new(org, &listings) };
                return self.database.commit_if_changed(transaction, self.stats).await;
            }

            drop(judging);
            let mut batch = Batch::default();
            self.follow_up_reader.read(follow_ups, &mut batch, &mut budget).await?;
            self.record(batch, self.interim_stage, Notes::new()).await?;
        }
    }

    fn context<'b>(
        &'b self,
        listings: &'b Listings,
        last_used: &'b HashMap<String, Time>,
        stage: Stage,
    ) -> Context<'b> {
        Context {
            settings: self.org.settings(),
            org: self.org.id(),
            listings,
            baseline_count: &self.baseline_count,
            last_used,
            stage,
            began: self.began,
            now: self.org.atlas_time(),
            local_time: self.database.local_time(),
        }
    }
}

/// Returns the listings whose entries a transaction changes, among those that were tracked before it.
fn changed_listings(transaction: &Transaction, before: &Listings) -> Vec<ListingId> {
    transaction
        .updates
        .iter()
        .filter(|((scope, kind), update)| update.changes_entries() && before.is_read_or_failing(scope, *kind))
        .map(|(id, _)| id.clone())
        .collect()
}
