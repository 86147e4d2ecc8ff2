//! The errors of the store. Each message says what the operator can do about it.

use std::path::PathBuf;

// These are SQLite's primary result codes, which are the low byte of its extended codes.
const PRIMARY_CODE_MASK: u32 = 0xff;
const SQLITE_BUSY: u32 = 5;
const SQLITE_LOCKED: u32 = 6;
const SQLITE_READONLY: u32 = 8;
const SQLITE_IOERR: u32 = 10;
const SQLITE_CORRUPT: u32 = 11;
const SQLITE_FULL: u32 = 13;
const SQLITE_CANTOPEN: u32 = 14;
const SQLITE_NOTADB: u32 = 26;

const RESTORE_ADVICE: &str = "It was left untouched. Restore a backup, or move it aside to start a new history";

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("there is no database at {0} yet. Run `atlas-audit poll` first, or pass the daemon's --config")]
    Missing(PathBuf),
    #[error("another atlas-audit is already writing to {0}. Stop it first, or set another `database`")]
    InUse(PathBuf),
    #[error("{0} is not an atlas-audit database. It was left untouched; set `database` to another path")]
    Foreign(PathBuf),
    #[error("{0} was written by a newer atlas-audit. It was left untouched; upgrade, or restore an older backup")]
    Newer(PathBuf),
    #[error("{0} was deleted or replaced while it was in use. Restore a backup, or start again for a new history")]
    Lost(PathBuf),
    #[error("the database is corrupt ({0}). {RESTORE_ADVICE}")]
    Corrupt(String),
    #[error("the database is locked by another program. Nothing was lost; close that program")]
    Locked,
    #[error("cannot write the database ({0}). Nothing was lost; check the disk and its free space")]
    Disk(String),
    #[error("cannot use {0}: {1}. Check the path and its permissions")]
    File(PathBuf, std::io::Error),
    #[error("a stored row is unreadable ({0}). Run `atlas-audit verify`")]
    Row(String),
    #[error("database error: {0}")]
    Other(String),
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        let Some(sqlite_error) = error.as_database_error() else { return Self::Other(error.to_string()) };
        let message = sqlite_error.message().to_owned();
        let extended_code = sqlite_error.code().and_then(|code| code.parse::<u32>().ok());

        match extended_code.map(|code| code & PRIMARY_CODE_MASK) {
            Some(SQLITE_BUSY | SQLITE_LOCKED) => Self::Locked,
            Some(SQLITE_READONLY | SQLITE_IOERR | SQLITE_FULL | SQLITE_CANTOPEN) => Self::Disk(message),
            Some(SQLITE_CORRUPT | SQLITE_NOTADB) => Self::Corrupt(message),
            _ => Self::Other(message),
        }
    }
}

impl From<serde_json::Error> for StoreError {
    fn from(error: serde_json::Error) -> Self {
        Self::Row(error.to_string())
    }
}

impl From<strum::ParseError> for StoreError {
    fn from(error: strum::ParseError) -> Self {
        Self::Row(error.to_string())
    }
}
