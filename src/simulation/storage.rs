//! The database of a simulated history, in memory or in SQLite. It also records the alerts that are committed.

use super::oracle::CommandAnswers;
use super::questions;
use crate::query::rule_files::FileContents;
use crate::settings::Settings;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::audit::{Clock, MemoryStorage, Storage};
use crate::judge::Entries;
use crate::model::{
    Alert, Condition, KnownOrgs, ListingId, Listings, NoteKey, Notes, Principal, ScopeId, ScopeSnapshot, Time,
    Transaction, access,
};
use crate::store::{Check, Result, Store};
use crate::vitals::lock;

/// A commit takes long enough for a read to end, or a crash to happen, while it is under way.
const COMMIT_DURATION: Duration = Duration::from_millis(5);

enum Backend {
    Memory(MemoryStorage),
    Sqlite(Sqlite),
}

/// A real database with a runtime of its own. On the history's runtime, the paused clock would jump ahead whenever a
/// task waits for SQLite's thread.
struct Sqlite {
    store: Store,
    /// This is `None` only while the database is being dropped.
    runtime: Option<Runtime>,
    _folder: TempDir,
}

impl Sqlite {
    fn open() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("history.db");
        let open = || runtime.block_on(Store::open_to_audit(&path, Check::IfQuick));
        let store = on_another_thread(open).unwrap();
        Self { store, runtime: Some(runtime), _folder: folder }
    }

    fn block_on<T: Send>(&self, future: impl Future<Output = T> + Send) -> T {
        let runtime = self.runtime.as_ref().unwrap();
        on_another_thread(|| runtime.block_on(future))
    }
}

impl Drop for Sqlite {
    fn drop(&mut self) {
        self.block_on(self.store.close());
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// Tokio does not let a thread that drives one runtime block on another.
fn on_another_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

/// Calls a method of `Storage` on the backend of a `Recorder`.
macro_rules! call {
    ($recorder:expr, $method:ident($($argument:expr),*)) => {
        match &*$recorder.backend {
            Backend::Memory(memory) => memory.$method($($argument),*).await,
            Backend::Sqlite(sqlite) => sqlite.block_on(Storage::$method(&sqlite.store, $($argument),*)),
        }
    };
}

/// A `Storage` that records what is committed to it. Clones share the database and the record.
#[derive(Clone)]
pub struct Recorder {
    backend: Arc<Backend>,
    alerts: Arc<Mutex<Vec<Alert>>>,
    commits: Arc<AtomicUsize>,
}

impl Recorder {
    pub fn in_memory() -> Self {
        Self::new(Backend::Memory(MemoryStorage::default()))
    }

    pub fn in_sqlite() -> Self {
        Self::new(Backend::Sqlite(Sqlite::open()))
    }

    fn new(backend: Backend) -> Self {
        Self { backend: Arc::new(backend), alerts: Arc::default(), commits: Arc::default() }
    }

    /// Returns what the commands answer about an organization. They need a real database, so this is None without one.
    pub fn command_answers(&self, org_id: &str, settings: &Settings, files: &FileContents) -> Option<CommandAnswers> {
        let Backend::Sqlite(sqlite) = &*self.backend else { return None };
        Some(sqlite.block_on(questions::ask(&sqlite.store, org_id, settings, files)))
    }

    /// Returns the alerts that were committed since the last call.
    pub fn take_alerts(&self) -> Vec<Alert> {
        std::mem::take(&mut lock(&self.alerts))
    }

    pub fn commits(&self) -> usize {
        self.commits.load(Relaxed)
    }

    /// Returns the rows that the `access` command would show for an organization, as JSON.
    pub async fn access(&self, org: &str, now: Time) -> Vec<serde_json::Value> {
        let org = ScopeId(org.to_owned());
        let listings = self.known().await.unwrap().remove(&org).unwrap_or_default();
        let org_snapshot = self.snapshot(&org, &org, &listings).await;

        let mut rows = Vec::new();
        for project in listings.projects() {
            let project_snapshot = self.snapshot(&org, &project.id, &listings).await;
            for grant in access::grants(&org_snapshot, &project_snapshot, now) {
                rows.push(serde_json::json!(grant));
            }
        }
        rows
    }

    /// Loads the tracked listings of a scope.
    async fn snapshot(&self, org: &ScopeId, scope: &ScopeId, listings: &Listings) -> ScopeSnapshot {
        let tracked = listings.of(scope).filter(|(_, state)| state.coverage.is_read_or_failing());
        let ids: Vec<ListingId> = tracked.map(|(kind, _)| (scope.clone(), kind)).collect();
        let stored = self.entries(org, &ids, None).await.unwrap();
        let entries = stored.into_iter().map(|((_, kind), entries)| (kind, entries)).collect();
        ScopeSnapshot { entries, ..listings.empty_snapshot(scope) }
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
        tokio::time::sleep(COMMIT_DURATION).await;

        // The history's clock can be read only on its own thread, so the backend gets a fixed one.
        let now = clock();
        let fixed_clock: Clock = Arc::new(move || now);
        call!(self, commit(transaction, &fixed_clock))?;

        super::transcript::record(transaction);
        self.commits.fetch_add(1, Relaxed);
        lock(&self.alerts).extend(transaction.alerts.iter().cloned());
        Ok(())
    }
}
