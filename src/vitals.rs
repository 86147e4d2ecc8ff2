//! What a running process knows about itself, for the metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

#[derive(Clone, Copy, Debug, strum::Display, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum RequestResult {
    Ok,
    Throttled,
    Unauthorized,
    ClientError,
    ServerError,
    NetworkError,
}

#[derive(Debug, Default)]
pub struct Vitals {
    requests: [AtomicU64; 6],
    pub fast_lane_failures: AtomicU64,
}

impl Vitals {
    pub fn count_request(&self, outcome: RequestResult) {
        self.requests[outcome as usize].fetch_add(1, Relaxed);
    }

    pub fn requests(&self, outcome: RequestResult) -> u64 {
        self.requests[outcome as usize].load(Relaxed)
    }
}

/// Locks a mutex whose contents stay valid even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
