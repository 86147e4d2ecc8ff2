//! Recomputes the hash chain from the stored rows.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use sqlx::Row;
use strum::IntoEnumIterator;

use super::chain::{self, Hash, Part};
use super::{Conn, Result, time};
use crate::model::text;

const MOST_PROBLEMS: usize = 100;

#[derive(Debug, Default)]
pub struct Verdict {
    pub commits: i64,
    pub rows: u64,
    pub head: Option<String>,
    /// The commit whose hash was asked for.
    pub found: Option<i64>,
    pub problems: Vec<String>,
}

impl Verdict {
    fn problem(&mut self, text: String) {
        if self.problems.len() < MOST_PROBLEMS {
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
            "SELECT seq, from_commit, seal, org_id, scope_id, kind, entry_id, name, body FROM entries LEFT JOIN listings ON id = listing_id ORDER BY seq",
        ),
        Part::CoverageOpened => (
            "coverage",
            "SELECT seq, from_commit, seal, org_id, scope_id, kind, body FROM coverage LEFT JOIN listings ON id = listing_id ORDER BY seq",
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
    pub async fn verify(&mut self, head: Option<&[u8]>) -> Result<Verdict> {
        let db = &mut *self.0;
        let mut verdict = Verdict::default();
        sqlx::query("BEGIN").execute(&mut *db).await?;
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

        let mut previous = chain::ZERO.to_vec();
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
            verdict.found = verdict.found.or((head == Some(&stored)).then_some(seq));
            (verdict.commits, previous) = (seq, stored);
        }
        drop(commits);
        verdict.head = (verdict.commits > 0).then(|| hex::encode(previous));
        let highest = sqlx::query_scalar("SELECT seq FROM sqlite_sequence WHERE name = 'commits'")
            .fetch_optional(&mut *db)
            .await?;
        verdict.check_sequence("commits", verdict.commits, highest.unwrap_or(0_i64).saturating_add(1));
        for (commit, (_, table, seq)) in folds {
            verdict.problem(format!("{table} row {seq} refers to commit {commit}, which does not exist"));
        }
        Ok(verdict)
    }
}
