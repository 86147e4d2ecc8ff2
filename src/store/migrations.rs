//! Embeds and applies the files in `migrations/`. A database's format is the number of migrations that it has had.

use std::sync::LazyLock;

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::{SqlSafeStr, SqliteConnection};

use super::working_state::WorkingStateRow;
use super::{Result, Store, StoreError, notes};

/// The first format that has notes, and seals on its working state.
pub const FIRST_SEALED_FORMAT: usize = 2;

/// The description and the SQL of each migration. A released file must never be edited, because each database holds
/// its checksum.
const FILES: [(&str, &str); 3] = [
    ("history", include_str!("../../migrations/0001_history.sql")),
    ("sealed state", include_str!("../../migrations/0002_sealed_state.sql")),
    ("expiring notes", include_str!("../../migrations/0003_expiring_notes.sql")),
];

pub static MIGRATIONS: LazyLock<Migrator> = LazyLock::new(|| {
    let mut migrations = Vec::new();
    for (version, (description, sql)) in (1..).zip(FILES) {
        migrations.push(Migration::new(version, description.into(), MigrationType::Simple, sql.into_sql_str(), false));
    }
    Migrator::with_migrations(migrations)
});

/// Returns the format of a database that has had every migration.
pub fn latest_format(migrations: &Migrator) -> usize {
    migrations.iter().count()
}

impl Store {
    /// Returns how many migrations the file has had. It is an error if one of them is not among `migrations`.
    pub(super) async fn read_format(&self, migrations: &Migrator) -> Result<usize> {
        let mut conn = self.read().await?;
        let find_table = sqlx::query("SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations'");
        if find_table.fetch_optional(&mut *conn.db).await?.is_none() {
            return Ok(0);
        }

        let query = sqlx::query_as("SELECT version, checksum FROM _sqlx_migrations");
        let applied: Vec<(i64, Vec<u8>)> = query.fetch_all(&mut *conn.db).await?;
        for (version, checksum) in &applied {
            let is_known = migrations.iter().any(|known| known.version == *version && *known.checksum == **checksum);
            if !is_known {
                return Err(StoreError::Newer(self.path.clone()));
            }
        }
        Ok(applied.len())
    }

    /// Applies the missing migrations, and seals the working state again. Both happen in one transaction, so that no
    /// row is ever without its seal.
    pub(super) async fn migrate(&self, migrations: &Migrator, old_format: usize) -> Result<()> {
        let had_seals = old_format >= FIRST_SEALED_FORMAT;
        let mut transaction = self.writer.begin_with("BEGIN IMMEDIATE").await?;

        // A row that was edited by hand must not come out of the migration with a valid seal.
        let edited_rows = if had_seals { edited_listings(&mut transaction).await? } else { Vec::new() };

        migrations.run(&mut *transaction).await.map_err(migration_error)?;

        seal_listings_except(&mut transaction, &edited_rows).await?;
        if !had_seals {
            notes::seal_all(&mut transaction).await?;
        }
        Ok(transaction.commit().await?)
    }
}

/// Returns the rows of `listings` whose seal does not match their content.
async fn edited_listings(db: &mut SqliteConnection) -> Result<Vec<WorkingStateRow>> {
    let mut edited_rows = Vec::new();
    for (row, stored_seal) in WorkingStateRow::load_all(db).await? {
        let is_intact = row.seal().is_ok_and(|seal| seal == stored_seal);
        if !is_intact {
            edited_rows.push(row);
        }
    }
    Ok(edited_rows)
}

async fn seal_listings_except(db: &mut SqliteConnection, edited_rows: &[WorkingStateRow]) -> Result<()> {
    let mut intact_rows = Vec::new();
    for (row, _) in WorkingStateRow::load_all(db).await? {
        if !edited_rows.iter().any(|edited| edited.is_same_listing(&row)) {
            intact_rows.push(row);
        }
    }
    WorkingStateRow::save_all(db, &intact_rows).await
}

fn migration_error(error: MigrateError) -> StoreError {
    match error {
        MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
        other => StoreError::Other(other.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    /// Returns the version, description, checksum and `no_tx` flag of each migration.
    fn properties(migrator: &Migrator) -> Vec<(i64, &str, &[u8], bool)> {
        migrator
            .iter()
            .map(|migration| (migration.version, &*migration.description, &*migration.checksum, migration.no_tx))
            .collect()
    }

    #[tokio::test]
    async fn every_file_of_the_folder_is_listed_as_sqlx_would_read_it() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("migrations");
        let read_by_sqlx = Migrator::new(folder).await.unwrap();
        assert_eq!(properties(&MIGRATIONS), properties(&read_by_sqlx));
    }
}
