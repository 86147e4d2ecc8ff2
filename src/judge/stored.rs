//! What the judge is given from the database. Asking for something that was not loaded is an error, and never an
//! empty answer.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{
    Entry, ListingId, ListingKind, NoteKey, Notes, ScopeId, ScopeSnapshot, StoredEntry, Time, Transaction,
};

pub type Entries = BTreeMap<ListingId, Vec<StoredEntry>>;

/// A step used something that its `needs` did not name, which is a bug.
#[derive(Debug, thiserror::Error)]
#[error("{0} was not loaded")]
pub struct NotLoaded(pub String);

/// What to load for one step.
#[derive(Default)]
pub struct Needs {
    pub whole: BTreeSet<ListingId>,
    /// Of these, only the entries that go by one of `names`.
    pub in_part: BTreeSet<ListingId>,
    /// Ids, and names in lower case.
    pub names: BTreeSet<String>,
    pub notes: BTreeSet<NoteKey>,
}

pub struct Stored {
    needs: Needs,
    entries: Entries,
    notes: Notes,
}

impl Stored {
    /// `entries` and `notes` are what the database had of `needs`.
    pub fn new(needs: Needs, entries: Entries, notes: Notes) -> Self {
        Self { needs, entries, notes }
    }

    pub fn entries(&self, id @ (scope, kind): &ListingId) -> Result<&[StoredEntry], NotLoaded> {
        self.entries.get(id).map(Vec::as_slice).ok_or_else(|| NotLoaded(format!("{kind} of {scope}")))
    }

    /// A scope's entries of one kind before the transaction. Empty if `scope` was built without that listing.
    pub fn entries_before(&self, scope: &ScopeSnapshot, kind: ListingKind) -> Result<&[StoredEntry], NotLoaded> {
        if !scope.entries.contains_key(&kind) {
            return Ok(&[]);
        }
        self.entries(&(scope.scope.id.clone(), kind))
    }

    pub fn note(&self, key: &NoteKey) -> Result<Option<&str>, NotLoaded> {
        match self.needs.notes.contains(key) {
            true => Ok(self.notes.get(key).map(String::as_str)),
            false => Err(NotLoaded(format!("the note {key}"))),
        }
    }

    /// A listing's entries once a transaction is committed.
    pub fn entries_after(&self, id: &ListingId, transaction: &Transaction) -> Result<Vec<StoredEntry>, NotLoaded> {
        let mut entries = self.entries(id)?.to_vec();
        if let Some(update) = transaction.updates.get(id) {
            let closed: BTreeSet<&i64> = update.closed.iter().collect();
            entries.retain(|stored| !closed.contains(&stored.row));
            let (is_whole, names) = (self.needs.whole.contains(id), &self.needs.names);
            let is_needed = |it: &&Entry| is_whole || names.contains(&it.id) || names.contains(&it.name.to_lowercase());
            let opened = update.opened.iter().map(AsRef::as_ref).filter(is_needed);
            entries.extend(opened.map(|entry| StoredEntry { row: 0, from: Time::default(), entry: entry.clone() }));
        }
        Ok(entries)
    }

    /// A scope once a transaction is committed, with all that was loaded. What it leaves unchanged is not copied.
    pub fn into_holdings_after(self, scope: &ScopeId, transaction: &Transaction) -> Result<ScopeSnapshot, NotLoaded> {
        let mut holdings = transaction.listings.holdings(scope);
        for id in transaction.updates.keys().filter(|id| self.entries.contains_key(*id)) {
            holdings.entries.insert(id.1, self.entries_after(id, transaction)?);
        }
        for ((_, kind), entries) in self.entries {
            holdings.entries.entry(kind).or_insert(entries);
        }
        Ok(holdings)
    }

    /// A scope once a transaction is committed, with each of its known listings that `is_needed`.
    pub fn holdings_after(
        &self,
        scope: &ScopeId,
        transaction: &Transaction,
        is_needed: impl Fn(ListingKind) -> bool,
    ) -> Result<ScopeSnapshot, NotLoaded> {
        let mut holdings = transaction.listings.holdings(scope);
        for (kind, _) in transaction.listings.of(scope).filter(|(kind, state)| state.is_known() && is_needed(*kind)) {
            holdings.entries.insert(kind, self.entries_after(&(scope.clone(), kind), transaction)?);
        }
        Ok(holdings)
    }
}
