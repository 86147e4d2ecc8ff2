//! What the judge hands back to be committed.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::{Coverage, Entry, Event, ListingId, ListingKind, ListingState, Listings, Notes, ScopeId, Time};

/// What a full poll did.
#[derive(Clone, Copy, Debug)]
pub struct PollRecord {
    pub started: Time,
    pub read: i64,
    pub failed: i64,
    /// With no poll by then, the audit is stale.
    pub fresh_until: Time,
}

/// What to add to one listing's history. Its working state is saved in any case.
#[derive(Debug, Default)]
pub struct Update<'a> {
    pub has_new_coverage: bool,
    pub closed: Vec<i64>,
    pub opened: Vec<Cow<'a, Entry>>,
}

impl Update<'_> {
    pub fn adds_history(&self) -> bool {
        self.has_new_coverage || self.changes_entries()
    }

    pub fn changes_entries(&self) -> bool {
        !self.closed.is_empty() || !self.opened.is_empty()
    }
}

/// An event, and the webhooks to queue it for.
#[derive(Clone, Debug)]
pub struct Alert {
    pub event: Event,
    pub webhooks: BTreeSet<String>,
}

/// One transaction.
#[derive(Debug, Default)]
pub struct Transaction<'a> {
    pub org: ScopeId,
    /// The organization's listings afterwards.
    pub listings: Listings,
    pub updates: BTreeMap<ListingId, Update<'a>>,
    pub alerts: Vec<Alert>,
    pub notes: Notes,
    pub sign_ins: Vec<(String, Time)>,
    pub poll: Option<PollRecord>,
}

impl Transaction<'_> {
    /// One that changes nothing yet.
    pub fn new(org: &ScopeId, listings: &Listings) -> Self {
        Self { org: org.clone(), listings: listings.clone(), ..Self::default() }
    }

    /// A listing's working state, which will be saved.
    pub fn edit(&mut self, scope: &ScopeId, kind: ListingKind) -> &mut ListingState {
        self.updates.entry((scope.clone(), kind)).or_default();
        self.listings.edit(scope, kind)
    }

    /// Sets a listing's coverage. Anything but a failure ends its run of failures.
    pub fn cover(&mut self, scope: &ScopeId, kind: ListingKind, coverage: Coverage, at: Time) {
        let state = self.listings.edit(scope, kind);
        let is_news = !state.coverage.same_state(&coverage);
        if !coverage.is_blind() {
            (state.failures, state.alarm) = (0, None);
        }
        if is_news {
            (state.coverage, state.coverage_since) = (coverage, at);
        }
        self.updates.entry((scope.clone(), kind)).or_default().has_new_coverage |= is_news;
    }

    /// Whether it holds more than the news that nothing has changed.
    pub fn has_changes(&self) -> bool {
        !self.alerts.is_empty() || !self.notes.is_empty() || self.updates.values().any(Update::adds_history)
    }
}
