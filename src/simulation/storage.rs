//! The audit's database in a history, in memory or in SQLite, with a record of the alerts that it commits.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tokio::runtime::Runtime;

use crate::audit::{Clock, Memory, Storage};
use crate::judge::Entries;
use crate::model::{
    Alert, Condition, KnownOrgs, ListingId, NoteKey, Notes, Principal, ScopeId, ScopeSnapshot, Time, Transaction,
    access,
};
use crate::store::{Check, Result, Store};
use crate::vitals::lock;

enum Database {
    Memory(Memory),
    Sqlite { store: Store, runtime: Option<Runtime>, _folder: tempfile::TempDir },
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Self::Sqlite { store, runtime, .. } = self
            && let Some(runtime) = runtime.take()
        {
            wait(&runtime, store.close());
            runtime.shutdown_background();
        }
    }
}

/// On a runtime of its own, since the history's fake clock would run ahead while it waits for SQLite's thread.
fn wait<T: Send>(runtime: &Runtime, work: impl Future<Output = T> + Send) -> T {
    std::thread::scope(|scope| scope.spawn(|| runtime.block_on(work)).join().unwrap())
}

/// Calls a method of `Storage` on whichever database there is.
macro_rules! call {
    ($recorder:expr, $method:ident($($argument:expr),*)) => {
        match &*$recorder.database {
            Database::Memory(memory) => memory.$method($($argument),*).await,
            Database::Sqlite { store, runtime, .. } => wait(runtime.as_ref().unwrap(), Storage::$method(store, $($argument),*)),
        }
    };
}

#[derive(Clone)]
pub struct Recorder {
    database: Arc<Database>,
    alerts: Arc<Mutex<Vec<Alert>>>,
    commits: Arc<AtomicUsize>,
}

impl Recorder {
    pub fn in_memory() -> Self {
        Self {
            database: Arc::new(Database::Memory(Memory::default())),
            alerts: Arc::default(),
            commits: Arc::default(),
        }
    }

    pub fn in_sqlite() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let open = || runtime.block_on(Store::open_to_audit(&folder.path().join("history.db"), Check::IfQuick));
        let store = std::thread::scope(|scope| scope.spawn(open).join().unwrap()).unwrap();
        let database = Database::Sqlite { store, runtime: Some(runtime), _folder: folder };
        Self { database: Arc::new(database), alerts: Arc::default(), commits: Arc::default() }
    }

    pub fn take_alerts(&self) -> Vec<Alert> {
        std::mem::take(&mut lock(&self.alerts))
    }

    pub fn commits(&self) -> usize {
        self.commits.load(Relaxed)
    }

    /// The rows of `access` for an organization, as JSON.
    pub async fn access(&self, org: &str, now: Time) -> Vec<serde_json::Value> {
        let org = ScopeId(org.to_owned());
        let listings = self.known().await.unwrap().remove(&org).unwrap_or_default();
        let mut scopes = Vec::new();
        for scope in [org.clone()].into_iter().chain(listings.projects().into_iter().map(|project| project.id)) {
            let counting = listings.of(&scope).filter(|(_, state)| state.coverage.is_tracked());
            let ids = Vec::from_iter(counting.map(|(kind, _)| (scope.clone(), kind)));
            let stored = self.entries(&org, &ids, None).await.unwrap();
            let entries = stored.into_iter().map(|((_, kind), entries)| (kind, entries)).collect();
            scopes.push(ScopeSnapshot { entries, ..listings.holdings(&scope) });
        }
        let grants = scopes[1..].iter().flat_map(|project| access::grants(&scopes[0], project, now));
        grants.map(|grant| serde_json::json!(grant)).collect()
    }
}

impl Storage for Recorder {
    async fn known(&self) -> Result<KnownOrgs> {
        call!(self, known())
    }

    async fn entries(&self, org: &ScopeId, ids: &[ListingId], names: Option<&[String]>) -> Result<Entries> {
        call!(self, entries(org, ids, names))
    }

    async fn gone(&self, ids: &[ScopeId]) -> Result<BTreeSet<ScopeId>> {
        call!(self, gone(ids))
    }

    async fn notes(&self, keys: &[NoteKey]) -> Result<Notes> {
        call!(self, notes(keys))
    }

    async fn conditions(&self, prefix: &str, with_ended: bool) -> Result<Vec<Condition>> {
        call!(self, conditions(prefix, with_ended))
    }

    async fn creations(&self) -> Result<Vec<(String, Principal)>> {
        call!(self, creations())
    }

    async fn commit(&self, transaction: &mut Transaction<'_>, clock: &Clock) -> Result<()> {
        // Long enough for a read to end, or a crash to come, while a commit is under way.
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        // The history's clock can be read only on its own thread.
        let now = clock();
        let stopped: Clock = Arc::new(move || now);
        call!(self, commit(transaction, &stopped))?;
        super::transcript::record(transaction);
        self.commits.fetch_add(1, Relaxed);
        lock(&self.alerts).extend(transaction.alerts.iter().cloned());
        Ok(())
    }
}
