//! All SQL. migrations/ documents the schema.

mod chain;
mod commit;
mod error;
mod events;
mod file;
mod history;
mod listings;
mod migrations;
mod notes;
mod outbox;
mod spans;
mod verify;

use std::path::PathBuf;
use std::sync::Arc;

pub use commit::Commit;
pub use error::StoreError;
pub use events::{EventFilter, Logged};
pub use file::Check;
pub use history::Moment;
pub use outbox::{Attempt, Delivery, DeliveryState, Queue, Queued};
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use spans::Unwatched;
use sqlx::pool::PoolConnection;
use sqlx::{Sqlite, SqlitePool};

use crate::model::Time;

pub type Result<T> = std::result::Result<T, StoreError>;

/// An open database. Writes go through one connection; reads have their own and never wait for a write.
#[derive(Clone)]
pub struct Store {
    path: PathBuf,
    /// How many migrations it has had. Every released format can be read.
    format: usize,
    writer: SqlitePool,
    readers: SqlitePool,
    _lock: Option<Arc<std::fs::File>>,
    /// The device and inode of the file, for its writer.
    identity: Option<(u64, u64)>,
}

/// One connection, on which the queries are methods.
pub struct Conn(PoolConnection<Sqlite>, Format);

#[derive(Clone, Copy)]
struct Format(usize);

impl Store {
    pub async fn read(&self) -> Result<Conn> {
        Ok(Conn(self.readers.acquire().await?, Format(self.format)))
    }

    /// A connection inside a write transaction, which is rolled back unless `Conn::commit` ends it.
    async fn write(&self) -> Result<Conn> {
        self.check_file()?;
        let mut conn = Conn(self.writer.acquire().await?, Format(self.format));
        // Not sqlx's transaction type: when a full disk makes SQLite roll back by itself, that loses count.
        sqlx::query("BEGIN IMMEDIATE").execute(&mut *conn.0).await?;
        Ok(conn)
    }

    pub async fn close_readers(&self) {
        self.readers.close().await;
    }

    /// Folds the write-ahead log into the file.
    pub async fn close(&self) {
        self.close_readers().await;
        self.writer.close().await;
    }
}

impl Conn {
    /// Format 1 has no notes and no seals.
    fn is_sealed(&self) -> bool {
        self.1.0 > 1
    }

    async fn commit(mut self) -> Result<()> {
        sqlx::query("COMMIT").execute(&mut *self.0).await?;
        Ok(())
    }
}

fn time(ms: i64) -> Time {
    Time::from_timestamp_millis(ms).unwrap_or_default()
}

fn json(value: &(impl Serialize + ?Sized)) -> Result<String> {
    Ok(serde_json::to_string(value)?)
}

fn from_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    Ok(serde_json::from_str(text)?)
}
