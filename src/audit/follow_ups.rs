//! Makes the extra reads that the judge asks for before a commit, for example to name the actor of a change.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::reader::Reader;
use super::storage::Storage;
use crate::atlas::Slots;
use crate::judge::{Batch, WantedReads};
use crate::model::{ListingId, ListingKind, ScopeId};
use crate::plan::{ListingRequest, Planner, ReadReason, Request};
use crate::store::Result;

/// The longest that an alert waits for its actor, and for the other reads that its claims depend on.
const MAX_DELAY: Duration = Duration::from_millis(4500);
const MAX_ROUNDS: usize = 3;
const MAX_CONCURRENT_READS: usize = 32;

pub enum FollowUp {
    Listings(Request),
    Feed(ScopeId, ListingRequest),
}

/// Limits the follow-up reads for one commit.
pub struct FollowUpBudget {
    deadline: Instant,
    rounds_left: usize,
    /// The listings whose follow-up has failed. They are not requested again.
    failed: BTreeSet<ListingId>,
}

impl FollowUpBudget {
    pub fn starting_now() -> Self {
        Self { deadline: Instant::now() + MAX_DELAY, rounds_left: MAX_ROUNDS, failed: BTreeSet::new() }
    }

    /// Turns the reads that the judge wants into requests. Returns none once the budget is used up.
    pub fn plan(&self, wanted: &WantedReads, planner: &Planner) -> Vec<FollowUp> {
        if self.rounds_left == 0 || Instant::now() >= self.deadline {
            return Vec::new();
        }

        let rereads = planner.rereads(wanted.listings.difference(&self.failed), ReadReason::SuspectedChange);
        let mut follow_ups: Vec<FollowUp> = rereads.into_iter().map(FollowUp::Listings).collect();

        for (scope, since) in &wanted.feeds {
            let kind = ListingKind::feed(scope == planner.org);
            if self.failed.contains(&(scope.clone(), kind)) {
                continue;
            }
            if let Some(request) = planner.recent_entries(scope, *since) {
                follow_ups.push(FollowUp::Feed(scope.clone(), request));
            }
        }
        follow_ups
    }
}

pub struct FollowUpReader<S> {
    reader: Arc<Reader<S>>,
    slots: Slots,
}

impl<S: Storage> FollowUpReader<S> {
    pub fn new(reader: Arc<Reader<S>>, slots: Slots) -> Self {
        Self { reader, slots }
    }

    /// Makes one round of reads concurrently, and adds to `batch` those that end before the budget's deadline.
    pub async fn read(&self, follow_ups: Vec<FollowUp>, batch: &mut Batch, budget: &mut FollowUpBudget) -> Result<()> {
        // An alert is waiting for these reads, so they do not queue behind the ordinary ones.
        let slots = self.slots.separate_pool(follow_ups.len().min(MAX_CONCURRENT_READS));
        let mut tasks = JoinSet::new();
        for follow_up in follow_ups {
            tasks.spawn(Box::pin(read_one(self.reader.clone(), slots.clone(), follow_up)));
        }
        budget.rounds_left -= 1;

        while let Ok(Some(Ok(reads))) = timeout_at(budget.deadline, tasks.join_next()).await {
            add_to_batch(reads?, batch, &mut budget.failed);
        }
        Ok(())
    }
}

async fn read_one<S: Storage>(reader: Arc<Reader<S>>, slots: Slots, follow_up: FollowUp) -> Result<Batch> {
    let mut slot = slots.enter().await;
    let mut reads = Batch::default();
    match follow_up {
        FollowUp::Listings(request) => reads.add(reader.read_scope(&mut slot, request).await?),
        FollowUp::Feed(scope, request) => {
            let read = reader.read_feed(&mut slot, &scope, request).await;
            reads.recent_entries.push((scope, read));
        }
    }
    Ok(reads)
}

/// Moves follow-up reads into `batch`, and adds the ids of the failed ones to `failed`.
fn add_to_batch(reads: Batch, batch: &mut Batch, failed: &mut BTreeSet<ListingId>) {
    for (scope, mut result) in reads.results {
        // A failed listing is left out of the batch, because only an ordinary read may make it a blind spot.
        for (kind, _) in result.reads.extract_if(.., |_, read| read.failure().is_some()) {
            failed.insert((scope.clone(), kind));
        }
        batch.add(result);
    }

    for (scope, read) in reads.recent_entries {
        if read.failure().is_some() {
            failed.insert((scope.clone(), read.kind));
        }
        batch.recent_entries.push((scope, read));
    }
}
