//! Gives the fast lane its turns, and makes it known when they keep failing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tracing::{info, warn};

use crate::audit::{Auditor, Stats};
use crate::vitals::Vitals;

const FAILURES_BEFORE_TELLING: u64 = 3;

pub struct FastLane(JoinSet<()>);

impl FastLane {
    pub fn start(auditor: &Arc<Auditor>, vitals: &Arc<Vitals>, interval: Option<Duration>) -> Self {
        Self(interval.map(|interval| run(auditor.clone(), vitals.clone(), interval)).into_iter().collect())
    }

    /// A turn can be dropped at any point: what it has committed is whole.
    pub async fn stop(&mut self) {
        self.0.shutdown().await;
    }
}

async fn run(auditor: Arc<Auditor>, vitals: Arc<Vitals>, interval: Duration) {
    let mut turns = interval_at(Instant::now() + interval, interval);
    turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut was_failing, mut in_a_row) = (None, 0_u64);
    loop {
        turns.tick().await;
        let stats = Arc::<Stats>::default();
        let failure = auditor.watch(&stats).await.unwrap_or_else(|error| Some(error.to_string()));
        stats.headlines().iter().for_each(|line| info!("{line}"));

        in_a_row = if failure.is_some() { in_a_row + 1 } else { 0 };
        vitals.fast_lane_failures.fetch_add(in_a_row.min(1), Relaxed);
        let trouble = failure.filter(|_| in_a_row >= FAILURES_BEFORE_TELLING);
        if was_failing != Some(trouble.is_some()) && auditor.note_fast_lane(trouble.as_deref()).await.is_ok() {
            match &trouble {
                Some(trouble) => warn!("the fast lane keeps failing, so changes may wait for the full poll: {trouble}"),
                None if was_failing.is_some() => info!("the fast lane works again"),
                None => {}
            }
            was_failing = Some(trouble.is_some());
        }
    }
}
