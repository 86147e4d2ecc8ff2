//! The counters that the running process keeps in memory for its metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use strum::EnumCount;

/// How a request to Atlas ended. The name of the variant is the metric's label.
#[derive(Clone, Copy, Debug, strum::Display, strum::EnumCount, strum::EnumIter)]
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
    /// The number of requests to Atlas, indexed by `RequestResult`.
    requests: [AtomicU64; RequestResult::COUNT],
    pub fast_lane_failures: AtomicU64,
}

impl Vitals {
    pub fn count_request(&self, result: RequestResult) {
        self.requests[result as usize].fetch_add(1, Relaxed);
    }

    /// Returns how many requests have ended with `result`.
    pub fn requests(&self, result: RequestResult) -> u64 {
        self.requests[result as usize].load(Relaxed)
    }
}

/// Locks a mutex whose contents stay valid even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
