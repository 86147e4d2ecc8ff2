//! Atlas's rate limits, as one token bucket for each organization and path.

use super::org::Time;

#[derive(Clone, Copy)]
pub(super) struct RateLimit {
    pub capacity: f64,
    pub refill_per_minute: f64,
}

impl RateLimit {
    /// Returns the limit that Atlas applies to an endpoint.
    pub fn for_path(path: &str) -> Self {
        if path.ends_with("/settings") {
            Self { capacity: 10.0, refill_per_minute: 5.0 }
        } else if path.contains("/orgs") {
            Self { capacity: 500.0, refill_per_minute: 250.0 }
        } else if path.ends_with("/events") {
            Self { capacity: 300.0, refill_per_minute: 100.0 }
        } else {
            Self { capacity: 1200.0, refill_per_minute: 500.0 }
        }
    }
}

pub(super) struct TokenBucket {
    tokens: f64,
    refilled_at: Time,
}

impl TokenBucket {
    pub fn full(limit: RateLimit, now: Time) -> Self {
        Self { tokens: limit.capacity, refilled_at: now }
    }

    /// Takes a token. If there is none, the error is the number of seconds until there will be one.
    pub fn take(&mut self, limit: RateLimit, now: Time) -> Result<(), f64> {
        // The absolute value keeps a clock that a test has set back from draining the bucket.
        let elapsed_seconds = (now - self.refilled_at).as_seconds_f64().abs();
        let refill = elapsed_seconds * limit.refill_per_minute / 60.0;
        self.tokens = limit.capacity.min(self.tokens + refill);
        self.refilled_at = now;

        if self.tokens < 1.0 {
            return Err((1.0 - self.tokens) * 60.0 / limit.refill_per_minute);
        }
        self.tokens -= 1.0;
        Ok(())
    }
}
