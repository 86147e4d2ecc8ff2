//! Inserts rows into the history tables, many to a statement.

use sqlx::{QueryBuilder, Sqlite};

use super::{Conn, Result};

/// Inserting many rows with one statement is about thirty times faster than inserting them one by one.
pub const ROWS_PER_STATEMENT: usize = 200;

#[derive(Clone, Copy)]
pub enum HistoryTable {
    Events,
    Coverage,
    Entries,
}

impl HistoryTable {
    pub fn name(self) -> &'static str {
        match self {
            Self::Events => "events",
            Self::Coverage => "coverage",
            Self::Entries => "entries",
        }
    }

    /// Lists the columns in the order in which `Insert::build_all` binds them.
    fn columns(self) -> &'static str {
        match self {
            Self::Events => "seq, body, seal, commit_seq",
            Self::Coverage => "seq, body, seal, from_commit, listing_id",
            Self::Entries => "seq, body, seal, from_commit, listing_id, entry_id, name",
        }
    }
}

/// A row for any of the history tables. Fields for which the table has no column are ignored.
#[derive(Default)]
pub struct NewRow {
    pub seq: i64,
    pub body: String,
    pub seal: i64,
    pub listing_id: i64,
    pub entry_id: String,
    pub name: String,
}

/// One `INSERT` statement with its bound values.
pub struct Insert {
    query: QueryBuilder<Sqlite>,
    /// Whether it has `ROWS_PER_STATEMENT` rows. Only a statement of that size is likely to be needed again, so only
    /// that one is kept prepared.
    is_full: bool,
}

impl Insert {
    /// Builds as many statements as are needed to insert `rows` as part of the commit `commit_seq`.
    pub fn build_all(table: HistoryTable, commit_seq: i64, rows: Vec<NewRow>) -> Vec<Self> {
        let mut inserts = Vec::new();
        let mut remaining_rows = rows.into_iter();
        while remaining_rows.len() > 0 {
            let is_full = remaining_rows.len() >= ROWS_PER_STATEMENT;

            // With OR FAIL, SQLite needs no journal for the single statement. An error rolls back the whole
            // transaction anyway.
            let mut query = QueryBuilder::new(format!("INSERT OR FAIL INTO {} ({}) ", table.name(), table.columns()));
            query.push_values(remaining_rows.by_ref().take(ROWS_PER_STATEMENT), |mut values, row| {
                values.push_bind(row.seq).push_bind(row.body).push_bind(row.seal).push_bind(commit_seq);
                match table {
                    HistoryTable::Events => {}
                    HistoryTable::Coverage => {
                        values.push_bind(row.listing_id);
                    }
                    HistoryTable::Entries => {
                        values.push_bind(row.listing_id).push_bind(row.entry_id).push_bind(row.name);
                    }
                }
            });
            inserts.push(Self { query, is_full });
        }
        inserts
    }
}

impl Conn {
    pub(super) async fn execute_inserts(&mut self, inserts: Vec<Insert>) -> Result<()> {
        for Insert { mut query, is_full } in inserts {
            query.build().persistent(is_full).execute(&mut *self.db).await?;
        }
        Ok(())
    }
}
