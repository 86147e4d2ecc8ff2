//! Chooses the credentials whose IP access lists are read.
//!
//! These requests share a rate limit with the list of the credentials themselves, which refills by 250 a minute.
//! Together with the fast lane's four requests a minute, the pace here keeps within about 5% of that.

use std::collections::BTreeMap;

use crate::model::{AccessListRead, AccessListState, ListingState, Time};
use crate::settings::Purpose;

const LISTS_PER_MINUTE: i64 = 8;
const MIN_LISTS_PER_POLL: i64 = 5;
const MAX_LISTS_AT_ONCE: i64 = 40;

/// The previous reads of the access lists of one kind of credential, and how many lists may be read this time.
#[derive(Clone, Debug, Default)]
pub struct DueLists {
    /// The last read of each list, by the credential's name.
    last_reads: BTreeMap<String, AccessListRead>,
    /// How many lists are normally read.
    usual_count: usize,
    /// How many may be read if more than `usual_count` are outdated or have never been read.
    max_count: usize,
}

impl DueLists {
    /// A poll reads a number of lists that grows with the time since the last poll. A scan reads them all.
    pub fn in_a_poll(state: Option<&ListingState>, purpose: Purpose, now: Time) -> Self {
        match purpose {
            Purpose::Watching => {
                let last_read = state.and_then(|state| state.last_read);
                let elapsed_seconds = last_read.map_or(0, |last_read| (now - last_read).num_seconds());
                let count = (elapsed_seconds * LISTS_PER_MINUTE / 60).clamp(MIN_LISTS_PER_POLL, MAX_LISTS_AT_ONCE);
                Self { usual_count: count as usize, ..Self::outdated(state) }
            }
            Purpose::Scan => Self { max_count: usize::MAX, ..Self::default() },
        }
    }

    /// Only the lists of new credentials are due, and those of credentials that a feed entry has named.
    pub fn outdated(state: Option<&ListingState>) -> Self {
        let last_reads = state.map(|state| state.extra.access_lists.clone()).unwrap_or_default();
        Self { last_reads, usual_count: 0, max_count: MAX_LISTS_AT_ONCE as usize }
    }

    /// Adds the reads that were recorded while the request waited for its turn. A list that was outdated stays so.
    pub fn catch_up(&mut self, state: Option<&ListingState>) {
        let Some(state) = state else { return };
        for (name, recorded) in &state.extra.access_lists {
            let is_outdated = self.last_reads.get(name).is_some_and(|read| read.shown == AccessListState::Outdated);
            if !is_outdated {
                self.last_reads.insert(name.clone(), *recorded);
            }
        }
    }

    /// Whether an empty list could be a change for this credential. Atlas may give an empty reply by mistake, so such a
    /// list is read twice.
    pub fn would_empty_be_a_change(&self, credential: &str) -> bool {
        self.last_reads.get(credential).is_some_and(|read| read.shown != AccessListState::Empty)
    }

    pub fn has_been_read(&self) -> bool {
        !self.last_reads.is_empty()
    }

    /// Returns the credentials whose lists have waited longest. Each credential is given with its name.
    pub fn choose<'a, T>(&self, mut credentials: Vec<(&'a str, T)>) -> Vec<(&'a str, T)> {
        credentials.sort_by_key(|(name, _)| self.last_valid_read(name));
        let unread_count = credentials.iter().filter(|(name, _)| self.last_valid_read(name).is_none()).count();
        credentials.truncate(unread_count.min(self.max_count).max(self.usual_count));
        credentials
    }

    /// Returns None if the credential's list is outdated or has never been read.
    fn last_valid_read(&self, credential: &str) -> Option<Time> {
        let read = self.last_reads.get(credential)?;
        if read.shown == AccessListState::Outdated { None } else { Some(read.at) }
    }
}
