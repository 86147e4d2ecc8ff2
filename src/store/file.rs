//! The database as a file: who may open it, whether it is ours, migrations and copies.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, SqlitePool};

use super::listings::Working;
use super::migrations::MIGRATIONS;
use super::{Result, Store, StoreError, notes};

/// In the file's header, where it can be checked without letting SQLite touch another program's database.
const APPLICATION_ID: [u8; 4] = *b"ATAU";
/// Of a new database. Twice SQLite's own, which halves the writes of a large first poll.
const PAGE_SIZE: u32 = 8192;
const QUICK_TO_CHECK: u64 = 16 << 20;

/// When to read the whole file for corruption before writing to it.
#[derive(Clone, Copy, PartialEq)]
pub enum Check {
    Always,
    /// For a command that runs every few minutes. Damage in a large file is then reported when it is met.
    IfQuick,
}

impl Store {
    /// Opens or creates the database as its one writer, and migrates it.
    pub async fn open_to_audit(path: &Path, check: Check) -> Result<Self> {
        Self::open_with(path, check, &MIGRATIONS).await
    }

    async fn open_with(path: &Path, check: Check, migrations: &Migrator) -> Result<Self> {
        let file_error = |error| StoreError::File(path.to_owned(), error);
        fs::create_dir_all(folder(path)).map_err(file_error)?;
        let metadata = private_file(path).and_then(|file| file.metadata()).map_err(file_error)?;
        is_ours(path)?;
        let (_lock, identity) = (Some(Arc::new(lock(path, &metadata)?)), Some((metadata.dev(), metadata.ino())));
        let store = Self { _lock, identity, ..Self::lazy(path) };
        if !is_ours(path)? {
            let id = i32::from_be_bytes(APPLICATION_ID).to_string();
            let new = options(path).page_size(PAGE_SIZE).journal_mode(SqliteJournalMode::Memory);
            let mut conn = new.pragma("application_id", id).connect().await?;
            sqlx::query("PRAGMA journal_mode = WAL").execute(&mut conn).await?;
            conn.close().await?;
        }
        let applied = store.applied(migrations).await?;
        if check == Check::Always || metadata.len() <= QUICK_TO_CHECK {
            let verdict: String = sqlx::query_scalar("PRAGMA quick_check(1)").fetch_one(&store.readers).await?;
            if verdict != "ok" {
                return Err(StoreError::Corrupt(crate::model::text::one_line(&verdict)));
            }
        }
        if metadata.mode() & 0o077 != 0 {
            fs::set_permissions(path, Permissions::from_mode(0o600)).map_err(file_error)?;
        }
        if applied < migrations.iter().count() {
            if applied > 0 {
                let copy = sibling(path, &format!(".v{applied}-{}.bak", crate::model::now().timestamp()));
                store.backup(&copy).await?;
                // Root may be migrating the service's database.
                let is_foreign = copy.metadata().is_ok_and(|own| own.uid() != metadata.uid());
                is_foreign
                    .then(|| std::os::unix::fs::chown(&copy, Some(metadata.uid()), Some(metadata.gid())))
                    .transpose()
                    .map_err(file_error)?;
                tracing::info!("migrating the database; the old version is kept as {}", copy.display());
            }
            store.migrate(migrations, applied).await?;
        }
        Ok(store)
    }

    /// In one transaction with the new seals, so that no row is ever without one.
    async fn migrate(&self, migrations: &Migrator, applied: usize) -> Result<()> {
        let mut transaction = self.writer.begin_with("BEGIN IMMEDIATE").await?;
        // A row that was edited by hand must not come out of the migration with a good seal.
        let before = if applied < 2 { Vec::new() } else { Working::all(&mut transaction).await? };
        let edited = before.into_iter().filter(|(row, seal)| row.seal().ok() != Some(*seal));
        let edited: Vec<(String, String, String)> = edited.map(|(row, _)| (row.0, row.1, row.2)).collect();
        migrations.run(&mut *transaction).await.map_err(|error| match error {
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
            other => StoreError::Other(other.to_string()),
        })?;
        let mut listings: Vec<Working> =
            Working::all(&mut transaction).await?.into_iter().map(|(row, _)| row).collect();
        listings.retain(|row| !edited.contains(&(row.0.clone(), row.1.clone(), row.2.clone())));
        Working::save(&mut transaction, &listings).await?;
        if applied < 2 {
            notes::seal_all(&mut transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Opens an existing database of any released format to read it, beside its writer if one runs.
    pub async fn open(path: &Path) -> Result<Self> {
        if !is_ours(path)? {
            return Err(StoreError::Missing(path.to_owned()));
        }
        let mut store = Self::lazy(path);
        let applied = match store.applied(&MIGRATIONS).await {
            // SQLite wants to create two files beside it, which an archive does not allow. No log means no writer.
            Err(StoreError::Disk(_)) if !sibling(path, "-wal").exists() => {
                store.readers = pool(options(path).read_only(true).immutable(true), 2);
                store.applied(&MIGRATIONS).await
            }
            other => other,
        };
        match applied? {
            0 => Err(StoreError::Missing(path.to_owned())),
            format => Ok(Self { format, ..store }),
        }
    }

    /// As `open`, to change its queues or add a commit beside the daemon. An older format is migrated first.
    pub async fn open_queues(path: &Path) -> Result<Self> {
        let store = Self::open(path).await?;
        if store.format == MIGRATIONS.iter().count() {
            return Ok(store);
        }
        store.close().await;
        Self::open_to_audit(path, Check::IfQuick).await
    }

    /// SQLite goes on writing to a file that has been deleted or replaced, and nobody could read that again.
    pub fn check_file(&self) -> Result<()> {
        let Some(identity) = self.identity else { return Ok(()) };
        match fs::metadata(&self.path) {
            Ok(file) if (file.dev(), file.ino()) == identity => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(StoreError::File(self.path.clone(), error)),
            _ => Err(StoreError::Lost(self.path.clone())),
        }
    }

    pub fn has_a_writer(&self) -> bool {
        let file = fs::canonicalize(&self.path).and_then(|path| File::open(sibling(&path, ".lock")));
        file.is_ok_and(|file| matches!(file.try_lock_shared(), Err(fs::TryLockError::WouldBlock)))
    }

    /// The same database through other connections, so that its user can't starve this one.
    pub fn with_own_readers(&self, connections: u32) -> Self {
        Self { readers: pool(options(&self.path).read_only(true), connections), ..self.clone() }
    }

    fn lazy(path: &Path) -> Self {
        // An alert is promised once its transaction returns, so that must survive a power cut.
        let durable = options(path).journal_mode(SqliteJournalMode::Wal).synchronous(SqliteSynchronous::Full);
        // A large commit keeps 3 MB of pages until it ends. Any that spilled early would be written to the log twice.
        let writer = pool(durable.pragma("journal_size_limit", "16777216").pragma("cache_spill", "-3000"), 1);
        Self {
            path: path.to_owned(),
            format: MIGRATIONS.iter().count(),
            writer,
            readers: pool(options(path).read_only(true), 2),
            _lock: None,
            identity: None,
        }
    }

    /// How many migrations the file has had. One that this version does not know is an error.
    async fn applied(&self, migrations: &Migrator) -> Result<usize> {
        let mut conn = self.read().await?;
        let table = sqlx::query("SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations'");
        if table.fetch_optional(&mut *conn.0).await?.is_none() {
            return Ok(0);
        }
        let applied: Vec<(i64, Vec<u8>)> =
            sqlx::query_as("SELECT version, checksum FROM _sqlx_migrations").fetch_all(&mut *conn.0).await?;
        let known = |(version, checksum): &(i64, Vec<u8>)| {
            migrations.iter().any(|m| m.version == *version && *m.checksum == **checksum)
        };
        if applied.iter().all(known) { Ok(applied.len()) } else { Err(StoreError::Newer(self.path.clone())) }
    }

    /// A consistent copy, which appears whole or not at all and never replaces a file.
    pub async fn backup(&self, target: &Path) -> Result<()> {
        let file_error = |error| StoreError::File(target.to_owned(), error);
        let partial = tempfile::NamedTempFile::new_in(fs::canonicalize(folder(target)).map_err(file_error)?)
            .map_err(file_error)?;
        sqlx::query("VACUUM INTO ?").bind(partial.path().to_string_lossy().into_owned()).execute(&self.readers).await?;
        partial.as_file().sync_all().map_err(file_error)?;
        partial.persist_noclobber(target).map_err(|failure| file_error(failure.error))?;
        File::open(folder(target)).and_then(|folder| folder.sync_all()).map_err(file_error)
    }
}

fn options(path: &Path) -> SqliteConnectOptions {
    let options = SqliteConnectOptions::new().filename(path).busy_timeout(Duration::from_secs(5));
    // 256 KiB for each connection. The kernel caches the file as well, and an idle daemon should stay small.
    options.pragma("cache_size", "-256").disable_statement_logging()
}

fn pool(options: SqliteConnectOptions, connections: u32) -> SqlitePool {
    SqlitePoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(Duration::from_secs(120))
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
        .after_release(|conn, _| {
            Box::pin(async move {
                // Ends a transaction that an error or a cancellation left open. With none open it fails, harmlessly.
                let _ = sqlx::query("ROLLBACK").execute(conn).await;
                Ok(true)
            })
        })
        .connect_lazy_with(options)
}

/// False for an empty file. Closing a file drops a process's SQLite locks on it, so this runs before any connection.
fn is_ours(path: &Path) -> Result<bool> {
    let mut header = Vec::new();
    match File::open(path).and_then(|file| file.take(72).read_to_end(&mut header)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(StoreError::File(path.to_owned(), error)),
        Ok(0) => Ok(false),
        Ok(_) if header.starts_with(b"SQLite format 3\0") && header.get(68..) == Some(&APPLICATION_ID) => Ok(true),
        Ok(_) => Err(StoreError::Foreign(path.to_owned())),
    }
}

fn private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o600).open(path)
}

/// The kernel releases this lock however the process ends.
fn lock(database: &Path, metadata: &fs::Metadata) -> Result<File> {
    let path =
        sibling(&fs::canonicalize(database).map_err(|error| StoreError::File(database.to_owned(), error))?, ".lock");
    let file = match OpenOptions::new().create_new(true).write(true).mode(0o600).open(&path) {
        // Run by root on the service's database, this must not leave a file that the service can't open.
        Ok(file) if file.metadata().is_ok_and(|own| own.uid() != metadata.uid()) => {
            std::os::unix::fs::fchown(&file, Some(metadata.uid()), Some(metadata.gid())).map(|()| file)
        }
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => File::open(&path),
        other => other,
    };
    let file = file.map_err(|error| StoreError::File(path.clone(), error))?;
    // `has_a_writer` holds it for an instant.
    let again = |_| {
        std::thread::sleep(Duration::from_millis(50));
        file.try_lock()
    };
    match file.try_lock().or_else(again) {
        Ok(()) => Ok(file),
        Err(fs::TryLockError::WouldBlock) => Err(StoreError::InUse(database.to_owned())),
        Err(fs::TryLockError::Error(error)) => Err(StoreError::File(path, error)),
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn sibling(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

#[cfg(test)]
mod tests {
    use sqlx::SqlSafeStr;
    use sqlx::migrate::{Migration, MigrationType};

    use super::*;

    #[tokio::test]
    async fn a_copy_is_taken_before_a_migration() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.db");
        Store::open_to_audit(&path, Check::Always).await.unwrap().close().await;

        let next =
            Migration::new(9999, "next".into(), MigrationType::Simple, "CREATE TABLE later (x)".into_sql_str(), false);
        let later = Migrator::with_migrations(MIGRATIONS.iter().cloned().chain([next]).collect());
        Store::open_with(&path, Check::Always, &later).await.unwrap().close().await;

        let copy =
            fs::read_dir(dir.path()).unwrap().map(|e| e.unwrap().path()).find(|p| p.extension().unwrap() == "bak");
        assert!(Store::open(&copy.unwrap()).await.is_ok(), "the copy is the version before");
        assert!(matches!(Store::open(&path).await, Err(StoreError::Newer(_))));
    }
}
