//! Distinguishes access that was granted while the audit ran from access that its first read merely found.

use std::collections::HashMap;

use super::Assignment;
use crate::model::{ListingKey, Time};
use crate::query::Result;
use crate::store::Store;

/// Holds the time of the first read of each listing that existed before the audit watched it.
pub struct Baselines(HashMap<ListingKey, Time>);

impl Baselines {
    pub async fn read(store: &Store) -> Result<Self> {
        Ok(Self(store.read().await?.baselines().await?))
    }

    /// Whether the assignment's `since` is when it was granted, and not only when it was first read.
    pub fn was_seen_to_begin(&self, assignment: &Assignment) -> bool {
        self.0.get(&assignment.listing).is_none_or(|first_read| assignment.since > *first_read)
    }
}
