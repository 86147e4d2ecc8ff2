use std::path::PathBuf;

const RESTORE: &str = "It was left untouched. Restore a backup, or move it aside to start a new history";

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
    #[error("the database is corrupt ({0}). {RESTORE}")]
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
        let Some(database) = error.as_database_error() else { return Self::Other(error.to_string()) };
        let message = database.message().to_owned();
        // SQLite's primary result codes.
        match database.code().and_then(|code| code.parse::<u32>().ok()).map(|code| code & 0xff) {
            Some(5 | 6) => Self::Locked,
            Some(8 | 10 | 13 | 14) => Self::Disk(message),
            Some(11 | 26) => Self::Corrupt(message),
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
