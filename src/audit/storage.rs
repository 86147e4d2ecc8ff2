//! What the driver needs of a database. The deterministic simulation has one in memory.

use crate::judge::Stored;
use crate::model::{Condition, Known, ListingId, Notes, Principal, ScopeId, Time, Transaction, Version};
use crate::store::{Result, Store};

pub type Clock = std::sync::Arc<dyn Fn() -> Time + Send + Sync>;

pub trait Storage: Send + Sync + 'static {
    fn known(&self) -> impl Future<Output = Result<Known>> + Send;

    /// The current entries: all, or those with one of some lower-case names or ids.
    fn entries(
        &self,
        org: &ScopeId,
        places: &[ListingId],
        names: Option<&[String]>,
    ) -> impl Future<Output = Result<Stored>> + Send;

    fn versions(
        &self,
        org: &ScopeId,
        place: &ListingId,
        name: &str,
        since: Time,
    ) -> impl Future<Output = Result<Vec<Version>>> + Send;

    fn notes(&self, keys: &[String]) -> impl Future<Output = Result<Notes>> + Send;

    fn conditions(&self, prefix: &str, with_ended: bool) -> impl Future<Output = Result<Vec<Condition>>> + Send;

    /// Keys and accounts, each with the lower-case address of whoever added it.
    fn creations(&self) -> impl Future<Output = Result<Vec<(String, Principal)>>> + Send;

    /// All of it or none, and durably.
    fn commit(&self, transaction: &mut Transaction<'_>, clock: &Clock) -> impl Future<Output = Result<()>> + Send;
}

impl Storage for Store {
    async fn known(&self) -> Result<Known> {
        Store::known(self).await
    }

    async fn entries(&self, org: &ScopeId, places: &[ListingId], names: Option<&[String]>) -> Result<Stored> {
        if places.is_empty() { Ok(Stored::new()) } else { self.read().await?.entries(org, places, names).await }
    }

    async fn versions(&self, org: &ScopeId, place: &ListingId, name: &str, since: Time) -> Result<Vec<Version>> {
        self.read().await?.versions(org, place, name, since).await
    }

    async fn notes(&self, keys: &[String]) -> Result<Notes> {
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
