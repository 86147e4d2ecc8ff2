//! A database in memory that keeps no past, for `scan` and the simulation.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use super::storage::{Clock, Storage};
use crate::judge::Entries;
use crate::model::{
    Alert, Condition, Coverage, KnownOrgs, ListingId, ListingKind, NoteKey, Notes, Principal, ScopeId, StoredEntry,
    Tick, Transaction,
};
use crate::store::Result;
use crate::vitals::lock;

#[derive(Default)]
struct Tables {
    known: KnownOrgs,
    entries: BTreeMap<ListingId, Vec<StoredEntry>>,
    rows: i64,
    notes: Notes,
    alerts: Vec<Alert>,
}

#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Tables>>);

impl Tables {
    fn current(&self, place: &ListingId) -> impl Iterator<Item = &StoredEntry> {
        self.entries.get(place).into_iter().flatten()
    }
}

impl Storage for Memory {
    async fn known(&self) -> Result<KnownOrgs> {
        let mut known = lock(&self.0).known.clone();
        for listings in known.values_mut() {
            // Ticks do not outlive a process.
            for (scope, kind, _) in listings.clone().all() {
                let state = listings.edit(scope, kind);
                state.age = Default::default();
                state.extra.access_lists.values_mut().for_each(|read| read.began = Tick::default());
            }
            listings.forget_gone(Tick(1));
        }
        Ok(known)
    }

    async fn entries(&self, _: &ScopeId, places: &[ListingId], names: Option<&[String]>) -> Result<Entries> {
        let is_wanted = |it: &&StoredEntry| {
            names.is_none_or(|names| names.contains(&it.entry.name.to_lowercase()) || names.contains(&it.entry.id))
        };
        Ok(places
            .iter()
            .map(|place| (place.clone(), lock(&self.0).current(place).filter(is_wanted).cloned().collect()))
            .collect())
    }

    async fn gone(&self, ids: &[ScopeId]) -> Result<BTreeSet<ScopeId>> {
        let known = &lock(&self.0).known;
        let is_gone = |id: &&ScopeId| {
            known.values().filter_map(|it| it.get(id, ListingKind::Project)).any(|it| it.coverage == Coverage::Gone)
        };
        Ok(ids.iter().filter(is_gone).cloned().collect())
    }

    async fn notes(&self, keys: &[NoteKey]) -> Result<Notes> {
        let tables = lock(&self.0);
        Ok(keys.iter().filter_map(|key| Some((key.clone(), tables.notes.get(key)?.clone()))).collect())
    }

    async fn conditions(&self, prefix: &str, with_ended: bool) -> Result<Vec<Condition>> {
        let mut latest: BTreeMap<String, Condition> = BTreeMap::new();
        for Alert { event, webhooks } in &lock(&self.0).alerts {
            let Some(key) = event.data.condition().map(str::to_owned).filter(|key| key.starts_with(prefix)) else {
                continue;
            };
            let earlier = latest.remove(&key).filter(Condition::is_open).map(|it| it.told).unwrap_or_default();
            latest.insert(key, Condition { event: event.clone(), told: &earlier | webhooks });
        }
        Ok(latest.into_values().filter(|condition| with_ended || condition.is_open()).collect())
    }

    async fn creations(&self) -> Result<Vec<(String, Principal)>> {
        Ok(Vec::new())
    }

    async fn commit(&self, transaction: &mut Transaction<'_>, clock: &Clock) -> Result<()> {
        let (tables, now) = (&mut *lock(&self.0), clock());
        for (place @ (scope, kind), update) in &transaction.updates {
            let state = transaction.listings.get(scope, *kind).cloned().unwrap_or_default();
            *tables.known.entry(transaction.org.clone()).or_default().edit(scope, *kind) = state;
            let rows = tables.entries.entry(place.clone()).or_default();
            let closed = rows.extract_if(.., |held| update.closed.contains(&held.row)).count();
            assert!(!cfg!(test) || closed == update.closed.len(), "an entry is closed once");
            for entry in &update.opened {
                assert!(!cfg!(test) || rows.iter().all(|held| held.entry.id != entry.id), "an id is listed once");
                tables.rows += 1;
                rows.push(StoredEntry { row: tables.rows, from: now, entry: entry.clone().into_owned() });
            }
        }
        transaction.alerts.iter_mut().for_each(|alert| alert.event.timestamp = now);
        tables.alerts.extend(transaction.alerts.iter().cloned());
        tables.notes.extend(transaction.notes.clone());
        Ok(())
    }
}
