//! One pass over one organization, by a full poll or by the fast lane: reads side by side, gathered into batches.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::discovery::Discovered;
use super::recorder::Recorder;
use super::storage::Storage;
use crate::atlas::{Slot, Slots};
use crate::judge::{Batch, ScopeResult, Stage};
use crate::model::{Notes, Read, ScopeId};
use crate::plan::{ListingRequest, Request};
use crate::store::Result;

/// A batch is committed once it holds about this many entries, which bounds the memory.
const MAX_ROWS_HELD: usize = 8000;
/// A first read goes in smaller batches, of at least so many entries and scopes. The allocator keeps its peak for good.
const ROWS_IN_A_FIRST_BATCH: usize = 500;
const SCOPES_IN_A_FIRST_BATCH: usize = 16;

/// Changes are committed together, so that one action is one message, but they do not wait for a slow project.
#[derive(Clone, Copy)]
pub struct Pacing {
    /// They are committed when nothing has arrived for this long,
    pub quiet: Duration,
    /// or when they have waited for this long.
    pub longest_hold: Duration,
    /// Whatever is still being read then is given up.
    pub longest: Duration,
}

/// What a pass has to say next. The reads among it go into the batch through `Pass::add`.
pub enum Arrival {
    Scope(ScopeResult),
    RecentEntries(ScopeId, Read),
    Discovery(Discovered),
    /// Something is still being read, and nothing has come for a while.
    Quiet,
}

pub struct Pass<L> {
    pub recorder: Recorder<L>,
    pub batch: Batch,
    pacing: Pacing,
    deadline: Instant,
    /// A task keeps its slot until its result is taken.
    tasks: JoinSet<(Option<Slot>, Result<Arrival>)>,
    rows_held: usize,
    /// When the batch's first change arrived.
    held_since: Option<Instant>,
    /// None once the quiet has been reported.
    last_arrival: Option<Instant>,
}

impl<L: Storage> Pass<L> {
    pub fn new(recorder: Recorder<L>, pacing: Pacing) -> Self {
        let (now, (batch, tasks, rows_held, held_since)) = (Instant::now(), Default::default());
        Self {
            recorder,
            batch,
            pacing,
            deadline: now + pacing.longest,
            tasks,
            rows_held,
            held_since,
            last_arrival: Some(now),
        }
    }

    pub fn spawn(&mut self, task: impl Future<Output = Result<Arrival>> + Send + 'static) {
        self.tasks.spawn(async move { (None, Box::pin(task).await) });
    }

    pub fn send(&mut self, request: Request) {
        let (reader, slots) = (self.recorder.reader.clone(), self.recorder.slots.clone());
        self.tasks.spawn(async move {
            let mut slot = slots.enter().await;
            // Boxed, so that the thousands of tasks that wait for a slot stay small.
            let result = Box::pin(reader.run(&mut slot, request)).await;
            (Some(slot), result.map(Arrival::Scope))
        });
    }

    pub fn send_for_recent_entries(&mut self, scope: ScopeId, request: ListingRequest, slots: &Slots) {
        let (reader, slots) = (self.recorder.reader.clone(), slots.clone());
        self.spawn(async move {
            let read = reader.feed(&mut slots.enter().await, &scope, request).await;
            Ok(Arrival::RecentEntries(scope, read))
        });
    }

    /// Commits the batch whenever that is due. None when nothing is left to wait for, or no time.
    pub async fn next(&mut self) -> Result<Option<Arrival>> {
        loop {
            if self.tasks.is_empty() {
                return Ok(None);
            } else if self.is_batch_due() {
                self.record(self.recorder.usual_stage, Notes::new()).await?;
                // Nor does a violation wait for a slow project.
                if self.last_arrival.is_none() {
                    self.recorder.evaluate_policy_if_due().await?;
                }
            }
            let quiet = self.last_arrival.map(|last| last + self.pacing.quiet);
            let overdue = self.held_since.map(|since| since + self.pacing.longest_hold);
            let wake = quiet.into_iter().chain(overdue).fold(self.deadline, Instant::min);
            match timeout_at(wake, self.tasks.join_next()).await {
                Ok(Some(Ok((_slot, arrival)))) => {
                    self.last_arrival = Some(Instant::now());
                    return arrival.map(Some);
                }
                Ok(Some(Err(error))) => std::panic::resume_unwind(error.into_panic()),
                Err(_) if Some(wake) == quiet => {
                    self.last_arrival = None;
                    return Ok(Some(Arrival::Quiet));
                }
                Err(_) if Some(wake) == overdue => {}
                Err(_) | Ok(None) => return Ok(None),
            }
        }
    }

    fn is_batch_due(&self) -> bool {
        let is_due = match self.held_since {
            Some(since) => self.last_arrival.is_none() || since.elapsed() >= self.pacing.longest_hold,
            None => self.rows_held >= ROWS_IN_A_FIRST_BATCH && self.batch.results.len() >= SCOPES_IN_A_FIRST_BATCH,
        };
        is_due || self.rows_held >= MAX_ROWS_HELD
    }

    pub fn add(&mut self, result: ScopeResult) {
        let listings = self.recorder.listings();
        self.recorder.census.add(&result, &listings);
        self.hold_if(result.has_changes(&listings));
        self.rows_held += result.rows();
        self.batch.add(result);
    }

    pub fn add_recent_entries(&mut self, scope: ScopeId, read: Read) {
        self.hold_if(read.feed().is_some_and(|feed| !feed.entries.is_empty()));
        self.batch.recent_entries.push((scope, read));
    }

    fn hold_if(&mut self, has_changes: bool) {
        self.held_since = self.held_since.or(has_changes.then(Instant::now));
    }

    /// Gives up on what is still being read. True if there was any.
    pub fn abandon(&mut self) -> bool {
        !std::mem::take(&mut self.tasks).is_empty()
    }

    /// `notes` are committed with the batch.
    pub async fn record(&mut self, stage: Stage, notes: Notes) -> Result<()> {
        (self.rows_held, self.held_since) = (0, None);
        self.recorder.record(std::mem::take(&mut self.batch), stage, notes).await
    }
}
