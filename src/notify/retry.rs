//! What to do after a failed attempt.

use std::time::Duration;

use reqwest::StatusCode;

use super::send::Failure;
use crate::config::Format;

const REFUSALS_BEFORE_SETTING_ASIDE: u32 = 3;
const ATTEMPTS_BEFORE_ALARM: u32 = 5;
const ATTEMPTS_BEFORE_SUSPICION: u32 = 10;
const SHORT_THROTTLE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Next {
    /// Send the same message again after a short wait.
    Repeat(Duration),
    /// Leave the queue alone for a while, then gather it afresh.
    Pause(Duration),
    SetAside,
}

/// The tries so far, the failed one included.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tries {
    pub attempts: u32,
    pub refusals: u32,
    /// Without a pause in between.
    pub in_a_row: u32,
}

pub fn next(failure: &Failure, tries: Tries, format: Format) -> Next {
    // 1 s, doubling up to a minute. After an hour of that, every five minutes, for as long as it takes.
    let longest = if tries.attempts < 60 { 60 } else { 300 };
    let backoff = Duration::from_secs(2_u64.saturating_pow(tries.attempts.saturating_sub(1)).min(longest));
    match failure {
        Failure::AlertRefused(_) if format == Format::Pagerduty || tries.refusals >= REFUSALS_BEFORE_SETTING_ASIDE => {
            Next::SetAside
        }
        Failure::AlertRefused(_) => Next::Repeat(Duration::from_secs(1)),
        // Still tried now and then, since the fix may be made at the receiver.
        Failure::UrlRefused(_) => Next::Pause(backoff.max(Duration::from_secs(10))),
        Failure::Unavailable { status, retry_after, .. } => {
            let wait = retry_after.unwrap_or(backoff);
            if *status == Some(StatusCode::TOO_MANY_REQUESTS) && wait <= SHORT_THROTTLE && tries.in_a_row < 4 {
                Next::Repeat(wait)
            } else {
                Next::Pause(wait.max(backoff))
            }
        }
    }
}

/// Whether the other webhooks should hear of it.
pub fn is_alarming(failure: &Failure, tries: Tries, next: Next) -> bool {
    matches!(failure, Failure::UrlRefused(_)) || next == Next::SetAside || tries.attempts >= ATTEMPTS_BEFORE_ALARM
}

/// A lasting 500 may be a receiver that crashes on this one alert. Only trying the next one can tell.
pub fn suspects_the_alert(failure: &Failure, tries: Tries) -> bool {
    tries.attempts >= ATTEMPTS_BEFORE_SUSPICION
        && matches!(failure, Failure::Unavailable { status: Some(StatusCode::INTERNAL_SERVER_ERROR), .. })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_of_days_is_never_given_up_on() {
        let down = Failure::Unavailable { reason: String::new(), status: None, retry_after: None };
        let wait = |attempts| next(&down, Tries { attempts, ..Tries::default() }, Format::Json);
        let pauses = [1, 2, 60, 300, 300].map(|seconds| Next::Pause(Duration::from_secs(seconds)));
        assert_eq!([wait(1), wait(2), wait(20), wait(5_000), wait(u32::MAX)], pauses);
    }
}
