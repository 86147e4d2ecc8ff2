//! Limits how much is read from Atlas at once, and for how long.
//!
//! There are two limits. A task holds a slot while it reads, and each request also takes a permit while it is in
//! flight. Pools of slots that derive from one another share their request permits.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::Instant;

/// A pool of slots. Its clones refer to the same pool.
#[derive(Clone)]
pub struct Slots {
    concurrency: usize,
    free_slots: Arc<Semaphore>,
    request_permits: Arc<Semaphore>,
    deadline: Instant,
    finished_requests: Arc<AtomicU64>,
}

/// The right to make one request at a time. A project keeps its slot until its result is taken, which also bounds
/// how much is in memory.
pub struct Slot {
    pool: Slots,
    permit: Option<OwnedSemaphorePermit>,
}

impl Slots {
    /// No request starts after `time_limit` has passed, so that a poll always ends.
    pub fn new(concurrency: usize, time_limit: Duration) -> Self {
        Self {
            concurrency,
            free_slots: Arc::new(Semaphore::new(concurrency)),
            request_permits: Arc::new(Semaphore::new(concurrency)),
            deadline: Instant::now() + time_limit,
            finished_requests: Arc::default(),
        }
    }

    /// Returns a separate pool of the original size with its own deadline. It shares the request permits.
    pub fn with_new_deadline(&self, time_limit: Duration) -> Self {
        Self { deadline: Instant::now() + time_limit, ..self.separate_pool(self.concurrency) }
    }

    /// Returns a separate pool, whose tasks need not queue for this pool's slots. It shares the deadline and the
    /// request permits.
    pub fn separate_pool(&self, concurrency: usize) -> Self {
        Self { free_slots: Arc::new(Semaphore::new(concurrency)), ..self.clone() }
    }

    /// Makes each request add one to `counter` when it ends, whether or not it succeeded.
    pub fn with_request_counter(self, counter: Arc<AtomicU64>) -> Self {
        Self { finished_requests: counter, ..self }
    }

    /// Waits for a free slot.
    pub async fn enter(&self) -> Slot {
        // Acquiring fails only on a closed semaphore, and these are never closed.
        let permit = self.free_slots.clone().acquire_owned().await.ok();
        Slot { pool: self.clone(), permit }
    }
}

impl Slot {
    /// Returns a pool with which the holder of this slot can make several requests at once. It shares the request
    /// permits.
    pub fn sub_pool(&self, concurrency: usize) -> Slots {
        self.pool.separate_pool(concurrency)
    }

    pub(super) async fn request_permit(&self) -> Option<SemaphorePermit<'_>> {
        self.pool.request_permits.acquire().await.ok()
    }

    /// Gives up the slot, sleeps, and queues for a slot again, so that a throttled project delays no other.
    pub(super) async fn release_for(&mut self, wait: Duration) {
        self.permit = None;
        tokio::time::sleep(wait).await;
        *self = self.pool.enter().await;
    }

    pub(super) fn count_finished_request(&self) {
        self.pool.finished_requests.fetch_add(1, Relaxed);
    }

    /// Whether a request could still start before the deadline after this wait.
    pub(super) fn can_wait(&self, wait: Duration) -> bool {
        Instant::now() + wait < self.pool.deadline
    }
}
