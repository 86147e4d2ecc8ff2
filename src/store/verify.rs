//! Recomputes the hash chain from the stored rows, and checks whatever else an answer or an event depends on.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use sqlx::{Connection, Row, SqliteConnection};
use strum::IntoEnumIterator;

use super::chain::{self, Hash, Part};
use super::listings::Working;
use super::migrations::MIGRATIONS;
use super::{Conn, Result, notes, time};
use crate::model::text;

const MAX_PROBLEMS: usize = 100;

#[derive(Debug, Default)]
pub struct Verification {
    pub commits: i64,
    pub rows: u64,
    pub head: Option<String>,
    /// The commit whose hash was asked for.
    pub found: Option<i64>,
    pub problems: Vec<String>,
    /// What a clock that was set back would explain.
    pub remarks: Vec<String>,
}

impl Verification {
    fn problem(&mut self, text: String) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(text::one_line(&text));
        }
    }

    fn check_sequence(&mut self, table: &str, previous: i64, seq: i64) {
        match seq.saturating_sub(previous) {
            2 => self.problem(format!("{table} row {} was removed", previous + 1)),
            3.. => self.problem(format!("{table} rows {} to {} were removed", previous + 1, seq - 1)),
            _ => {}
        }
    }
}

/// The table, and a query for its sequence number, commit, seal and hashed fields.
fn source(part: Part) -> (&'static str, &'static str) {
    match part {
        Part::EntryOpened => (
            "entries",
            "SELECT seq, from_commit, entries.seal, org_id, scope_id, kind, entry_id, name, body FROM entries LEFT JOIN listings ON id = listing_id ORDER BY seq",
        ),
        Part::CoverageOpened => (
            "coverage",
            "SELECT seq, from_commit, coverage.seal, org_id, scope_id, kind, body FROM coverage LEFT JOIN listings ON id = listing_id ORDER BY seq",
        ),
        Part::EntryClosed => (
            "entries",
            "SELECT seq, until_commit, NULL FROM entries NOT INDEXED WHERE until_commit IS NOT NULL ORDER BY seq",
        ),
        Part::CoverageClosed => {
            ("coverage", "SELECT seq, until_commit, NULL FROM coverage WHERE until_commit IS NOT NULL ORDER BY seq")
        }
        Part::Event => ("events", "SELECT seq, commit_seq, seal, body FROM events ORDER BY seq"),
    }
}

impl Conn {
    /// Checks the whole history, and looks for the commit whose hash is `head`.
    pub async fn verify(&mut self, head: Option<&[u8]>) -> Result<Verification> {
        let (format, is_sealed, mut verdict) = (self.1.0, self.is_sealed(), Verification::default());
        sqlx::query("BEGIN").execute(&mut *self.0).await?;
        let noted_head =
            self.note(crate::model::NoteKey::Head).await.unwrap_or_default().and_then(|seq| seq.parse::<i64>().ok());
        let db = &mut *self.0;
        check_schema(db, format, &mut verdict).await?;
        if !verdict.problems.is_empty() {
            // No query below means what it says any more.
            return Ok(verdict);
        }
        check_working_state(db, is_sealed, &mut verdict).await?;
        let damage: Vec<String> = sqlx::query_scalar("PRAGMA integrity_check(10)").fetch_all(&mut *db).await?;
        damage
            .iter()
            .filter(|line| *line != "ok")
            .for_each(|line| verdict.problem(format!("SQLite finds damage: {line}")));

        // For each commit, the fold of its rows and one of them to name.
        let mut folds: BTreeMap<i64, (Hash, &str, i64)> = BTreeMap::new();
        for part in Part::iter() {
            let (table, sql) = source(part);
            let (mut rows, mut previous) = (sqlx::query(sql).fetch(&mut *db), 0);
            while let Some(row) = rows.try_next().await? {
                let (seq, commit): (i64, i64) = (row.try_get(0)?, row.try_get(1)?);
                let fields = (3..row.len()).map(|column| row.try_get::<&[u8], _>(column).unwrap_or_default());
                let hash = chain::row(part, seq, commit, fields);
                if let Some(seal) = row.try_get::<Option<i64>, _>(2)? {
                    verdict.rows += 1;
                    verdict.check_sequence(table, std::mem::replace(&mut previous, seq), seq);
                    if seal != chain::seal(&hash) {
                        verdict.problem(format!("{table} row {seq} (commit {commit}) was edited or inserted"));
                    }
                }
                let fold = folds.entry(commit).or_insert((chain::ZERO, table, seq));
                fold.0 = chain::fold(&fold.0, &hash);
            }
        }

        let (mut previous, mut previous_at, mut vouched_until) = (chain::ZERO.to_vec(), i64::MIN, i64::MIN);
        let mut commits = sqlx::query("SELECT * FROM commits ORDER BY seq").fetch(&mut *db);
        while let Some(row) = commits.try_next().await? {
            let (seq, at, stored): (i64, i64, Vec<u8>) = (row.try_get(0)?, row.try_get(1)?, row.try_get(6)?);
            verdict.check_sequence("commits", verdict.commits, seq);
            let rows = folds.remove(&seq).map_or(chain::ZERO, |fold| fold.0);
            if stored
                != chain::commit(
                    &previous,
                    seq,
                    at,
                    [row.try_get(2)?, row.try_get(3)?, row.try_get(4)?, row.try_get(5)?],
                    &rows,
                )
            {
                let at = text::time(time(at));
                verdict.problem(format!("commit {seq} ({at}) does not match its hash: it, or a row that it added or closed, was changed or removed"));
            }
            let dated = || format!("commit {seq} is dated {}", text::time(time(at)));
            if at < vouched_until {
                verdict.problem(format!(
                    "{}, before the given head, so it changes answers for a time that the head vouches for",
                    dated()
                ));
            } else if at < previous_at && verdict.remarks.len() < MAX_PROBLEMS {
                verdict.remarks.push(format!("{}, before the one that it follows; was the clock set back?", dated()));
            }
            (previous_at, vouched_until) = (at, if head == Some(&stored) { at } else { vouched_until });
            verdict.found = verdict.found.or((head == Some(&stored)).then_some(seq));
            (verdict.commits, previous) = (seq, stored);
        }
        drop(commits);
        verdict.head = (verdict.commits > 0).then(|| hex::encode(previous));
        let highest = sqlx::query_scalar("SELECT seq FROM sqlite_sequence WHERE name = 'commits'")
            .fetch_optional(&mut *db)
            .await?;
        verdict.check_sequence("commits", verdict.commits, highest.max(noted_head).unwrap_or(0_i64).saturating_add(1));
        if is_sealed && noted_head.is_none_or(|noted| noted < verdict.commits) {
            verdict.problem(format!(
                "commit {} was not written by atlas-audit, or its note of the last commit was edited",
                verdict.commits
            ));
        }
        for (commit, (_, table, seq)) in folds {
            verdict.problem(format!("{table} row {seq} refers to commit {commit}, which does not exist"));
        }
        Ok(verdict)
    }
}

/// Holds the tables, indexes and generated columns against what the migrations make of an empty database.
async fn check_schema(db: &mut SqliteConnection, format: usize, verdict: &mut Verification) -> Result<()> {
    let mut model = SqliteConnection::connect("sqlite::memory:").await?;
    for migration in MIGRATIONS.iter().take(format) {
        sqlx::raw_sql(migration.sql.clone()).execute(&mut model).await?;
    }
    let schema = async |db: &mut SqliteConnection| -> Result<BTreeMap<String, String>> {
        let query = "SELECT name, sql FROM sqlite_schema WHERE sql IS NOT NULL AND NOT (type = 'table' AND (name = '_sqlx_migrations' OR name GLOB 'sqlite_*'))";
        Ok(sqlx::query_as(query).fetch_all(db).await?.into_iter().collect())
    };
    let (expected, found) = (schema(&mut model).await?, schema(db).await?);
    let names: std::collections::BTreeSet<&String> = expected.keys().chain(found.keys()).collect();
    for name in names.into_iter().filter(|name| expected.get(*name) != found.get(*name)) {
        verdict.problem(format!("the schema was edited: {name} is not as the migrations made it"));
    }
    model.close().await?;
    if verdict.problems.is_empty() {
        let query = sqlx::query_scalar(
            "SELECT seq FROM events WHERE (type, severity, project_id, principal COLLATE BINARY) IS NOT (body ->> '$.type',
                 body ->> '$.severity', body ->> '$.data.project.id', body ->> '$.data.principal.name') LIMIT 10",
        );
        let edited: Vec<i64> = query.fetch_all(db).await?;
        edited
            .iter()
            .for_each(|seq| verdict.problem(format!("events row {seq} has filter columns that differ from its body")));
    }
    Ok(())
}

async fn check_working_state(db: &mut SqliteConnection, is_sealed: bool, verdict: &mut Verification) -> Result<()> {
    let mut edited: Vec<(String, String)> = Vec::new();
    if is_sealed {
        for (row, seal) in Working::all(db).await? {
            edited.extend((row.seal()? != seal).then_some((row.2, row.1)));
        }
        let mut notes = sqlx::query_as::<_, (String, String, i64)>("SELECT key, value, seal FROM notes").fetch(db);
        while let Some((key, value, seal)) = notes.try_next().await? {
            (seal != notes::seal(&key, &value))
                .then(|| verdict.problem(format!("the note {key} was edited or inserted")));
        }
    } else {
        // Format 1 took a listing without a digest for one that had never been read.
        let query = sqlx::query_as(
            "SELECT kind, scope_id FROM listings JOIN coverage ON listing_id = id AND until_commit IS NULL
             WHERE digest IS NULL AND body ->> 'state' = 'read' AND org_id <> '' AND kind NOT LIKE '%activity'",
        );
        edited = query.fetch_all(db).await?;
    }
    edited.iter().for_each(|(kind, scope)| {
        verdict.problem(format!("the working state of listing {kind} of {scope} was edited"))
    });
    Ok(())
}
