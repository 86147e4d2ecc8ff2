//! Runs the reads of one organization concurrently, gathers the results into batches, and decides when a batch is
//! committed. The poll and the fast lane both use it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::discovery::{Discovered, Discoverer};
use super::org_view::OrgView;
use super::reader::Reader;
use super::recorder::Recorder;
use super::storage::Storage;
use crate::atlas::{Slot, Slots};
use crate::judge::{Batch, ScopeResult, Stage};
use crate::model::{ListingId, ListingKind, Notes, Read, ScopeId};
use crate::plan::{ListingRequest, Request};
use crate::store::Result;

/// A batch is committed once it holds about this many entries, which bounds the memory.
const MAX_ROWS_IN_BATCH: usize = 8000;
/// A batch without changes, as on a first read, is committed as soon as it has this many entries and scopes. Small
/// batches matter because the allocator never gives back its peak.
const MIN_ROWS_IN_FIRST_BATCH: usize = 500;
const MIN_SCOPES_IN_FIRST_BATCH: usize = 16;

/// Changes are committed together, so that one action makes one message, but they do not wait for a slow project.
#[derive(Clone, Copy)]
pub struct Pacing {
    /// Changes are committed when no result has arrived for this long.
    pub idle_after: Duration,
    /// Changes are also committed when the first of them has waited for this long.
    pub max_commit_delay: Duration,
    /// The pipeline stops waiting for reads this long after its start.
    pub max_duration: Duration,
}

/// What a pipeline reports to its caller. The caller puts the reads into the batch, with `add_scope` or `add_feed`.
pub enum Progress {
    ScopeRead(ScopeResult),
    /// The latest entries of a scope's feed have been read.
    FeedRead(ScopeId, Read),
    Discovered(Discovered),
    /// Reads are still under way, but none has ended for `Pacing::idle_after`.
    Idle,
}

struct TaskOutput {
    progress: Result<Progress>,
    /// The read of a scope keeps its slot until its result is taken, which bounds the memory.
    _slot: Option<Slot>,
}

pub struct Pipeline<'a, S> {
    org: &'a OrgView<'a, S>,
    reader: Arc<Reader<S>>,
    slots: Slots,
    recorder: Recorder<'a, S>,
    pacing: Pacing,
    deadline: Instant,
    tasks: JoinSet<TaskOutput>,
    /// When the last result arrived. This is `None` from the report of `Progress::Idle` until the next result.
    last_result: Option<Instant>,
    /// The reads that have arrived and have not been committed.
    batch: Batch,
    rows_in_batch: usize,
    /// When the first change in the batch arrived.
    first_change: Option<Instant>,
}

impl<'a, S: Storage> Pipeline<'a, S> {
    pub fn new(
        org: &'a OrgView<'a, S>,
        reader: Arc<Reader<S>>,
        slots: Slots,
        recorder: Recorder<'a, S>,
        pacing: Pacing,
    ) -> Self {
        let now = Instant::now();
        Self {
            org,
            reader,
            slots,
            recorder,
            pacing,
            deadline: now + pacing.max_duration,
            tasks: JoinSet::new(),
            last_result: Some(now),
            batch: Batch::default(),
            rows_in_batch: 0,
            first_change: None,
        }
    }

    pub fn start_scope_read(&mut self, request: Request) {
        let reader = self.reader.clone();
        let slots = self.slots.clone();
        self.tasks.spawn(async move {
            let mut slot = slots.enter().await;
            // The future is boxed, so that the thousands of tasks that wait for a slot stay small.
            let result = Box::pin(reader.read_scope(&mut slot, request)).await;
            TaskOutput { progress: result.map(Progress::ScopeRead), _slot: Some(slot) }
        });
    }

    /// Starts to read the latest entries of a scope's feed.
    pub fn start_feed_read(&mut self, scope: ScopeId, request: ListingRequest) {
        self.start_feed_read_in(self.slots.clone(), scope, request);
    }

    /// Like `start_feed_read`, but the read takes one of `slots` instead of one of the pipeline's own.
    pub fn start_feed_read_in(&mut self, slots: Slots, scope: ScopeId, request: ListingRequest) {
        let reader = self.reader.clone();
        self.spawn(async move {
            let mut slot = slots.enter().await;
            let read = reader.read_feed(&mut slot, &scope, request).await;
            Ok(Progress::FeedRead(scope, read))
        });
    }

    pub fn start_discovery(&mut self, discoverer: Arc<Discoverer<S>>) {
        let slots = self.slots.clone();
        self.spawn(async move { discoverer.discover_all(&slots).await.map(Progress::Discovered) });
    }

    fn spawn(&mut self, task: impl Future<Output = Result<Progress>> + Send + 'static) {
        self.tasks.spawn(async move { TaskOutput { progress: Box::pin(task).await, _slot: None } });
    }

    pub fn has_reads_under_way(&self) -> bool {
        !self.tasks.is_empty()
    }

    pub fn cancel_reads(&mut self) {
        // Dropping a `JoinSet` aborts its tasks.
        self.tasks = JoinSet::new();
    }

    /// Waits for the next result, and meanwhile commits the batch whenever that is due. Returns `None` when no read is
    /// under way, or when the time is up.
    pub async fn next(&mut self) -> Result<Option<Progress>> {
        while self.has_reads_under_way() {
            if self.is_batch_due() {
                self.commit(self.recorder.interim_stage(), Notes::new()).await?;
                // A violation does not wait for a slow project either.
                if self.is_idle() {
                    self.recorder.evaluate_policy_if_due().await?;
                }
            }

            let idle_at = self.last_result.map(|last| last + self.pacing.idle_after);
            let commit_at = self.first_change.map(|first| first + self.pacing.max_commit_delay);
            let wake_at = self.deadline.min(idle_at.unwrap_or(self.deadline)).min(commit_at.unwrap_or(self.deadline));

            match timeout_at(wake_at, self.tasks.join_next()).await {
                Ok(Some(Ok(output))) => {
                    self.last_result = Some(Instant::now());
                    return output.progress.map(Some);
                }
                Ok(Some(Err(error))) => std::panic::resume_unwind(error.into_panic()),
                Err(_) if idle_at == Some(wake_at) => {
                    self.last_result = None;
                    return Ok(Some(Progress::Idle));
                }
                // The next round of the loop commits the batch.
                Err(_) if commit_at == Some(wake_at) => {}
                Err(_) | Ok(None) => break,
            }
        }
        Ok(None)
    }

    fn is_idle(&self) -> bool {
        self.last_result.is_none()
    }

    fn is_batch_due(&self) -> bool {
        if self.rows_in_batch >= MAX_ROWS_IN_BATCH {
            return true;
        }
        match self.first_change {
            Some(first) => self.is_idle() || first.elapsed() >= self.pacing.max_commit_delay,
            None => {
                self.rows_in_batch >= MIN_ROWS_IN_FIRST_BATCH && self.batch.results.len() >= MIN_SCOPES_IN_FIRST_BATCH
            }
        }
    }

    pub fn add_scope(&mut self, result: ScopeResult) {
        let listings = self.org.listings();
        self.recorder.count_people(&result, &listings);
        if result.has_changes(&listings) {
            self.first_change.get_or_insert_with(Instant::now);
        }
        self.rows_in_batch += result.rows();
        self.batch.add(result);
    }

    /// Adds reads that go out with the next commit, but do not bring that commit any closer.
    pub fn add_to_next_commit(&mut self, result: ScopeResult) {
        self.batch.add(result);
    }

    pub fn add_feed(&mut self, scope: ScopeId, read: Read) {
        if read.feed().is_some_and(|feed| !feed.entries.is_empty()) {
            self.first_change.get_or_insert_with(Instant::now);
        }
        self.batch.recent_entries.push((scope, read));
    }

    pub fn uncommitted_reads(&self, scope: &ScopeId) -> Option<&BTreeMap<ListingKind, Read>> {
        self.batch.results.get(scope).map(|result| &result.reads)
    }

    /// Has the batch judged and committed together with `notes`, and starts a new batch.
    pub async fn commit(&mut self, stage: Stage, notes: Notes) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        self.rows_in_batch = 0;
        self.first_change = None;
        self.recorder.record(batch, stage, notes).await
    }

    /// Counts, for the baseline event, the findings that `scan` would show once the batch is committed.
    pub async fn count_findings(&mut self) -> Result<()> {
        self.recorder.count_findings(&self.batch).await
    }

    pub async fn evaluate_policy(&mut self) -> Result<()> {
        self.recorder.evaluate_policy().await
    }

    /// Commits the last batch, and evaluates the policy if anything has changed. Returns the listings whose entries
    /// have changed in any batch.
    pub async fn finish(mut self, stage: Stage) -> Result<BTreeSet<ListingId>> {
        self.commit(stage, Notes::new()).await?;
        self.recorder.evaluate_policy_if_due().await?;
        Ok(self.recorder.into_changed_listings())
    }
}
