//! Finds commits by number, by time, or by the poll that they ended.

use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::{Conn, Result, optional_time, time_from_ms};
use crate::model::{CommitSeq, PollRecord, Time};

/// A stored commit, which is a point in the history.
#[derive(Clone, Debug)]
pub struct Moment {
    pub seq: CommitSeq,
    pub at: Time,
    /// This is set if the commit ended a full poll.
    pub poll: Option<PollRecord>,
}

impl Moment {
    /// Whether this commit ended a full poll that still counts as fresh at the time `at`.
    pub fn is_fresh(&self, at: Time) -> bool {
        self.poll.is_some_and(|poll| at <= poll.fresh_until)
    }

    /// Decodes a whole row of `commits`.
    fn from_row(row: &SqliteRow) -> Result<Self> {
        let poll = match optional_time(row, 2)? {
            Some(started) => Some(PollRecord {
                started,
                read: row.try_get(3)?,
                failed: row.try_get(4)?,
                fresh_until: time_from_ms(row.try_get(5)?),
            }),
            None => None,
        };
        Ok(Self { seq: CommitSeq(row.try_get(0)?), at: time_from_ms(row.try_get(1)?), poll })
    }
}

impl Conn {
    /// Runs a query that has one parameter and selects at most one row of `commits`.
    async fn fetch_moment(&mut self, sql: &'static str, parameter: i64) -> Result<Option<Moment>> {
        let row = sqlx::query(sql).bind(parameter).fetch_optional(&mut *self.db).await?;
        row.as_ref().map(Moment::from_row).transpose()
    }

    pub async fn first_moment(&mut self) -> Result<Option<Moment>> {
        self.fetch_moment("SELECT * FROM commits WHERE seq > ? ORDER BY seq LIMIT 1", 0).await
    }

    /// Returns the commit that ended the first full poll.
    pub async fn first_poll(&mut self) -> Result<Option<Moment>> {
        let sql = "SELECT * FROM commits WHERE seq > ? AND poll_read IS NOT NULL ORDER BY seq LIMIT 1";
        self.fetch_moment(sql, 0).await
    }

    pub async fn moment_of(&mut self, commit: CommitSeq) -> Result<Option<Moment>> {
        self.fetch_moment("SELECT * FROM commits WHERE seq = ?", commit.0).await
    }

    /// Returns the last commit at or before a time, or the latest commit if no time is given.
    pub async fn moment(&mut self, at: Option<Time>) -> Result<Option<Moment>> {
        let Some(at) = at else {
            return self.fetch_moment("SELECT * FROM commits WHERE seq > ? ORDER BY seq DESC LIMIT 1", 0).await;
        };
        let sql = "SELECT * FROM commits WHERE at_ms <= ? ORDER BY at_ms DESC, seq DESC LIMIT 1";
        self.fetch_moment(sql, at.timestamp_millis()).await
    }

    /// Returns the last commit up to `until` that ended a full poll.
    pub async fn last_poll(&mut self, until: CommitSeq) -> Result<Option<Moment>> {
        let sql = "SELECT * FROM commits WHERE seq <= ? AND poll_read IS NOT NULL ORDER BY seq DESC LIMIT 1";
        self.fetch_moment(sql, until.0).await
    }

    /// Returns the commit that ended the last full poll in which no listing failed.
    pub async fn last_complete_poll(&mut self) -> Result<Option<Moment>> {
        self.fetch_moment("SELECT * FROM commits WHERE poll_failed = ? ORDER BY seq DESC LIMIT 1", 0).await
    }

    /// Returns the commits that ended a full poll between two times, both included.
    pub async fn polls(&mut self, from: Time, to: Time) -> Result<Vec<Moment>> {
        let query = sqlx::query(
            "SELECT * FROM commits
             WHERE at_ms BETWEEN ? AND ? AND poll_read IS NOT NULL
             ORDER BY seq",
        );
        let rows = query.bind(from.timestamp_millis()).bind(to.timestamp_millis()).fetch_all(&mut *self.db).await?;
        rows.iter().map(Moment::from_row).collect()
    }
}
