//! The settings of SQLite connections, and their pools. A pool does not connect until it is first used.

use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, SqlitePool};

/// How long a statement waits for a lock that another connection holds.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a task waits for a free connection of a pool.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(120);

/// Returns the options that all connections share.
pub fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .busy_timeout(BUSY_TIMEOUT)
        // Each connection caches only 256 KiB. The kernel caches the file as well, and an idle daemon should stay
        // small.
        .pragma("cache_size", "-256")
        .disable_statement_logging()
}

pub fn writer_pool(path: &Path) -> SqlitePool {
    let options = options(path)
        .journal_mode(SqliteJournalMode::Wal)
        // An alert is promised once its transaction has returned, so the transaction must survive a power cut.
        .synchronous(SqliteSynchronous::Full)
        .pragma("journal_size_limit", "16777216")
        // A large commit keeps up to 3 MB of pages in memory until it ends. A page that spilled early would be written
        // to the log twice.
        .pragma("cache_spill", "-3000");
    pool(options, 1)
}

pub fn reader_pool(path: &Path, max_connections: u32) -> SqlitePool {
    pool(options(path).read_only(true), max_connections)
}

/// Returns readers that take no locks and create no files. They must be used only if nothing writes to the database.
pub fn immutable_reader_pool(path: &Path, max_connections: u32) -> SqlitePool {
    pool(options(path).read_only(true).immutable(true), max_connections)
}

fn pool(options: SqliteConnectOptions, max_connections: u32) -> SqlitePool {
    SqlitePoolOptions::new()
        .max_connections(max_connections)
        .acquire_timeout(ACQUIRE_TIMEOUT)
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
        .after_release(|db, _| {
            Box::pin(async move {
                // This ends a transaction that an error or a cancellation left open. If none is open, the statement
                // fails harmlessly.
                let _ = sqlx::query("ROLLBACK").execute(db).await;
                Ok(true)
            })
        })
        .connect_lazy_with(options)
}
