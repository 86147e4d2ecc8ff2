//! Says when the next full poll is due.
//!
//! tokio-cron-scheduler's own cron freezes a zone's offset and lets runs overlap, so it is given one instant at a
//! time, worked out after the previous poll has ended. A missed run is therefore never made up for more than once.

use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_cron_scheduler::{Job, JobScheduler, JobSchedulerError};

use crate::config::{Config, Schedule};
use crate::model::{self, Time};

/// The scheduler counts in whole seconds and looks twice a second, so it is asked to ring this much early.
const LEAD: Duration = Duration::from_secs(1);

pub struct Timer {
    scheduler: JobScheduler,
    job: Option<Job>,
    rung: Arc<Notify>,
    /// By the wall clock, for a cron schedule.
    target: Option<Time>,
    /// By the monotonic clock. It keeps an interval, and stands in for the scheduler if the wall clock is set back.
    deadline: Instant,
}

impl Timer {
    /// The first poll is due at once.
    pub async fn start() -> Result<Self, JobSchedulerError> {
        let scheduler = JobScheduler::new().await?;
        scheduler.start().await?;
        Ok(Self { scheduler, job: None, rung: Arc::default(), target: None, deadline: Instant::now() })
    }

    pub fn fire_now(&mut self) {
        self.deadline = Instant::now();
    }

    pub async fn due(&mut self) {
        tokio::select! {
            () = sleep_until(self.deadline) => return,
            () = self.rung.notified() => {}
        }
        let left = self.target.and_then(|target| (target - model::now()).to_std().ok()).unwrap_or_default();
        self.deadline = self.deadline.min(Instant::now() + left);
        sleep(left.min(self.deadline.saturating_duration_since(Instant::now()))).await;
    }

    /// Sets the run after the one that began at `started`.
    pub async fn arm(&mut self, config: &Config, started: Instant) {
        if let Some(old) = self.job.take() {
            // It may have removed itself already.
            let _ = self.scheduler.remove(&old.guid()).await;
        }
        self.rung = Arc::default();
        if let Schedule::Every(every) = config.schedule {
            let missed = u32::try_from(started.elapsed().as_nanos() / every.as_nanos().max(1)).unwrap_or(0);
            (self.target, self.deadline) = (None, started + every * (missed + 1));
            return;
        }
        let now = model::now();
        // A run that came a moment early must not be counted twice.
        let just_run = self.target.filter(|target| (now..now + TimeDelta::milliseconds(50)).contains(target));
        self.target = config.schedule.next_after(just_run.unwrap_or(now), config.timezone);
        let wait = self.target.and_then(|target| (target - now).to_std().ok()).unwrap_or(LEAD);
        self.deadline = Instant::now() + wait;
        let rung = self.rung.clone();
        let added = async {
            let job = self.job.insert(Job::new_one_shot(wait.saturating_sub(LEAD), move |_, _| rung.notify_one())?);
            self.scheduler.add(job.clone()).await
        };
        if let Err(error) = added.await {
            tracing::warn!("the scheduler refused the next run, which goes by the monotonic clock instead: {error}");
        }
    }
}
