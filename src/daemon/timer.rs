//! Decides when the next full poll is due.
//!
//! tokio-cron-scheduler's own cron freezes a time zone's offset and lets runs overlap, so it is given one instant at a
//! time, which is worked out after the previous poll has ended. Any number of missed runs therefore cause at most one
//! extra poll.

use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_cron_scheduler::{Job, JobScheduler, JobSchedulerError};

use crate::config::{Config, Schedule};
use crate::model::{self, Time};

/// The scheduler counts in whole seconds and checks its jobs twice a second, so its job is set this much early.
const SCHEDULER_LEAD: Duration = Duration::from_secs(1);
/// A poll that ends at most this long before its own cron time came early, and must not run again at that time.
const EARLY_RUN_TOLERANCE: TimeDelta = TimeDelta::milliseconds(50);

pub struct Timer {
    scheduler: JobScheduler,
    job: Option<Job>,
    job_fired: Arc<Notify>,
    /// The next run of a cron schedule, by the wall clock.
    cron_time: Option<Time>,
    /// The next run by the monotonic clock. An interval schedule uses only this. For a cron schedule it is the
    /// fallback in case the wall clock is set back.
    deadline: Instant,
}

impl Timer {
    /// The first poll is due at once.
    pub async fn start() -> Result<Self, JobSchedulerError> {
        let scheduler = JobScheduler::new().await?;
        scheduler.start().await?;
        Ok(Self { scheduler, job: None, job_fired: Arc::default(), cron_time: None, deadline: Instant::now() })
    }

    pub fn fire_now(&mut self) {
        self.deadline = Instant::now();
    }

    /// Waits until the next poll is due. The wait can be cancelled and started again without losing the run.
    pub async fn wait_until_due(&mut self) {
        tokio::select! {
            () = sleep_until(self.deadline) => return,
            () = self.job_fired.notified() => {}
        }

        // The job fires early, so some time is left. Moving the deadline keeps the run if this sleep is cancelled.
        let until_cron_time = self.time_until_cron_run(model::now()).unwrap_or_default();
        self.deadline = self.deadline.min(Instant::now() + until_cron_time);
        let until_deadline = self.deadline.saturating_duration_since(Instant::now());
        sleep(until_cron_time.min(until_deadline)).await;
    }

    /// Schedules the poll after the one that began at `last_start`.
    pub async fn schedule_next(&mut self, config: &Config, last_start: Instant) {
        if let Some(job) = self.job.take() {
            // Removal can fail, because a job that has fired removes itself.
            let _ = self.scheduler.remove(&job.guid()).await;
        }
        // A new `Notify` discards any notification from the old job.
        self.job_fired = Arc::default();

        match config.schedule {
            Schedule::Every(interval) => self.schedule_by_interval(interval, last_start),
            Schedule::Cron(_) => self.schedule_by_cron(config).await,
        }
    }

    /// Skips the runs that fell due while the last poll was still going.
    fn schedule_by_interval(&mut self, interval: Duration, last_start: Instant) {
        let missed_runs = last_start.elapsed().as_nanos() / interval.as_nanos().max(1);
        let missed_runs = u32::try_from(missed_runs).unwrap_or(0);
        self.cron_time = None;
        self.deadline = last_start + interval * (missed_runs + 1);
    }

    async fn schedule_by_cron(&mut self, config: &Config) {
        let now = model::now();
        let search_from = match self.cron_time {
            Some(last_run) if (now..now + EARLY_RUN_TOLERANCE).contains(&last_run) => last_run,
            _ => now,
        };
        self.cron_time = config.schedule.next_after(search_from, config.timezone);

        let wait = self.time_until_cron_run(now).unwrap_or(SCHEDULER_LEAD);
        self.deadline = Instant::now() + wait;
        if let Err(error) = self.add_job(wait.saturating_sub(SCHEDULER_LEAD)).await {
            tracing::warn!("the scheduler refused the next run, which goes by the monotonic clock instead: {error}");
        }
    }

    async fn add_job(&mut self, delay: Duration) -> Result<(), JobSchedulerError> {
        let job_fired = self.job_fired.clone();
        let job = Job::new_one_shot(delay, move |_, _| job_fired.notify_one())?;
        self.job = Some(job.clone());
        self.scheduler.add(job).await?;
        Ok(())
    }

    /// Returns `None` if there is no cron time, or if it has passed.
    fn time_until_cron_run(&self, now: Time) -> Option<Duration> {
        (self.cron_time? - now).to_std().ok()
    }
}
