//! Evidence that a token or a key works.

use std::sync::Mutex;

use tokio::time::Instant;

use crate::vitals::lock;

#[derive(Default)]
pub struct Proof {
    /// When the latest successful request was sent.
    pub worked: Mutex<Option<Instant>>,
    pub probing: tokio::sync::Mutex<()>,
}

impl Proof {
    pub fn has_worked(&self) -> bool {
        lock(&self.worked).is_some()
    }
}
