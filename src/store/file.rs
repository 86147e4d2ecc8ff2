//! Handles the database as a file: its header, the lock that admits one auditor, and backups.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::NamedTempFile;

use super::{Result, Store, StoreError};

/// Marks a database as ours. It is in the file's header, where it can be checked without letting SQLite touch another
/// program's database.
pub const APPLICATION_ID: [u8; 4] = *b"ATAU";
const APPLICATION_ID_OFFSET: usize = 68;
const SQLITE_MAGIC: &[u8] = b"SQLite format 3\0";

/// The mode of a file that only its owner can read and write.
pub const PRIVATE_MODE: u32 = 0o600;
const LOCK_RETRY_DELAY: Duration = Duration::from_millis(50);

/// Distinguishes a file from any other that later takes its path.
#[derive(Clone, Copy, PartialEq)]
pub struct FileIdentity {
    device: u64,
    inode: u64,
}

impl FileIdentity {
    pub fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

impl Store {
    /// Fails if the file was deleted or replaced since it was opened. SQLite would go on writing to the old file, which
    /// nobody could read again.
    pub fn check_file(&self) -> Result<()> {
        let Some(identity) = self.identity else { return Ok(()) };
        match fs::metadata(&self.path) {
            Ok(metadata) if FileIdentity::of(&metadata) == identity => Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(StoreError::File(self.path.clone(), error)),
            _ => Err(StoreError::Lost(self.path.clone())),
        }
    }

    /// Whether some process holds the auditor's lock on this database.
    pub fn has_a_writer(&self) -> bool {
        let Ok(lock_file) = lock_path(&self.path).and_then(File::open) else { return false };
        matches!(lock_file.try_lock_shared(), Err(TryLockError::WouldBlock))
    }

    /// Writes a consistent copy to `target`. The copy appears whole or not at all, and never replaces a file.
    pub async fn backup(&self, target: &Path) -> Result<()> {
        let file_error = |error| StoreError::File(target.to_owned(), error);
        let folder = parent_folder(target);

        let partial_copy = fs::canonicalize(folder).and_then(NamedTempFile::new_in).map_err(file_error)?;
        let partial_path = partial_copy.path().to_string_lossy().into_owned();
        sqlx::query("VACUUM INTO ?").bind(partial_path).execute(&self.readers).await?;
        partial_copy.as_file().sync_all().map_err(file_error)?;

        partial_copy.persist_noclobber(target).map_err(|failure| file_error(failure.error))?;
        // The new name survives a power cut only once the folder is synced too.
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(file_error)
    }
}

/// Returns true for a database of ours, and false for a file that is missing or empty. Any other file is an error.
///
/// Closing a file drops all of the process's SQLite locks on it, so this must run before any connection is opened.
pub fn is_our_database(path: &Path) -> Result<bool> {
    let header = match read_header(path) {
        Ok(header) => header,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        Err(error) => return Err(StoreError::File(path.to_owned(), error)),
    };
    if header.is_empty() {
        return Ok(false);
    }

    let has_our_id = header.get(APPLICATION_ID_OFFSET..) == Some(&APPLICATION_ID);
    if header.starts_with(SQLITE_MAGIC) && has_our_id { Ok(true) } else { Err(StoreError::Foreign(path.to_owned())) }
}

/// Reads the file up to the end of the application id.
fn read_header(path: &Path) -> io::Result<Vec<u8>> {
    let length = APPLICATION_ID_OFFSET + APPLICATION_ID.len();
    let mut header = Vec::new();
    File::open(path)?.take(length as u64).read_to_end(&mut header)?;
    Ok(header)
}

/// Creates the folder and an empty private file where they are missing, and returns the file's metadata.
pub fn create_if_missing(path: &Path) -> io::Result<Metadata> {
    fs::create_dir_all(parent_folder(path))?;
    let file = OpenOptions::new().create(true).append(true).mode(PRIVATE_MODE).open(path)?;
    file.metadata()
}

/// Takes the lock that admits one auditor to a database. The kernel releases it however the process ends.
pub fn lock(database: &Path, database_metadata: &Metadata) -> Result<File> {
    let path = lock_path(database).map_err(|error| StoreError::File(database.to_owned(), error))?;
    let file = open_lock_file(&path, database_metadata).map_err(|error| StoreError::File(path.clone(), error))?;

    if file.try_lock().is_ok() {
        return Ok(file);
    }

    // `has_a_writer` holds the lock for an instant, so one failure does not show that another auditor is running.
    std::thread::sleep(LOCK_RETRY_DELAY);
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StoreError::InUse(database.to_owned())),
        Err(TryLockError::Error(error)) => Err(StoreError::File(path, error)),
    }
}

/// Resolves symbolic links first, so that every path to a database leads to the same lock.
fn lock_path(database: &Path) -> io::Result<PathBuf> {
    Ok(with_suffix(&fs::canonicalize(database)?, ".lock"))
}

fn open_lock_file(path: &Path, database_metadata: &Metadata) -> io::Result<File> {
    let file = match OpenOptions::new().create_new(true).write(true).mode(PRIVATE_MODE).open(path) {
        Ok(new_file) => new_file,
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return File::open(path),
        Err(error) => return Err(error),
    };

    // When root runs a command on the service's database, it must not leave a lock file that the service cannot open.
    if file.metadata().is_ok_and(|metadata| metadata.uid() != database_metadata.uid()) {
        fchown(&file, Some(database_metadata.uid()), Some(database_metadata.gid()))?;
    }
    Ok(file)
}

fn parent_folder(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

/// Appends `suffix` to the file name, after any extension.
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
