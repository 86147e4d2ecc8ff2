//! The limits on how much is read at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::Instant;

#[derive(Clone)]
pub struct Slots {
    concurrency: usize,
    free: Arc<Semaphore>,
    requests: Arc<Semaphore>,
    deadline: Instant,
    exchanges: Arc<AtomicU64>,
}

/// The right to make one request at a time. A project keeps its slot until its result is taken, which also bounds
/// how much is in memory.
pub struct Slot {
    slots: Slots,
    permit: Option<OwnedSemaphorePermit>,
}

impl Slots {
    /// Once their `patience` is over no request starts, so that a poll always ends.
    pub fn new(concurrency: usize, patience: Duration) -> Self {
        let [free, requests] = [(); 2].map(|()| Arc::new(Semaphore::new(concurrency)));
        Self { concurrency, free, requests, deadline: Instant::now() + patience, exchanges: Arc::default() }
    }

    /// As many slots again, with a patience of their own. Their requests count against the same limit.
    pub fn renewed(&self, patience: Duration) -> Self {
        Self { deadline: Instant::now() + patience, ..self.overtaking(self.concurrency) }
    }

    /// Has each request that ends, however it ends, add one to `exchanges`.
    pub fn counting(self, exchanges: Arc<AtomicU64>) -> Self {
        Self { exchanges, ..self }
    }

    pub async fn enter(&self) -> Slot {
        Slot { permit: self.free.clone().acquire_owned().await.ok(), slots: self.clone() }
    }

    /// Slots that need not queue behind these. Their requests count against the same limit.
    pub fn overtaking(&self, concurrency: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(concurrency)), ..self.clone() }
    }
}

impl Slot {
    /// For making several requests at once. They count against the same limit.
    pub fn several(&self, concurrency: usize) -> Slots {
        self.slots.overtaking(concurrency)
    }

    pub(super) async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        self.slots.requests.acquire().await.ok()
    }

    /// Waits with the slot given up, so that a throttled project holds up no other.
    pub(super) async fn rest(&mut self, wait: Duration) {
        self.permit = None;
        tokio::time::sleep(wait).await;
        *self = self.slots.enter().await;
    }

    pub(super) fn count_exchange(&self) {
        self.slots.exchanges.fetch_add(1, Relaxed);
    }

    pub(super) fn can_wait(&self, wait: Duration) -> bool {
        Instant::now() + wait < self.slots.deadline
    }
}
