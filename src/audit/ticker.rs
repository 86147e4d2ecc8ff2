//! The counter that puts the reads of the poll and the fast lane into one order, whatever the clocks do.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::model::Tick;

/// Clones share one counter.
#[derive(Clone, Default)]
pub struct Ticker(Arc<AtomicU64>);

impl Ticker {
    /// Returns a tick that is later than every earlier one, and later than `Tick::default()`.
    pub fn tick(&self) -> Tick {
        Tick(self.0.fetch_add(1, Relaxed) + 1)
    }
}
