//! What the driver needs of a database. The deterministic simulation has one in memory.

use std::collections::BTreeSet;

use crate::judge::{Entries, Needs, NotLoaded, Stored};
use crate::model::{Condition, KnownOrgs, ListingId, NoteKey, Notes, Principal, ScopeId, Time, Transaction};
use crate::store::{Result, Store, StoreError};

pub type Clock = std::sync::Arc<dyn Fn() -> Time + Send + Sync>;

pub trait Storage: Send + Sync + 'static {
    fn known(&self) -> impl Future<Output = Result<KnownOrgs>> + Send;

    /// The current entries: all, or those with one of some lower-case names or ids.
    fn entries(
        &self,
        org: &ScopeId,
        ids: &[ListingId],
        names: Option<&[String]>,
    ) -> impl Future<Output = Result<Entries>> + Send;

    /// Those of some projects that were deleted or moved away. `known` leaves them out.
    fn gone(&self, ids: &[ScopeId]) -> impl Future<Output = Result<BTreeSet<ScopeId>>> + Send;

    fn notes(&self, keys: &[NoteKey]) -> impl Future<Output = Result<Notes>> + Send;

    fn conditions(&self, prefix: &str, with_ended: bool) -> impl Future<Output = Result<Vec<Condition>>> + Send;

    /// Keys and accounts, each with the lower-case address of whoever added it.
    fn creations(&self) -> impl Future<Output = Result<Vec<(String, Principal)>>> + Send;

    /// All of it or none, and durably.
    fn commit(&self, transaction: &mut Transaction<'_>, clock: &Clock) -> impl Future<Output = Result<()>> + Send;
}

pub async fn load(storage: &impl Storage, org: &ScopeId, needs: Needs) -> Result<Stored> {
    let [whole, in_part] = [&needs.whole, &needs.in_part].map(|ids| Vec::from_iter(ids.iter().cloned()));
    let mut entries = storage.entries(org, &whole, None).await?;
    if needs.names.is_empty() {
        entries.extend(in_part.into_iter().map(|id| (id, Vec::new())));
    } else {
        entries.append(&mut storage.entries(org, &in_part, Some(&Vec::from_iter(needs.names.iter().cloned()))).await?);
    }
    let notes = storage.notes(&Vec::from_iter(needs.notes.iter().cloned())).await?;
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
        if ids.is_empty() { Ok(Entries::new()) } else { self.read().await?.entries(org, ids, names).await }
    }

    async fn gone(&self, ids: &[ScopeId]) -> Result<BTreeSet<ScopeId>> {
        if ids.is_empty() { Ok(BTreeSet::new()) } else { self.read().await?.gone(ids).await }
    }

    async fn notes(&self, keys: &[NoteKey]) -> Result<Notes> {
        if keys.is_empty() { Ok(Notes::new()) } else { self.read().await?.notes(keys).await }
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
