//! Tells what was given from what the audit merely began to see.

use std::collections::HashMap;

use super::Assignment;
use crate::model::{ListingKey, Time};
use crate::query::Result;
use crate::store::Store;

/// For each listing that was there before the audit, when it was first read.
pub struct Novelty(HashMap<ListingKey, Time>);

impl Novelty {
    pub async fn read(store: &Store) -> Result<Self> {
        Ok(Self(store.read().await?.baselines().await?))
    }

    /// Whether `since` is when it came to be, and not only when it was found.
    pub fn was_seen_to_begin(&self, assignment: &Assignment) -> bool {
        self.0.get(&assignment.listing).is_none_or(|first| assignment.since > *first)
    }
}
