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
    /// The listings of which all entries are needed.
    pub whole: BTreeSet<ListingId>,
    /// The listings of which only the entries with an id or a name in `names` are needed.
    pub in_part: BTreeSet<ListingId>,
    /// The ids, and the names in lower case, that select the entries of `in_part`.
    pub names: BTreeSet<String>,
    pub notes: BTreeSet<NoteKey>,
}

/// The entries and notes that were loaded for one step.
pub struct Stored {
    needs: Needs,
    entries: Entries,
    notes: Notes,
}

impl Stored {
    /// `entries` and `notes` are what the database returned for `needs`.
    pub fn new(needs: Needs, entries: Entries, notes: Notes) -> Self {
        Self { needs, entries, notes }
    }

    /// A listing's entries before the transaction.
    pub fn entries(&self, id: &ListingId) -> Result<&[StoredEntry], NotLoaded> {
        let (scope, kind) = id;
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
        if !self.needs.notes.contains(key) {
            return Err(NotLoaded(format!("the note {key}")));
        }
        Ok(self.notes.get(key).map(String::as_str))
    }

    /// A listing's entries as they will be after a transaction. The new ones have no row and no start time yet.
    pub fn entries_after(&self, id: &ListingId, transaction: &Transaction) -> Result<Vec<StoredEntry>, NotLoaded> {
        let mut entries = self.entries(id)?.to_vec();
        let Some(update) = transaction.updates.get(id) else { return Ok(entries) };

        let closed_rows: BTreeSet<i64> = update.closed.iter().copied().collect();
        entries.retain(|stored| !closed_rows.contains(&stored.row));

        let is_needed_whole = self.needs.whole.contains(id);
        for entry in &update.opened {
            if is_needed_whole || self.is_needed_by_name(entry) {
                entries.push(StoredEntry { row: 0, from: Time::default(), entry: Entry::clone(entry) });
            }
        }
        Ok(entries)
    }

    fn is_needed_by_name(&self, entry: &Entry) -> bool {
        self.needs.names.contains(&entry.id) || self.needs.names.contains(&entry.name.to_lowercase())
    }

    /// A scope as it will be after a transaction, with every listing that was loaded. All of those must belong to that
    /// scope. The listings that the transaction does not touch are moved rather than copied.
    pub fn into_snapshot_after(self, scope: &ScopeId, transaction: &Transaction) -> Result<ScopeSnapshot, NotLoaded> {
        let mut snapshot = transaction.listings.empty_snapshot(scope);
        for id in transaction.updates.keys() {
            if self.entries.contains_key(id) {
                let (_, kind) = id;
                snapshot.entries.insert(*kind, self.entries_after(id, transaction)?);
            }
        }
        for ((_, kind), entries) in self.entries {
            snapshot.entries.entry(kind).or_insert(entries);
        }
        Ok(snapshot)
    }

    /// A scope as it will be after a transaction, with those of its known listings that `is_needed` selects.
    pub fn snapshot_after(
        &self,
        scope: &ScopeId,
        transaction: &Transaction,
        is_needed: impl Fn(ListingKind) -> bool,
    ) -> Result<ScopeSnapshot, NotLoaded> {
        let mut snapshot = transaction.listings.empty_snapshot(scope);
        for (kind, state) in transaction.listings.of(scope) {
            if state.is_known() && is_needed(kind) {
                let entries = self.entries_after(&(scope.clone(), kind), transaction)?;
                snapshot.entries.insert(kind, entries);
            }
        }
        Ok(snapshot)
    }
}
