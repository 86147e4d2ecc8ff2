//! Waits for conditions, for futures and for the clock.

use std::thread::sleep;
use std::time::{Duration, Instant};

use chrono::{SecondsFormat, Utc};

/// This limit only ends a test that has failed. No test asserts on speed.
const MAX_WAIT: Duration = Duration::from_secs(90);

/// Checks `condition` until it is true. Returns false if it is still false after [`MAX_WAIT`].
pub fn comes_true(mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        if started.elapsed() > MAX_WAIT {
            return false;
        }
        sleep(Duration::from_millis(25));
    }
    true
}

#[track_caller]
pub fn wait_until(description: &str, condition: impl FnMut() -> bool) {
    assert!(comes_true(condition), "gave up waiting for {description}");
}

/// Returns a timestamp that is after all that has been recorded, and before all that will be.
pub fn mark_time() -> String {
    let now = Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true);
    sleep(Duration::from_millis(2));
    now
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(future)
}
