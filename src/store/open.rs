//! Opens a database in one of three ways: to audit, to read, or to change its queues.

use std::fs::{self, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::sync::Arc;

use sqlx::migrate::Migrator;
use sqlx::sqlite::SqliteJournalMode;
use sqlx::{ConnectOptions, Connection};

use super::file::{self, APPLICATION_ID, FileIdentity, PRIVATE_MODE};
use super::migrations::{MIGRATIONS, latest_format};
use super::{Result, Store, StoreError, connection};
use crate::model::{self, text};

/// The page size of a new database. It is twice SQLite's default, which halves the writes of a large first poll.
const PAGE_SIZE: u32 = 8192;
const MAX_QUICK_CHECK_BYTES: u64 = 16 << 20;
const READER_CONNECTIONS: u32 = 2;
const GROUP_AND_OTHER_PERMISSIONS: u32 = 0o077;

/// When to scan the whole file for corruption before writing to it.
#[derive(Clone, Copy, PartialEq)]
pub enum Check {
    Always,
    /// Only a small file is scanned, which suits a command that runs every few minutes. Damage in a large file is
    /// reported when a query meets it.
    IfQuick,
}

impl Store {
    /// Opens or creates the database as its only auditor, and migrates it.
    pub async fn open_to_audit(path: &Path, check: Check) -> Result<Self> {
        Self::open_and_migrate(path, check, &MIGRATIONS).await
    }

    async fn open_and_migrate(path: &Path, check: Check, migrations: &Migrator) -> Result<Self> {
        let file_error = |error| StoreError::File(path.to_owned(), error);
        let metadata = file::create_if_missing(path).map_err(file_error)?;

        // Another program's file is refused before a lock file is left beside it. Whether the file is still empty is
        // decided afterwards, under the lock.
        file::is_our_database(path)?;
        let lock = file::lock(path, &metadata)?;
        let store = Self {
            _lock: Some(Arc::new(lock)),
            identity: Some(FileIdentity::of(&metadata)),
            ..Self::unconnected(path)
        };
        if !file::is_our_database(path)? {
            initialize(path).await?;
        }

        let format = store.read_format(migrations).await?;
        if check == Check::Always || metadata.len() <= MAX_QUICK_CHECK_BYTES {
            store.check_for_corruption().await?;
        }
        if metadata.mode() & GROUP_AND_OTHER_PERMISSIONS != 0 {
            fs::set_permissions(path, Permissions::from_mode(PRIVATE_MODE)).map_err(file_error)?;
        }

        if format < latest_format(migrations) {
            if format > 0 {
                store.back_up_before_migrating(format, &metadata).await?;
            }
            store.migrate(migrations, format).await?;
        }
        Ok(store)
    }

    async fn check_for_corruption(&self) -> Result<()> {
        let finding: String = sqlx::query_scalar("PRAGMA quick_check(1)").fetch_one(&self.readers).await?;
        if finding != "ok" {
            return Err(StoreError::Corrupt(text::one_line(&finding)));
        }
        Ok(())
    }

    async fn back_up_before_migrating(&self, format: usize, database_metadata: &Metadata) -> Result<()> {
        let copy = file::with_suffix(&self.path, &format!(".v{format}-{}.bak", model::now().timestamp()));
        self.backup(&copy).await?;

        // Root may be migrating the service's database. The copy should then belong to the service too.
        if copy.metadata().is_ok_and(|metadata| metadata.uid() != database_metadata.uid()) {
            chown(&copy, Some(database_metadata.uid()), Some(database_metadata.gid()))
                .map_err(|error| StoreError::File(self.path.clone(), error))?;
        }

        tracing::info!("migrating the database; the old version is kept as {}", copy.display());
        Ok(())
    }

    /// Opens an existing database of any released format for reading. Its auditor may be running at the same time.
    pub async fn open(path: &Path) -> Result<Self> {
        if !file::is_our_database(path)? {
            return Err(StoreError::Missing(path.to_owned()));
        }

        let mut store = Self::unconnected(path);
        store.format = match store.read_format(&MIGRATIONS).await {
            Ok(format) => format,
            // Even a reader creates the `-wal` and `-shm` files, which a read-only archive does not allow. If there is
            // no write-ahead log then there is no writer, so the file can be read as immutable.
            Err(StoreError::Disk(_)) if !file::with_suffix(path, "-wal").exists() => {
                store.readers = connection::immutable_reader_pool(path, READER_CONNECTIONS);
                store.read_format(&MIGRATIONS).await?
            }
            Err(error) => return Err(error),
        };

        if store.format == 0 {
            return Err(StoreError::Missing(path.to_owned()));
        }
        Ok(store)
    }

    /// Opens an existing database to change its queues or add a commit, while the daemon may be running. An older
    /// format is migrated first, which needs the auditor's lock.
    pub async fn open_queues(path: &Path) -> Result<Self> {
        let store = Self::open(path).await?;
        if store.format == latest_format(&MIGRATIONS) {
            return Ok(store);
        }
        store.close().await;
        Self::open_to_audit(path, Check::IfQuick).await
    }

    /// Returns the same store with a separate pool of readers, so that its user cannot starve the users of this one.
    pub fn with_own_readers(&self, connections: u32) -> Self {
        Self { readers: connection::reader_pool(&self.path, connections), ..self.clone() }
    }

    /// Returns a store that has not touched the file yet, and assumes the latest format.
    fn unconnected(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            format: latest_format(&MIGRATIONS),
            writer: connection::writer_pool(path),
            readers: connection::reader_pool(path, READER_CONNECTIONS),
            _lock: None,
            identity: None,
        }
    }
}

/// Turns an empty file into a database without tables. The page size and the application id are set before the switch
/// to write-ahead logging, so that they are written to the header of the main file.
async fn initialize(path: &Path) -> Result<()> {
    let application_id = i32::from_be_bytes(APPLICATION_ID).to_string();
    let options = connection::options(path)
        .page_size(PAGE_SIZE)
        .journal_mode(SqliteJournalMode::Memory)
        .pragma("application_id", application_id);

    let mut db = options.connect().await?;
    sqlx::query("PRAGMA journal_mode = WAL").execute(&mut db).await?;
    db.close().await?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use sqlx::SqlSafeStr;
    use sqlx::migrate::{Migration, MigrationType};

    use super::*;

    #[tokio::test]
    async fn a_copy_is_taken_before_a_migration() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.db");
        Store::open_to_audit(&path, Check::Always).await.unwrap().close().await;

        let sql = "CREATE TABLE later (x)".into_sql_str();
        let next_migration = Migration::new(9999, "next".into(), MigrationType::Simple, sql, false);
        let later_migrations = Migrator::with_migrations(MIGRATIONS.iter().cloned().chain([next_migration]).collect());
        Store::open_and_migrate(&path, Check::Always, &later_migrations).await.unwrap().close().await;

        let mut files = fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path());
        let copy = files.find(|file| file.extension().unwrap() == "bak").unwrap();
        assert!(Store::open(&copy).await.is_ok(), "the copy is the version before");
        assert!(matches!(Store::open(&path).await, Err(StoreError::Newer(_))));
    }
}
