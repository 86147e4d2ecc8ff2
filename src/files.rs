//! Helps to read files that other programs write, on a disk that may hang.
//!
//! Each error is the end of a sentence about the file. The caller puts the file's name in front of it.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::TimeDelta;
use tokio::sync::{Semaphore, oneshot};

use crate::model::{Time, text};

/// How long a read from the disk may take.
pub const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// A modification time may be this far in the future, because a file server's clock may be ahead or set to local time.
const MAX_CLOCK_LEAD: TimeDelta = TimeDelta::days(1);

/// Does blocking work on a thread, one job at a time, so that a job that hangs costs no more than that thread.
pub struct Worker {
    /// A job's thread holds the only permit until it ends, even after its caller has timed out.
    permit: Arc<Semaphore>,
}

impl Default for Worker {
    fn default() -> Self {
        Self { permit: Arc::new(Semaphore::new(1)) }
    }
}

impl Worker {
    /// Runs `job`. The `timeout` includes the wait for an earlier job to end.
    pub async fn run<T: Send + 'static>(
        &self,
        timeout: Duration,
        job: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        match tokio::time::timeout(timeout, self.run_on_thread(job)).await {
            Ok(result) => result,
            Err(_) => Err(format!("reading it took more than {} seconds. Check its disk", timeout.as_secs())),
        }
    }

    async fn run_on_thread<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let permit = self.permit.clone().acquire_owned().await;
        let (sender, receiver) = oneshot::channel();

        let spawned = std::thread::Builder::new().spawn(move || {
            // Sending fails if the caller has timed out, and then nobody needs the result.
            let _ = sender.send(job());
            drop(permit);
        });
        spawned.map_err(|error| format!("no thread can be started to read it ({error})"))?;

        receiver.await.map_err(|error| error.to_string())?
    }
}

/// Describes an I/O error, with advice.
pub fn unreadable(error: std::io::Error) -> String {
    format!("{error}. Check the path and its permissions")
}

/// Converts a file's modification time. It fails if that time is before 1970 or too far in the future.
pub fn written_at(modified: SystemTime, now: Time) -> Result<Time, String> {
    match from_system_time(modified) {
        Some(written) if written - now < MAX_CLOCK_LEAD => Ok(written),
        _ => Err("its modification time cannot be right, so its age is unknown. Export it again".to_owned()),
    }
}

/// Unlike chrono's own conversion, this does not panic on a time that is out of range.
fn from_system_time(time: SystemTime) -> Option<Time> {
    let since_epoch = time.duration_since(UNIX_EPOCH).ok()?;
    let milliseconds = i64::try_from(since_epoch.as_millis()).ok()?;
    Time::from_timestamp_millis(milliseconds)
}

pub fn check_age(modified: SystemTime, max_age: TimeDelta, now: Time) -> Result<(), String> {
    let age = now - written_at(modified, now)?;
    if age > max_age {
        let age = text::span(age);
        return Err(format!("it was last written {age} ago, which is more than max_age. Export it again"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_job_that_hangs_times_out_and_the_next_runs_once_it_has_ended() {
        let worker = Worker::default();
        let (sender, receiver) = std::sync::mpsc::channel::<()>();
        let short_timeout = Duration::from_millis(20);

        let error = worker.run(short_timeout, move || Ok(receiver.recv())).await.unwrap_err();
        assert!(error.contains("took more than"));
        assert!(worker.run(short_timeout, || Ok(())).await.is_err(), "no second thread is started");

        // Closing the channel ends the first job.
        drop(sender);
        assert_eq!(worker.run(Duration::from_secs(60), || Ok(7)).await, Ok(7));
    }

    #[test]
    fn an_absurd_modification_time_has_no_age() {
        let offset = Duration::from_secs(1 << 60);
        for modified in [UNIX_EPOCH + offset, UNIX_EPOCH - offset] {
            let error = check_age(modified, TimeDelta::days(7), crate::model::now()).unwrap_err();
            assert!(error.contains("cannot be right"));
        }
    }
}
