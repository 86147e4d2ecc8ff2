//! Runs the fast lane at its interval, and reports when it keeps failing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tracing::{info, warn};

use crate::audit::{Auditor, Stats};
use crate::vitals::Vitals;

/// The fast lane is reported as failing after this many failed turns in a row.
const MIN_FAILURES_TO_REPORT: u64 = 3;

pub struct FastLane {
    /// The set holds at most one task, which it aborts when it is dropped.
    task: JoinSet<()>,
}

impl FastLane {
    /// Without an `interval` the fast lane is switched off, and no task is started.
    pub fn start(auditor: &Arc<Auditor>, vitals: &Arc<Vitals>, interval: Option<Duration>) -> Self {
        let mut task = JoinSet::new();
        if let Some(interval) = interval {
            task.spawn(run(auditor.clone(), vitals.clone(), interval));
        }
        Self { task }
    }

    /// Aborts the task. A turn can be cancelled at any point, because each of its commits is complete in itself.
    pub async fn stop(&mut self) {
        self.task.shutdown().await;
    }
}

async fn run(auditor: Arc<Auditor>, vitals: Arc<Vitals>, interval: Duration) {
    let mut ticks = interval_at(Instant::now() + interval, interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);

    let mut consecutive_failures = 0;
    let mut reporter = HealthReporter::default();
    loop {
        ticks.tick().await;

        let failure = take_turn(&auditor).await;
        if failure.is_some() {
            consecutive_failures += 1;
            vitals.fast_lane_failures.fetch_add(1, Relaxed);
        } else {
            consecutive_failures = 0;
        }

        let lasting_failure = if consecutive_failures >= MIN_FAILURES_TO_REPORT { failure } else { None };
        reporter.report_change(&auditor, lasting_failure.as_deref()).await;
    }
}

/// Runs the fast lane once and logs what it found. Returns the reason if it failed.
async fn take_turn(auditor: &Arc<Auditor>) -> Option<String> {
    let stats = Arc::<Stats>::default();
    let result = auditor.watch(&stats).await;
    for line in stats.headlines().iter() {
        info!("{line}");
    }
    result.unwrap_or_else(|error| Some(error.to_string()))
}

/// Records and logs each change between a working fast lane and a failing one.
#[derive(Default)]
struct HealthReporter {
    /// Whether the fast lane was last recorded as failing. It is `None` until this task has recorded either state.
    was_failing: Option<bool>,
}

impl HealthReporter {
    async fn report_change(&mut self, auditor: &Arc<Auditor>, failure: Option<&str>) {
        let is_failing = failure.is_some();
        if self.was_failing == Some(is_failing) {
            return;
        }
        // If the change cannot be recorded, the next turn tries again.
        if auditor.note_fast_lane(failure).await.is_err() {
            return;
        }

        if let Some(failure) = failure {
            warn!("the fast lane keeps failing, so changes may wait for the full poll: {failure}");
        } else if self.was_failing.is_some() {
            info!("the fast lane works again");
        }
        self.was_failing = Some(is_failing);
    }
}
