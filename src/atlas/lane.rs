//! The limit on requests in flight.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

#[derive(Clone)]
pub struct Lanes {
    free: Arc<Semaphore>,
    deadline: Instant,
}

/// The right to make one request at a time. A project keeps its lane until its result is handed over, which also
/// bounds how much is in memory.
pub struct Lane {
    lanes: Lanes,
    permit: Option<OwnedSemaphorePermit>,
}

impl Lanes {
    /// The lanes for one poll. Once its `patience` is over no request starts, so that it always ends.
    pub fn new(concurrency: usize, patience: Duration) -> Self {
        Self { free: Arc::new(Semaphore::new(concurrency)), deadline: Instant::now() + patience }
    }

    pub async fn enter(&self) -> Lane {
        Lane { permit: self.free.clone().acquire_owned().await.ok(), lanes: self.clone() }
    }
}

impl Lane {
    /// Waits with the lane given up, so that a throttled project holds up no other.
    pub async fn rest(&mut self, wait: Duration) {
        self.permit = None;
        tokio::time::sleep(wait).await;
        *self = self.lanes.enter().await;
    }

    pub fn can_wait(&self, wait: Duration) -> bool {
        Instant::now() + wait < self.lanes.deadline
    }
}
