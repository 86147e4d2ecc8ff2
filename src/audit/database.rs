//! The audit's access to its storage. It caches the state of the listings, and wakes the webhooks after a commit.

use crate::judge::conditions::violations::OpenViolations;
use std::collections::BTreeSet;
use std::sync::Mutex;

use tokio::sync::OnceCell;
use tokio::sync::watch::Sender;

use super::stats::Stats;
use super::storage::{self, Clock, Storage};
use crate::judge::{Needs, Stored};
use crate::model::{
    Condition, ConditionKey, EventType, KnownOrgs, ListingId, ListingKind, Listings, NoteKey, Notes, Principal,
    ScopeId, ScopeSnapshot, StoredEntry, Tick, Time, Transaction,
};
use crate::store::Result;
use crate::vitals::lock;

pub struct Database<S> {
    storage: S,
    clock: Clock,
    alerts_queued: Sender<()>,
    /// The state of every listing. Nobody else writes to the storage, so this is loaded only once.
    cache: OnceCell<Mutex<KnownOrgs>>,
    judging: tokio::sync::Mutex<()>,
}

impl<S: Storage> Database<S> {
    pub fn new(storage: S, clock: Clock, alerts_queued: Sender<()>) -> Self {
        Self { storage, clock, alerts_queued, cache: OnceCell::new(), judging: tokio::sync::Mutex::new(()) }
    }

    /// Returns the local time, which dates the history. It may differ from the time at Atlas.
    pub fn local_time(&self) -> Time {
        (self.clock)()
    }

    /// Makes the poll and the fast lane take turns. The caller holds the guard from loading what a batch is compared
    /// with until the batch is committed.
    pub async fn lock_for_judging(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.judging.lock().await
    }

    /// Returns the listings of every organization. The first call loads them into the cache.
    pub async fn known_orgs(&self) -> Result<KnownOrgs> {
        let load = || async { self.storage.known().await.map(Mutex::new) };
        let cache = self.cache.get_or_try_init(load).await?;
        Ok(lock(cache).clone())
    }

    /// Returns the cached listings of an organization. There are none until `known_orgs` has been called.
    pub fn listings(&self, org: &ScopeId) -> Listings {
        let Some(cache) = self.cache.get() else {
            return Listings::default();
        };
        lock(cache).get(org).cloned().unwrap_or_default()
    }

    /// Drops from the cache the projects that were gone before a tick, so that it does not grow for ever.
    pub fn forget_gone_projects(&self, before: Tick) {
        if let Some(cache) = self.cache.get() {
            for listings in lock(cache).values_mut() {
                listings.forget_gone(before);
            }
        }
    }

    /// Loads the entries and notes that a step of the judge has asked for.
    pub async fn load(&self, org: &ScopeId, needs: Needs) -> Result<Stored> {
        storage::load(&self.storage, org, needs).await
    }

    /// Loads the current entries of one listing.
    pub async fn entries(&self, org: &ScopeId, id: ListingId) -> Result<Option<Vec<StoredEntry>>> {
        let entries = self.storage.entries(org, &[id], None).await?;
        Ok(entries.into_values().next())
    }

    /// Loads a scope as it will be once `transaction` is committed, with those of its listings that are needed.
    pub async fn snapshot_after(
        &self,
        transaction: &Transaction<'_>,
        scope: &ScopeId,
        is_needed: impl Fn(ListingKind) -> bool,
    ) -> Result<ScopeSnapshot> {
        let mut needs = Needs::default();
        for (kind, state) in transaction.listings.of(scope) {
            if state.is_known() && is_needed(kind) {
                needs.whole.insert((scope.clone(), kind));
            }
        }
        let stored = self.load(&transaction.org, needs).await?;
        Ok(stored.into_snapshot_after(scope, transaction)?)
    }

    /// Returns those of the projects that were deleted or moved away.
    pub async fn gone_projects(&self, ids: &[ScopeId]) -> Result<BTreeSet<ScopeId>> {
        self.storage.gone(ids).await
    }

    pub async fn notes(&self, keys: &[NoteKey]) -> Result<Notes> {
        self.storage.notes(keys).await
    }

    pub async fn note(&self, key: NoteKey) -> Result<Option<String>> {
        let notes = self.storage.notes(&[key]).await?;
        Ok(notes.into_values().next())
    }

    pub async fn open_violations(&self, org: &ScopeId) -> Result<OpenViolations> {
        let with_ended = false;
        let conditions = self.storage.conditions(&ConditionKey::violations_of(org), with_ended).await?;
        let keys: Vec<NoteKey> =
            conditions.iter().map(|condition| NoteKey::RuleSettings(condition.key().to_owned())).collect();
        let notes = if keys.is_empty() { Notes::new() } else { self.notes(&keys).await? };
        Ok(OpenViolations { conditions, notes })
    }

    /// Loads the conditions about the audit's own health, including those that have ended.
    pub async fn audit_failures(&self) -> Result<Vec<Condition>> {
        let with_ended = true;
        self.storage.conditions(ConditionKey::ALL_AUDIT_FAILURES, with_ended).await
    }

    /// Loads API keys and service accounts, each with the lower-case address of the person who added it.
    pub async fn creations(&self) -> Result<Vec<(String, Principal)>> {
        self.storage.creations().await
    }

    /// Writes one note in a transaction of its own.
    pub async fn write_note(&self, key: NoteKey, value: String) -> Result<()> {
        let mut transaction = Transaction { notes: Notes::from([(key, value)]), ..Transaction::default() };
        self.storage.commit(&mut transaction, &self.clock).await
    }

    pub async fn commit(&self, mut transaction: Transaction<'_>, stats: &Stats) -> Result<()> {
        self.storage.commit(&mut transaction, &self.clock).await?;
        self.publish(transaction, stats);
        Ok(())
    }

    /// Like `commit`, but a transaction without changes only updates the cache. An idle fast lane thus writes nothing.
    pub async fn commit_if_changed(&self, transaction: Transaction<'_>, stats: &Stats) -> Result<()> {
        if transaction.has_changes() {
            return self.commit(transaction, stats).await;
        }
        self.publish(transaction, stats);
        Ok(())
    }

    /// Passes a finished transaction on to the cache, the statistics and the webhooks.
    fn publish(&self, transaction: Transaction<'_>, stats: &Stats) {
        let Transaction { org, listings, alerts, .. } = transaction;
        if let Some(cache) = self.cache.get() {
            lock(cache).insert(org, listings);
        }
        stats.count_commit(&alerts);

        // A baseline waits for the violations that follow it, so that they are delivered in one message.
        if alerts.iter().any(|alert| alert.event.kind() != EventType::AuditBaseline) {
            self.wake_webhooks();
        }
    }

    pub fn wake_webhooks(&self) {
        self.alerts_queued.send_replace(());
    }
}
