//! An in-memory [`Storage`] for `scan` and the simulation. It keeps the current entries, but no history of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use super::storage::{Clock, Storage};
use crate::judge::Entries;
use crate::model::{
    Alert, Condition, Coverage, Entry, KnownOrgs, ListingId, ListingKind, Listings, NoteKey, Notes, Principal, ScopeId,
    StoredEntry, Tick, Transaction,
};
use crate::store::Result;
use crate::vitals::lock;

/// Clones share the same tables.
#[derive(Clone, Default)]
pub struct MemoryStorage(Arc<Mutex<Tables>>);

#[derive(Default)]
struct Tables {
    known: KnownOrgs,
    entries: BTreeMap<ListingId, Vec<StoredEntry>>,
    /// The row number of the entry that was added last.
    last_row: i64,
    notes: Notes,
    alerts: Vec<Alert>,
}

impl Tables {
    fn current_entries(&self, id: &ListingId) -> &[StoredEntry] {
        self.entries.get(id).map(Vec::as_slice).unwrap_or_default()
    }

    fn is_gone(&self, project: &ScopeId) -> bool {
        self.known
            .values()
            .filter_map(|listings| listings.get(project, ListingKind::Project))
            .any(|state| state.coverage == Coverage::Gone)
    }
}

impl Storage for MemoryStorage {
    async fn known(&self) -> Result<KnownOrgs> {
        let mut known = lock(&self.0).known.clone();
        for listings in known.values_mut() {
            reset_ticks(listings);
            listings.forget_gone(Tick(1));
        }
        Ok(known)
    }

    async fn entries(&self, _org: &ScopeId, ids: &[ListingId], names: Option<&[String]>) -> Result<Entries> {
        let tables = lock(&self.0);
        let mut entries = Entries::new();
        for id in ids {
            let wanted = tables
                .current_entries(id)
                .iter()
                .filter(|stored| names.is_none_or(|names| has_name_or_id(&stored.entry, names)));
            entries.insert(id.clone(), wanted.cloned().collect());
        }
        Ok(entries)
    }

    async fn gone(&self, ids: &[ScopeId]) -> Result<BTreeSet<ScopeId>> {
        let tables = lock(&self.0);
        Ok(ids.iter().filter(|id| tables.is_gone(id)).cloned().collect())
    }

    async fn notes(&self, keys: &[NoteKey]) -> Result<Notes> {
        let tables = lock(&self.0);
        let mut notes = Notes::new();
        for key in keys {
            if let Some(value) = tables.notes.get(key) {
                notes.insert(key.clone(), value.clone());
            }
        }
        Ok(notes)
    }

    async fn conditions(&self, prefix: &str, with_ended: bool) -> Result<Vec<Condition>> {
        let tables = lock(&self.0);
        let mut latest: BTreeMap<String, Condition> = BTreeMap::new();
        for Alert { event, webhooks } in &tables.alerts {
            let Some(key) = event.data.condition().filter(|key| key.starts_with(prefix)) else {
                continue;
            };

            // The webhooks add up for as long as the condition stays open.
            let mut notified = webhooks.clone();
            if let Some(earlier) = latest.remove(key).filter(Condition::is_open) {
                notified.extend(earlier.notified_webhooks);
            }
            latest.insert(key.to_owned(), Condition { event: event.clone(), notified_webhooks: notified });
        }
        Ok(latest.into_values().filter(|condition| with_ended || condition.is_open()).collect())
    }

    async fn creations(&self) -> Result<Vec<(String, Principal)>> {
        Ok(Vec::new())
    }

    async fn commit(&self, transaction: &mut Transaction<'_>, clock: &Clock) -> Result<()> {
        let tables = &mut *lock(&self.0);
        let now = clock();

        for (id, update) in &transaction.updates {
            let (scope, kind) = id;
            let state = transaction.listings.get(scope, *kind).cloned().unwrap_or_default();
            let listings = tables.known.entry(transaction.org.clone()).or_default();
            *listings.edit(scope, *kind) = state;

            let entries = tables.entries.entry(id.clone()).or_default();
            let count_before = entries.len();
            entries.retain(|stored| !update.closed.contains(&stored.row));
            if cfg!(test) {
                assert!(count_before - entries.len() == update.closed.len(), "an entry is closed once");
            }

            for entry in &update.opened {
                if cfg!(test) {
                    assert!(entries.iter().all(|stored| stored.entry.id != entry.id), "an id is listed once");
                }
                tables.last_row += 1;
                entries.push(StoredEntry { row: tables.last_row, from: now, entry: entry.clone().into_owned() });
            }
        }

        for alert in &mut transaction.alerts {
            alert.event.timestamp = now;
            tables.alerts.push(alert.clone());
        }
        tables.notes.extend(transaction.notes.clone());
        Ok(())
    }
}

/// Ticks have a meaning only within one process, so a database does not keep them.
fn reset_ticks(listings: &mut Listings) {
    for (scope, kind, _) in listings.clone().all() {
        let state = listings.edit(scope, kind);
        state.age = Default::default();
        for read in state.extra.access_lists.values_mut() {
            read.began = Tick::default();
        }
    }
}

fn has_name_or_id(entry: &Entry, names: &[String]) -> bool {
    names.contains(&entry.name.to_lowercase()) || names.contains(&entry.id)
}
