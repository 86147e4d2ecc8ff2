//! The interface that the audit needs of a database, and its implementation for SQLite.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::judge::{Entries, Needs, NotLoaded, Stored};
use crate::model::{Condition, KnownOrgs, ListingId, NoteKey, Notes, Principal, ScopeId, Time, Transaction};
use crate::store::{Result, Store, StoreError};

/// Returns the local time, which dates the history.
pub type Clock = Arc<dyn Fn() -> Time + Send + Sync>;

pub trait Storage: Send + Sync + 'static {
    /// Loads the state of every listing, by organization.
    fn known(&self) -> impl Future<Output = Result<KnownOrgs>> + Send;

    /// Loads the current entries of some listings. With `names`, it loads only the entries whose id or lower-case name
    /// is among them.
    fn entries(
        &self,
        org: &ScopeId,
        ids: &[ListingId],
        names: Option<&[String]>,
    ) -> impl Future<Output = Result<Entries>> + Send;

    /// Returns those of the projects that were deleted or moved away. `known` leaves such projects out.
    fn gone(&self, ids: &[ScopeId]) -> impl Future<Output = Result<BTreeSet<ScopeId>>> + Send;

    fn notes(&self, keys: &[NoteKey]) -> impl Future<Output = Result<Notes>> + Send;

    /// Loads the open conditions whose key starts with `prefix`, and the ended ones too if `with_ended` is set.
    fn conditions(&self, prefix: &str, with_ended: bool) -> impl Future<Output = Result<Vec<Condition>>> + Send;

    /// Loads API keys and service accounts, each with the lower-case address of the person who added it.
    fn creations(&self) -> impl Future<Output = Result<Vec<(String, Principal)>>> + Send;

    /// Writes a transaction atomically and durably.
    fn commit(&self, transaction: &mut Transaction<'_>, clock: &Clock) -> impl Future<Output = Result<()>> + Send;
}

/// Loads the entries and notes that a step of the judge has asked for.
pub async fn load(storage: &impl Storage, org: &ScopeId, needs: Needs) -> Result<Stored> {
    let whole: Vec<ListingId> = needs.whole.iter().cloned().collect();
    let mut entries = storage.entries(org, &whole, None).await?;

    let partial: Vec<ListingId> = needs.in_part.iter().cloned().collect();
    let names: Vec<String> = needs.names.iter().cloned().collect();
    if names.is_empty() {
        entries.extend(partial.into_iter().map(|id| (id, Vec::new())));
    } else {
        entries.extend(storage.entries(org, &partial, Some(&names)).await?);
    }

    let note_keys: Vec<NoteKey> = needs.notes.iter().cloned().collect();
    let notes = storage.notes(&note_keys).await?;
    Ok(Stored::new(needs, entries, notes))
}

impl From<NotLoaded> for StoreError {
    fn from(error: NotLoaded) -> Self {
        Self::Other(format!("{error}, which is a bug in atlas-audit"))
    }
}

impl Storage for Store {
    async fn known(&self) -> Result<KnownOrgs> {
        Store::known(self).await
    }

    async fn entries(&self, org: &ScopeId, ids: &[ListingId], names: Option<&[String]>) -> Result<Entries> {
        if ids.is_empty() {
            return Ok(Entries::new());
        }
        self.read().await?.entries(org, ids, names).await
    }

    async fn gone(&self, ids: &[ScopeId]) -> Result<BTreeSet<ScopeId>> {
        if ids.is_empty() {
            return Ok(BTreeSet::new());
        }
        self.read().await?.gone(ids).await
    }

    async fn notes(&self, keys: &[NoteKey]) -> Result<Notes> {
        if keys.is_empty() {
            return Ok(Notes::new());
        }
        self.read().await?.notes(keys).await
    }

    async fn conditions(&self, prefix: &str, with_ended: bool) -> Result<Vec<Condition>> {
        self.read().await?.conditions(prefix, with_ended).await
    }

    async fn creations(&self) -> Result<Vec<(String, Principal)>> {
        self.read().await?.creations().await
    }

    async fn commit(&self, transaction: &mut Transaction<'_>, clock: &Clock) -> Result<()> {
        Store::commit(self, transaction, || clock()).await
    }
}
