//! The files in `migrations/`. A database's format is the number of those that it has had.

use std::sync::LazyLock;

use sqlx::SqlSafeStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

/// A released file is never edited: each database holds its checksum.
const FILES: [(&str, &str); 3] = [
    ("history", include_str!("../../migrations/0001_history.sql")),
    ("sealed state", include_str!("../../migrations/0002_sealed_state.sql")),
    ("expiring notes", include_str!("../../migrations/0003_expiring_notes.sql")),
];

pub(super) static MIGRATIONS: LazyLock<Migrator> = LazyLock::new(|| {
    let migration = |(format, (name, sql)): (i64, (&'static str, &'static str))| {
        Migration::new(format, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    };
    Migrator::with_migrations((1..).zip(FILES).map(migration).collect())
});

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_file_of_the_folder_is_listed_as_sqlx_would_read_it() {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("migrations");
        let facts = |migrator: &Migrator| {
            Vec::from_iter(
                migrator.iter().map(|it| (it.version, it.description.clone(), it.checksum.clone(), it.no_tx)),
            )
        };
        assert_eq!(facts(&MIGRATIONS), facts(&Migrator::new(folder).await.unwrap()));
    }
}
