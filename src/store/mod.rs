//! The SQLite database. All SQL is in this module, and the files in `migrations/` document the schema.
//!
//! The queries share a few SQLite idioms:
//!
//! - A list is bound as one JSON array and unpacked with `json_each`, so a statement's text does not depend on the
//!   length of the list.
//! - `CROSS JOIN` fixes the order of a join: the left table is the outer loop. `INDEXED BY` and `NOT INDEXED` fix the
//!   index, and a unary `+` keeps the planner from using an index for that column.
//! - SQLite uses a partial index only if the query repeats the index's condition, even where another term implies it.
//! - An `INSERT … SELECT` needs `WHERE true` before `ON CONFLICT`, or the parser takes `ON` for part of a join.

mod chain;
mod commit;
mod conditions;
mod connection;
mod episodes;
mod error;
mod events;
mod file;
mod insert;
mod listings;
mod migrations;
mod moments;
mod notes;
mod open;
mod outbox;
mod related;
mod snapshots;
mod spans;
mod verify;
mod working_state;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::pool::PoolConnection;
use sqlx::sqlite::SqliteRow;
use sqlx::{Row, Sqlite, SqlitePool};

pub use self::commit::Commit;
pub use self::episodes::{Episode, Episodes, Start};
pub use self::error::StoreError;
pub use self::events::{EventFilter, LoggedEvent};
use self::file::FileIdentity;
use self::migrations::FIRST_SEALED_FORMAT;
pub use self::moments::Moment;
pub use self::open::Check;
pub use self::outbox::{AttemptRecord, Delivery, DeliveryState, Queue, QueueFilter, QueuedAlert};
pub use self::spans::Unwatched;
use crate::model::Time;

pub type Result<T> = std::result::Result<T, StoreError>;

/// An open database. All writes go through one connection. Reads have their own connections, and never wait for a
/// write.
#[derive(Clone)]
pub struct Store {
    path: PathBuf,
    /// The number of migrations that the database has had. Every released format can be read.
    format: usize,
    writer: SqlitePool,
    readers: SqlitePool,
    /// The lock that keeps other auditors out. It is released when the last clone of the store is dropped.
    _lock: Option<Arc<File>>,
    /// The file that was at `path` when it was opened. Only the store that holds the lock has this.
    identity: Option<FileIdentity>,
}

/// One connection to the database. The queries are its methods.
pub struct Conn {
    db: PoolConnection<Sqlite>,
    /// The number of migrations that the database has had.
    format: usize,
}

impl Store {
    /// Returns a read-only connection.
    pub async fn read(&self) -> Result<Conn> {
        let db = self.readers.acquire().await?;
        Ok(Conn { db, format: self.format })
    }

    /// Returns the writing connection inside a transaction, which is rolled back unless `Conn::commit` ends it.
    async fn begin_write(&self) -> Result<Conn> {
        self.check_file()?;
        let mut db = self.writer.acquire().await?;
        // This avoids sqlx's transaction type, whose count of open transactions goes wrong when a full disk makes
        // SQLite roll back by itself.
        sqlx::query("BEGIN IMMEDIATE").execute(&mut *db).await?;
        Ok(Conn { db, format: self.format })
    }

    pub async fn close_readers(&self) {
        self.readers.close().await;
    }

    /// Closes every connection. The writer is closed last, so that it moves the write-ahead log into the main file.
    pub async fn close(&self) {
        self.close_readers().await;
        self.writer.close().await;
    }
}

impl Conn {
    /// Whether the database has notes, and seals on its working state. Format 1 has neither.
    fn is_sealed(&self) -> bool {
        self.format >= FIRST_SEALED_FORMAT
    }

    async fn commit(mut self) -> Result<()> {
        sqlx::query("COMMIT").execute(&mut *self.db).await?;
        Ok(())
    }
}

/// Converts Unix milliseconds to a time. A value that is out of range gives the epoch.
fn time_from_ms(ms: i64) -> Time {
    Time::from_timestamp_millis(ms).unwrap_or_default()
}

/// Reads a column of Unix milliseconds that may be null.
fn optional_time(row: &SqliteRow, column: usize) -> Result<Option<Time>> {
    let ms: Option<i64> = row.try_get(column)?;
    Ok(ms.map(time_from_ms))
}

fn to_json(value: &(impl Serialize + ?Sized)) -> Result<String> {
    Ok(serde_json::to_string(value)?)
}

fn from_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    Ok(serde_json::from_str(text)?)
}
