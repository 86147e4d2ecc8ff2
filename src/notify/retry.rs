//! Decides what to do after a failed attempt to deliver.

use std::time::Duration;

use reqwest::StatusCode;

use super::send::Failure;
use crate::config::Format;

const REFUSALS_BEFORE_SETTING_ASIDE: u32 = 3;
const ATTEMPTS_BEFORE_ALARM: u32 = 5;
const ATTEMPTS_BEFORE_SUSPECTING_ALERT: u32 = 10;

const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// At one attempt a minute, this is an outage of about an hour.
const ATTEMPTS_BEFORE_LONG_OUTAGE: u32 = 60;
const MAX_BACKOFF_IN_LONG_OUTAGE: Duration = Duration::from_secs(300);

const WAIT_AFTER_REFUSED_ALERT: Duration = Duration::from_secs(1);
const MIN_PAUSE_AFTER_REFUSED_URL: Duration = Duration::from_secs(10);

/// After a 429 with a wait of up to this long, the same message is repeated. A longer wait pauses the queue.
const MAX_SHORT_THROTTLE: Duration = Duration::from_secs(10);
/// A message that is throttled this many times without a pause pauses the queue, however short the waits are.
const MAX_ATTEMPTS_WITHOUT_PAUSE: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RetryAction {
    /// Send the same message again after a short wait.
    Repeat(Duration),
    /// Leave the queue alone for a while, and then compose its messages anew.
    Pause(Duration),
    /// Take the message's alerts out of the queue, so that later ones can be sent.
    SetAside,
}

/// Counts the attempts to deliver a message, including the one that has just failed.
#[derive(Clone, Copy, Debug, Default)]
pub struct AttemptCounts {
    pub total: u32,
    /// The attempts at which the receiver refused the alert itself.
    pub refusals: u32,
    /// The attempts since the queue was last paused.
    pub since_pause: u32,
}

impl AttemptCounts {
    pub fn add_failure(&mut self, failure: &Failure) {
        self.total = self.total.saturating_add(1);
        self.since_pause += 1;
        if failure.is_alert_refused() {
            self.refusals += 1;
        }
    }
}

pub fn next_action(failure: &Failure, counts: AttemptCounts, format: Format) -> RetryAction {
    let backoff = backoff(counts.total);
    match failure {
        Failure::AlertRefused(_) => {
            if format == Format::Pagerduty || counts.refusals >= REFUSALS_BEFORE_SETTING_ASIDE {
                RetryAction::SetAside
            } else {
                RetryAction::Repeat(WAIT_AFTER_REFUSED_ALERT)
            }
        }
        // The URL is still tried now and then, because the fix may be made at the receiver.
        Failure::UrlRefused(_) => RetryAction::Pause(backoff.max(MIN_PAUSE_AFTER_REFUSED_URL)),
        Failure::Unavailable { status, retry_after, .. } => {
            let wait = retry_after.unwrap_or(backoff);
            let is_short_throttle = *status == Some(StatusCode::TOO_MANY_REQUESTS) && wait <= MAX_SHORT_THROTTLE;
            if is_short_throttle && counts.since_pause < MAX_ATTEMPTS_WITHOUT_PAUSE {
                RetryAction::Repeat(wait)
            } else {
                RetryAction::Pause(wait.max(backoff))
            }
        }
    }
}

/// Starts at one second and doubles up to a minute. After an hour of that it is five minutes, for as long as the outage
/// lasts.
fn backoff(attempts: u32) -> Duration {
    let doubled = Duration::from_secs(2_u64.saturating_pow(attempts.saturating_sub(1)));
    let limit = if attempts < ATTEMPTS_BEFORE_LONG_OUTAGE { MAX_BACKOFF } else { MAX_BACKOFF_IN_LONG_OUTAGE };
    doubled.min(limit)
}

/// Whether the failure is serious enough to be reported to the other webhooks.
pub fn is_alarming(failure: &Failure, counts: AttemptCounts, action: RetryAction) -> bool {
    matches!(failure, Failure::UrlRefused(_))
        || action == RetryAction::SetAside
        || counts.total >= ATTEMPTS_BEFORE_ALARM
}

/// Whether the alert itself may cause the failure. A lasting 500 can come from a receiver that crashes on this one
/// alert, and only trying the next alert can show that.
pub fn suspects_the_alert(failure: &Failure, counts: AttemptCounts) -> bool {
    let is_internal_error =
        matches!(failure, Failure::Unavailable { status: Some(StatusCode::INTERNAL_SERVER_ERROR), .. });
    is_internal_error && counts.total >= ATTEMPTS_BEFORE_SUSPECTING_ALERT
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_of_days_is_never_given_up_on() {
        let outage = Failure::Unavailable { reason: String::new(), status: None, retry_after: None };
        for (attempts, pause_seconds) in [(1, 1), (2, 2), (20, 60), (5_000, 300), (u32::MAX, 300)] {
            let counts = AttemptCounts { total: attempts, ..AttemptCounts::default() };
            let action = next_action(&outage, counts, Format::Json);
            assert_eq!(action, RetryAction::Pause(Duration::from_secs(pause_seconds)));
        }
    }
}
