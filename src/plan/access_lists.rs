//! Which credentials' access lists to read. They share a rate limit with the list of the credentials themselves, which
//! refills by 250 a minute. With the fast lane's four, this keeps within about 5% of that.

use std::collections::BTreeMap;

use crate::model::{AccessListRead, ListShown, ListingState, Time};
use crate::settings::Purpose;

const A_MINUTE: i64 = 8;
const MIN_IN_A_POLL: i64 = 5;
const MAX_AT_ONCE: i64 = 40;

#[derive(Clone, Debug, Default)]
pub struct DueLists {
    read: BTreeMap<String, AccessListRead>,
    /// How many to read in all, and how many if there are more that have no read to go by.
    usual: usize,
    most: usize,
}

impl DueLists {
    pub fn in_a_poll(state: Option<&ListingState>, purpose: Purpose, now: Time) -> Self {
        let seconds = state.and_then(|state| state.last_read).map_or(0, |last| (now - last).num_seconds());
        let usual = (seconds * A_MINUTE / 60).clamp(MIN_IN_A_POLL, MAX_AT_ONCE) as usize;
        match purpose {
            Purpose::Watching => Self { usual, ..Self::outdated(state) },
            Purpose::Scan => Self { most: usize::MAX, ..Self::default() },
        }
    }

    /// Only those of new credentials, and of those that a feed has named.
    pub fn outdated(state: Option<&ListingState>) -> Self {
        let read = state.map(|state| state.extra.access_lists.clone()).unwrap_or_default();
        Self { read, usual: 0, most: MAX_AT_ONCE as usize }
    }

    /// Takes in what has been recorded while the request waited for its turn. What it knew as outdated stays so.
    pub fn catch_up(&mut self, state: Option<&ListingState>) {
        for (name, recorded) in state.iter().flat_map(|state| &state.extra.access_lists) {
            if self.read.get(name).is_none_or(|known| known.shown != ListShown::Outdated) {
                self.read.insert(name.clone(), *recorded);
            }
        }
    }

    /// Whether it would be news that a credential's list is empty. That may be a hiccup, so it is read twice.
    pub fn is_empty_news(&self, credential: &str) -> bool {
        self.read.get(credential).is_some_and(|read| read.shown != ListShown::Empty)
    }

    pub fn has_been_read(&self) -> bool {
        !self.read.is_empty()
    }

    /// Those that have waited longest.
    pub fn choose<'a, T>(&self, mut credentials: Vec<(&'a str, T)>) -> Vec<(&'a str, T)> {
        let last_read = |name: &str| self.read.get(name).filter(|it| it.shown != ListShown::Outdated).map(|it| it.at);
        credentials.sort_by_key(|(name, _)| last_read(name));
        let unread = credentials.iter().filter(|(name, _)| last_read(name).is_none()).count();
        credentials.truncate(unread.min(self.most).max(self.usual));
        credentials
    }
}
