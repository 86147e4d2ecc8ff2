//! Remembers when each user, service account, key and secret was last used.
//!
//! The poll and the fast lane share this record, because a rule may depend on a read made by either.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;

use super::ticker::Ticker;
use crate::model::{ScopeId, Tick, Time};
use crate::vitals::lock;

struct LastUse {
    at: Time,
    /// When a read last showed any use.
    seen: Tick,
}

pub struct LastUses {
    ticker: Ticker,
    by_org: Mutex<BTreeMap<ScopeId, HashMap<String, LastUse>>>,
}

impl LastUses {
    pub fn new(ticker: Ticker) -> Self {
        Self { ticker, by_org: Mutex::default() }
    }

    /// Adds the uses that a read has shown, each with the id of what was used. The latest time is kept.
    pub fn add(&self, org: &ScopeId, uses: Vec<(String, Time)>) {
        let mut by_org = lock(&self.by_org);
        let seen = self.ticker.tick();
        let by_id = by_org.entry(org.clone()).or_default();
        for (id, at) in uses {
            let last_use = by_id.entry(id).or_insert(LastUse { at, seen });
            last_use.at = last_use.at.max(at);
            last_use.seen = seen;
        }
    }

    /// Returns the last uses in an organization, by id.
    pub fn in_org(&self, org: &ScopeId) -> HashMap<String, Time> {
        match lock(&self.by_org).get(org) {
            Some(by_id) => by_id.iter().map(|(id, last_use)| (id.clone(), last_use.at)).collect(),
            None => HashMap::new(),
        }
    }

    pub fn forget_unseen_since(&self, since: Tick) {
        for by_id in lock(&self.by_org).values_mut() {
            by_id.retain(|_, last_use| last_use.seen > since);
        }
    }
}
