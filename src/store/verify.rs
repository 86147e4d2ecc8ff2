//! Recomputes the hash chain from the stored rows. It also checks what else an answer or an event depends on: the
//! schema, the working state and the integrity of the file.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::TryStreamExt;
use sqlx::sqlite::SqliteRow;
use sqlx::{Connection, Row, SqliteConnection};
use strum::IntoEnumIterator;

use super::chain::{self, Hash, PollColumns, RowChange};
use super::migrations::MIGRATIONS;
use super::working_state::WorkingStateRow;
use super::{Conn, Result, notes, time_from_ms};
use crate::model::{NoteKey, text};

/// The most problems that are reported, and also the most remarks.
const MAX_PROBLEMS: usize = 100;
/// In the queries of `rows_query`, the hashed fields start at this column.
const FIRST_HASHED_COLUMN: usize = 3;

#[derive(Debug, Default)]
pub struct Verification {
    /// The number of the last commit.
    pub commits: i64,
    /// How many entries, coverage rows and events were checked.
    pub rows: u64,
    /// The hash of the last commit, in hexadecimal.
    pub head: Option<String>,
    /// The number of the commit whose hash was asked for.
    pub found: Option<i64>,
    pub problems: Vec<String>,
    /// Oddities that a clock which was set back would explain.
    pub remarks: Vec<String>,
}

impl Verification {
    fn add_problem(&mut self, problem: String) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(text::one_line(&problem));
        }
    }

    fn add_remark(&mut self, remark: String) {
        if self.remarks.len() < MAX_PROBLEMS {
            self.remarks.push(remark);
        }
    }

    /// Reports the rows that are missing between two neighbouring rows of a table.
    fn check_sequence(&mut self, table: &str, previous_seq: i64, seq: i64) {
        match seq.saturating_sub(previous_seq) {
            2 => self.add_problem(format!("{table} row {} was removed", previous_seq + 1)),
            3.. => self.add_problem(format!("{table} rows {} to {} were removed", previous_seq + 1, seq - 1)),
            _ => {}
        }
    }
}

/// The rows that say they were added or closed by one commit.
struct CommitRows {
    hash: Hash,
    /// The table and the number of the first of the rows, which is named if the commit does not exist.
    first_table: &'static str,
    first_seq: i64,
}

type RowsByCommit = BTreeMap<i64, CommitRows>;

/// A row of `commits`.
struct StoredCommit {
    seq: i64,
    at_ms: i64,
    poll: PollColumns,
    hash: Vec<u8>,
}

impl StoredCommit {
    fn from_row(row: &SqliteRow) -> Result<Self> {
        Ok(Self {
            seq: row.try_get(0)?,
            at_ms: row.try_get(1)?,
            poll: [row.try_get(2)?, row.try_get(3)?, row.try_get(4)?, row.try_get(5)?],
            hash: row.try_get(6)?,
        })
    }

    fn formatted_time(&self) -> String {
        text::time(time_from_ms(self.at_ms))
    }
}

impl Conn {
    /// Checks the whole history, and looks for the commit whose hash is `given_head`.
    pub async fn verify(&mut self, given_head: Option<&[u8]>) -> Result<Verification> {
        let mut verification = Verification::default();
        let is_sealed = self.is_sealed();

        // All checks run in one read transaction, so that they see the same state while the daemon writes.
        sqlx::query("BEGIN").execute(&mut *self.db).await?;
        // The schema has not been checked yet, so a failure to read the note counts as a missing note.
        let head_note = self.note(NoteKey::Head).await.unwrap_or_default();
        let noted_head_seq = head_note.and_then(|seq| seq.parse::<i64>().ok());
        let db = &mut *self.db;

        check_schema(db, self.format, &mut verification).await?;
        if verification.problems.is_empty() {
            check_filter_columns(db, &mut verification).await?;
        }
        if !verification.problems.is_empty() {
            // With an edited schema, the queries below could not be trusted to mean what they say.
            return Ok(verification);
        }

        if is_sealed {
            check_working_state_seals(db, &mut verification).await?;
        } else {
            check_unsealed_working_state(db, &mut verification).await?;
        }
        check_file_integrity(db, &mut verification).await?;

        let mut rows_by_commit = RowsByCommit::new();
        for change in RowChange::iter() {
            check_rows(db, change, &mut rows_by_commit, &mut verification).await?;
        }
        check_commits(db, given_head, &mut rows_by_commit, &mut verification).await?;
        check_for_truncation(db, noted_head_seq, &mut verification).await?;

        let last_seq = verification.commits;
        if is_sealed && noted_head_seq.is_none_or(|noted_seq| noted_seq < last_seq) {
            verification.add_problem(format!(
                "commit {last_seq} was not written by atlas-audit, or its note of the last commit was edited"
            ));
        }

        // `check_commits` took the rows of every commit that exists.
        for (commit_seq, CommitRows { first_table, first_seq, .. }) in rows_by_commit {
            verification.add_problem(format!(
                "{first_table} row {first_seq} refers to commit {commit_seq}, which does not exist"
            ));
        }
        Ok(verification)
    }
}

/// Compares the tables, indexes and generated columns with those that the migrations create in an empty database.
async fn check_schema(db: &mut SqliteConnection, format: usize, verification: &mut Verification) -> Result<()> {
    let mut reference_db = SqliteConnection::connect("sqlite::memory:").await?;
    for migration in MIGRATIONS.iter().take(format) {
        sqlx::raw_sql(migration.sql.clone()).execute(&mut reference_db).await?;
    }
    let expected = read_schema(&mut reference_db).await?;
    let actual = read_schema(db).await?;
    reference_db.close().await?;

    let names: BTreeSet<&String> = expected.keys().chain(actual.keys()).collect();
    for name in names {
        if expected.get(name) != actual.get(name) {
            verification.add_problem(format!("the schema was edited: {name} is not as the migrations made it"));
        }
    }
    Ok(())
}

/// Returns the SQL that defines each object of the schema, by name. The tables of sqlx and SQLite are left out.
async fn read_schema(db: &mut SqliteConnection) -> Result<BTreeMap<String, String>> {
    let query = sqlx::query_as(
        "SELECT name, sql FROM sqlite_schema
         WHERE sql IS NOT NULL
           AND NOT (type = 'table' AND (name = '_sqlx_migrations' OR name GLOB 'sqlite_*'))",
    );
    let objects: Vec<(String, String)> = query.fetch_all(db).await?;
    Ok(objects.into_iter().collect())
}

/// Checks that the generated columns of `events` agree with the body. They are stored but not hashed, so an edit of
/// them could hide an event from a filter without breaking the chain.
async fn check_filter_columns(db: &mut SqliteConnection, verification: &mut Verification) -> Result<()> {
    let query = sqlx::query_scalar(
        "SELECT seq FROM events
         WHERE (type, severity, project_id, principal COLLATE BINARY) IS NOT (
             body ->> '$.type',
             body ->> '$.severity',
             body ->> '$.data.project.id',
             body ->> '$.data.principal.name'
         )
         LIMIT 10",
    );
    let edited_seqs: Vec<i64> = query.fetch_all(db).await?;
    for seq in edited_seqs {
        verification.add_problem(format!("events row {seq} has filter columns that differ from its body"));
    }
    Ok(())
}

/// Checks the seal of every note and every listing.
async fn check_working_state_seals(db: &mut SqliteConnection, verification: &mut Verification) -> Result<()> {
    let listings = WorkingStateRow::load_all(db).await?;

    let mut note_rows = sqlx::query_as::<_, (String, String, i64)>("SELECT key, value, seal FROM notes").fetch(db);
    while let Some((key, value, stored_seal)) = note_rows.try_next().await? {
        if stored_seal != notes::seal(&key, &value) {
            verification.add_problem(format!("the note {key} was edited or inserted"));
        }
    }

    for (listing, stored_seal) in listings {
        if stored_seal != listing.seal()? {
            verification.add_problem(edited_listing_problem(&listing.kind, &listing.scope_id));
        }
    }
    Ok(())
}

/// Checks the working state of format 1, which has no seals. That format took a listing without a digest for one that
/// had never been read, so clearing the digest would silence its next changes.
async fn check_unsealed_working_state(db: &mut SqliteConnection, verification: &mut Verification) -> Result<()> {
    let query = sqlx::query_as(
        "SELECT kind, scope_id
         FROM listings
         JOIN coverage ON listing_id = id AND until_commit IS NULL
         WHERE digest IS NULL
           AND body ->> 'state' = 'read'
           AND org_id <> ''
           AND kind NOT LIKE '%activity'",
    );
    let edited_listings: Vec<(String, String)> = query.fetch_all(db).await?;
    for (kind, scope_id) in edited_listings {
        verification.add_problem(edited_listing_problem(&kind, &scope_id));
    }
    Ok(())
}

fn edited_listing_problem(kind: &str, scope_id: &str) -> String {
    format!("the working state of listing {kind} of {scope_id} was edited")
}

async fn check_file_integrity(db: &mut SqliteConnection, verification: &mut Verification) -> Result<()> {
    let findings: Vec<String> = sqlx::query_scalar("PRAGMA integrity_check(10)").fetch_all(db).await?;
    for finding in findings {
        if finding != "ok" {
            verification.add_problem(format!("SQLite finds damage: {finding}"));
        }
    }
    Ok(())
}

fn table_name(change: RowChange) -> &'static str {
    match change {
        RowChange::EntryOpened | RowChange::EntryClosed => "entries",
        RowChange::CoverageOpened | RowChange::CoverageClosed => "coverage",
        RowChange::EventAdded => "events",
    }
}

/// Returns a query for the rows that had this change, in sequence order. Its columns are the row's number, the commit
/// that changed it, its seal, and then the hashed fields. The closing of a row has neither a seal nor fields.
fn rows_query(change: RowChange) -> &'static str {
    match change {
        RowChange::EntryOpened => {
            "SELECT seq, from_commit, entries.seal, org_id, scope_id, kind, entry_id, name, body
             FROM entries
             LEFT JOIN listings ON id = listing_id
             ORDER BY seq"
        }
        RowChange::EntryClosed => {
            "SELECT seq, until_commit, NULL FROM entries NOT INDEXED WHERE until_commit IS NOT NULL ORDER BY seq"
        }
        RowChange::CoverageOpened => {
            "SELECT seq, from_commit, coverage.seal, org_id, scope_id, kind, body
             FROM coverage
             LEFT JOIN listings ON id = listing_id
             ORDER BY seq"
        }
        RowChange::CoverageClosed => {
            "SELECT seq, until_commit, NULL FROM coverage WHERE until_commit IS NOT NULL ORDER BY seq"
        }
        RowChange::EventAdded => "SELECT seq, commit_seq, seal, body FROM events ORDER BY seq",
    }
}

/// Hashes every row that had this change, checks its seal, and folds it into the hash of its commit's rows.
async fn check_rows(
    db: &mut SqliteConnection,
    change: RowChange,
    rows_by_commit: &mut RowsByCommit,
    verification: &mut Verification,
) -> Result<()> {
    let table = table_name(change);
    let mut previous_seq = 0;

    let mut rows = sqlx::query(rows_query(change)).fetch(db);
    while let Some(row) = rows.try_next().await? {
        let seq: i64 = row.try_get(0)?;
        let commit_seq: i64 = row.try_get(1)?;
        let stored_seal: Option<i64> = row.try_get(2)?;
        let fields = (FIRST_HASHED_COLUMN..row.len()).map(|column| row.try_get::<&[u8], _>(column).unwrap_or_default());
        let hash = chain::row_hash(change, seq, commit_seq, fields);

        if let Some(stored_seal) = stored_seal {
            verification.rows += 1;
            verification.check_sequence(table, previous_seq, seq);
            previous_seq = seq;
            if stored_seal != chain::seal(&hash) {
                verification.add_problem(format!("{table} row {seq} (commit {commit_seq}) was edited or inserted"));
            }
        }

        let no_rows_yet = CommitRows { hash: chain::ZERO, first_table: table, first_seq: seq };
        let commit_rows = rows_by_commit.entry(commit_seq).or_insert(no_rows_yet);
        commit_rows.hash = chain::fold_row(&commit_rows.hash, &hash);
    }
    Ok(())
}

/// Checks the number, the hash and the time of every commit, and removes its rows from `rows_by_commit`.
async fn check_commits(
    db: &mut SqliteConnection,
    given_head: Option<&[u8]>,
    rows_by_commit: &mut RowsByCommit,
    verification: &mut Verification,
) -> Result<()> {
    let mut previous_hash = chain::ZERO.to_vec();
    let mut previous_at_ms = i64::MIN;
    // This is the time of the given head, once that commit has been passed.
    let mut given_head_at_ms = i64::MIN;

    let mut rows = sqlx::query("SELECT * FROM commits ORDER BY seq").fetch(db);
    while let Some(row) = rows.try_next().await? {
        let commit = StoredCommit::from_row(&row)?;
        let seq = commit.seq;
        verification.check_sequence("commits", verification.commits, seq);

        let rows_hash = rows_by_commit.remove(&seq).map_or(chain::ZERO, |commit_rows| commit_rows.hash);
        if commit.hash != chain::commit_hash(&previous_hash, seq, commit.at_ms, commit.poll, &rows_hash) {
            let at = commit.formatted_time();
            verification.add_problem(format!(
                "commit {seq} ({at}) does not match its hash: \
                 it, or a row that it added or closed, was changed or removed"
            ));
        }

        if commit.at_ms < given_head_at_ms {
            let at = commit.formatted_time();
            verification.add_problem(format!(
                "commit {seq} is dated {at}, before the given head, \
                 so it changes answers for a time that the head vouches for"
            ));
        } else if commit.at_ms < previous_at_ms {
            let at = commit.formatted_time();
            verification.add_remark(format!(
                "commit {seq} is dated {at}, before the one that it follows; was the clock set back?"
            ));
        }

        if given_head == Some(commit.hash.as_slice()) {
            given_head_at_ms = commit.at_ms;
            verification.found.get_or_insert(seq);
        }
        verification.commits = seq;
        previous_at_ms = commit.at_ms;
        previous_hash = commit.hash;
    }

    if verification.commits > 0 {
        verification.head = Some(hex::encode(previous_hash));
    }
    Ok(())
}

/// Reports commits that were cut off the end. The chain cannot show that, but SQLite's counter and the `head` note both
/// hold the highest number that was used.
async fn check_for_truncation(
    db: &mut SqliteConnection,
    noted_head_seq: Option<i64>,
    verification: &mut Verification,
) -> Result<()> {
    let query = sqlx::query_scalar("SELECT seq FROM sqlite_sequence WHERE name = 'commits'");
    let counted_head_seq: Option<i64> = query.fetch_optional(db).await?;

    let highest_seq = counted_head_seq.max(noted_head_seq).unwrap_or(0);
    verification.check_sequence("commits", verification.commits, highest_seq.saturating_add(1));
    Ok(())
}
