//! What the judge returns to be committed.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::{Coverage, Entry, Event, ListingId, ListingKind, ListingState, Listings, Notes, ScopeId, Time};

/// What a full poll did.
#[derive(Clone, Copy, Debug)]
pub struct PollRecord {
    pub started: Time,
    /// The number of listings that were read.
    pub read: i64,
    /// The number of listings that could not be read.
    pub failed: i64,
    /// The audit counts as stale if there has been no further poll by this time.
    pub fresh_until: Time,
}

/// What to add to one listing's history. Its working state is saved in any case.
#[derive(Debug, Default)]
pub struct Update<'a> {
    pub has_new_coverage: bool,
    /// The rows of the stored entries that end.
    pub closed: Vec<i64>,
    /// The entries, or new versions of entries, that begin.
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

/// Everything that is committed together for one organization.
#[derive(Debug, Default)]
pub struct Transaction<'a> {
    pub org: ScopeId,
    /// The organization's listings as they are after the commit.
    pub listings: Listings,
    pub updates: BTreeMap<ListingId, Update<'a>>,
    pub alerts: Vec<Alert>,
    pub notes: Notes,
    pub last_uses: Vec<(String, Time)>,
    pub poll: Option<PollRecord>,
}

impl Transaction<'_> {
    /// Starts a transaction that changes nothing yet.
    pub fn new(org: &ScopeId, listings: &Listings) -> Self {
        Self { org: org.clone(), listings: listings.clone(), ..Self::default() }
    }

    /// Returns a listing's working state for editing, and marks it to be saved.
    pub fn edit(&mut self, scope: &ScopeId, kind: ListingKind) -> &mut ListingState {
        self.updates.entry((scope.clone(), kind)).or_default();
        self.listings.edit(scope, kind)
    }

    /// Sets a listing's coverage. Anything but a failure resets its count of failures and its alarm.
    pub fn set_coverage(&mut self, scope: &ScopeId, kind: ListingKind, coverage: Coverage, at: Time) {
        let state = self.listings.edit(scope, kind);
        if !coverage.is_blind() {
            state.failures = 0;
            state.alarm = None;
        }

        let update = self.updates.entry((scope.clone(), kind)).or_default();
        if !state.coverage.same_state(&coverage) {
            state.coverage = coverage;
            state.coverage_since = at;
            update.has_new_coverage = true;
        }
    }

    /// Whether the transaction does more than update the working state of listings.
    pub fn has_changes(&self) -> bool {
        !self.alerts.is_empty() || !self.notes.is_empty() || self.updates.values().any(Update::adds_history)
    }
}
