//! Reading files that others write, on a disk that may hang. An error ends a sentence about the file.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::TimeDelta;
use tokio::sync::{Semaphore, oneshot};

use crate::model::{Time, text};

pub const MAX_READ: Duration = Duration::from_secs(10);
/// A file server's clock may be ahead of ours, or set to local time.
const FURTHEST_AHEAD: TimeDelta = TimeDelta::days(1);

/// Does blocking work on a thread, one job at a time, so that a job that hangs costs no more than that thread.
pub struct Worker(Arc<Semaphore>);

impl Default for Worker {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(1)))
    }
}

impl Worker {
    pub async fn run<T: Send + 'static>(
        &self,
        patience: Duration,
        job: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let work = async {
            let (turn, (sender, result)) = (self.0.clone().acquire_owned().await, oneshot::channel());
            let thread = std::thread::Builder::new().spawn(move || drop((sender.send(job()), turn)));
            thread.map_err(|error| format!("no thread can be started to read it ({error})"))?;
            result.await.map_err(|error| error.to_string())?
        };
        let too_slow = |_| Err(format!("reading it took more than {} seconds. Check its disk", patience.as_secs()));
        tokio::time::timeout(patience, work).await.unwrap_or_else(too_slow)
    }
}

pub fn unreadable(error: std::io::Error) -> String {
    format!("{error}. Check the path and its permissions")
}

/// When a file was written, unless that is before 1970 or in the future.
pub fn written_at(modified: SystemTime, now: Time) -> Result<Time, String> {
    let milliseconds = modified.duration_since(UNIX_EPOCH).ok().and_then(|since| since.as_millis().try_into().ok());
    let written = milliseconds.and_then(Time::from_timestamp_millis).filter(|at| *at - now < FURTHEST_AHEAD);
    written.ok_or_else(|| "its modification time cannot be right, so its age is unknown. Export it again".to_owned())
}

pub fn check_age(modified: SystemTime, max_age: TimeDelta, now: Time) -> Result<(), String> {
    let age = now - written_at(modified, now)?;
    if age > max_age {
        return Err(format!(
            "it was last written {} ago, which is more than max_age. Export it again",
            text::span(age)
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_job_that_hangs_is_given_up_on_and_the_next_runs_once_it_has_ended() {
        let (worker, (release, wait)) = (Worker::default(), std::sync::mpsc::channel::<()>());
        let short = Duration::from_millis(20);
        assert!(worker.run(short, move || Ok(wait.recv())).await.unwrap_err().contains("took more than"));
        assert!(worker.run(short, || Ok(())).await.is_err(), "no second thread is started");
        drop(release);
        assert_eq!(worker.run(Duration::from_secs(60), || Ok(7)).await, Ok(7));
    }

    #[test]
    fn an_absurd_modification_time_has_no_age() {
        for modified in [UNIX_EPOCH + Duration::from_secs(1 << 60), UNIX_EPOCH - Duration::from_secs(1 << 60)] {
            assert!(
                check_age(modified, TimeDelta::days(7), crate::model::now()).unwrap_err().contains("cannot be right")
            );
        }
    }
}
