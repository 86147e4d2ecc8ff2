//! Records when a token or an API key last worked, which helps to interpret a 401.

use std::sync::Mutex;

use tokio::time::Instant;

use crate::vitals::lock;

#[derive(Default)]
pub struct SuccessRecord {
    /// When the latest successful request was sent.
    latest: Mutex<Option<Instant>>,
    /// Held while a probe request tests the credential, so that requests which were denied together share one probe.
    pub probe_lock: tokio::sync::Mutex<()>,
}

impl SuccessRecord {
    /// Replies can arrive out of order, so an earlier time never replaces a later one.
    pub fn record(&self, sent_at: Instant) {
        let mut latest = lock(&self.latest);
        *latest = latest.max(Some(sent_at));
    }

    pub fn has_worked(&self) -> bool {
        lock(&self.latest).is_some()
    }

    /// Whether a request that was sent at or after `time` has succeeded.
    pub fn has_worked_since(&self, time: Instant) -> bool {
        lock(&self.latest).is_some_and(|latest| latest >= time)
    }
}
