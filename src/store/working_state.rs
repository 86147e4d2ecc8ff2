//! Saves and loads the working state of listings: what the auditor must remember about each between polls. It is
//! outside the hash chain, so each row has a seal of its own.

use futures_util::TryStreamExt;
use serde::{Serialize, Serializer};
use sqlx::sqlite::SqliteRow;
use sqlx::{Row, SqliteConnection};

use super::listings::{ScopeName, listing_key_from_row};
use super::{Conn, Result, Store, chain, from_json, optional_time, time_from_ms, to_json};
use crate::model::{Coverage, KnownOrgs, ListingId, ListingKey, ListingState, PendingNotice, ScopeId, Tick};

const MAX_ROWS_PER_UPSERT: usize = 200;

/// Lists the columns of `WorkingStateRow`, in the order of its fields.
macro_rules! sealed_columns {
    () => {
        "org_id, scope_id, kind, credential, digest, first_ms, read_ms, asked_ms, failures, alarm, memo"
    };
}

/// The position of a column that is selected right after `sealed_columns!`.
const SEAL_COLUMN: usize = 11;

/// The columns of a row of `listings` that its seal covers. `ListingState` explains what they mean.
pub struct WorkingStateRow {
    org_id: String,
    pub scope_id: String,
    pub kind: String,
    credential: String,
    digest: Option<i64>,
    first_ms: Option<i64>,
    read_ms: Option<i64>,
    asked_ms: Option<i64>,
    failures: i64,
    alarm: Option<String>,
    /// `ListingState::extra` as JSON.
    memo: String,
}

/// A row is serialized as an array in the order of `sealed_columns!`. The seals in released databases are computed over
/// this JSON, so it must never change.
impl Serialize for WorkingStateRow {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let Self { org_id, scope_id, kind, credential, digest, first_ms, read_ms, asked_ms, failures, alarm, memo } =
            self;
        (org_id, scope_id, kind, credential, digest, first_ms, read_ms, asked_ms, failures, alarm, memo)
            .serialize(serializer)
    }
}

impl WorkingStateRow {
    pub fn new(org: &ScopeId, (scope, kind): &ListingId, state: &ListingState) -> Result<Self> {
        Ok(Self {
            org_id: org.0.clone(),
            scope_id: scope.0.clone(),
            kind: kind.to_string(),
            credential: state.credential.clone(),
            digest: state.digest,
            first_ms: state.first_read.map(|at| at.timestamp_millis()),
            read_ms: state.last_read.map(|at| at.timestamp_millis()),
            asked_ms: state.last_asked.map(|at| at.timestamp_millis()),
            failures: state.failures.into(),
            alarm: state.alarm.map(|cause| cause.to_string()),
            memo: to_json(&state.extra)?,
        })
    }

    /// Decodes a row that begins with `sealed_columns!`.
    fn from_row(row: &SqliteRow) -> Result<Self> {
        Ok(Self {
            org_id: row.try_get(0)?,
            scope_id: row.try_get(1)?,
            kind: row.try_get(2)?,
            credential: row.try_get(3)?,
            digest: row.try_get(4)?,
            first_ms: row.try_get(5)?,
            read_ms: row.try_get(6)?,
            asked_ms: row.try_get(7)?,
            failures: row.try_get(8)?,
            alarm: row.try_get(9)?,
            memo: row.try_get(10)?,
        })
    }

    /// Computes the seal that this row should have.
    pub fn seal(&self) -> Result<i64> {
        Ok(chain::working_state_seal(&["listing", &to_json(self)?]))
    }

    pub fn is_same_listing(&self, other: &Self) -> bool {
        self.org_id == other.org_id && self.scope_id == other.scope_id && self.kind == other.kind
    }

    /// Adds this row to a state that holds only what is derived from the history.
    fn restore_into(self, state: &mut ListingState) -> Result<()> {
        state.credential = self.credential;
        state.digest = self.digest;
        state.first_read = self.first_ms.map(time_from_ms);
        state.last_read = self.read_ms.map(time_from_ms);
        state.last_asked = self.asked_ms.map(time_from_ms);
        state.failures = u32::try_from(self.failures).unwrap_or(0);
        state.alarm = self.alarm.as_deref().map(str::parse).transpose()?;
        state.extra = from_json(&self.memo)?;
        Ok(())
    }

    /// Takes the place of `restore_into` for a row whose seal does not match. It keeps only the credential, and errs on
    /// the side of reporting too much: without a digest the listing is compared in full, a feed is read from as far
    /// back as its coverage began, and everything that a first read finds counts as a gain.
    fn restore_untrusted_into(self, state: &mut ListingState) {
        state.credential = self.credential;
        state.first_read = Some(state.coverage_since);
        state.last_read = Some(state.coverage_since);
        if !state.was_read {
            state.set_pending_notice(Some(PendingNotice::Gains));
        }
    }

    /// Returns every row with its stored seal.
    pub async fn load_all(db: &mut SqliteConnection) -> Result<Vec<(Self, i64)>> {
        let rows = sqlx::query(concat!("SELECT ", sealed_columns!(), ", seal FROM listings")).fetch_all(db).await?;
        rows.iter().map(|row| Ok((Self::from_row(row)?, row.try_get(SEAL_COLUMN)?))).collect()
    }

    /// Inserts or updates the rows, each with a new seal.
    pub async fn save_all(db: &mut SqliteConnection, rows: &[Self]) -> Result<()> {
        for chunk in rows.chunks(MAX_ROWS_PER_UPSERT) {
            let mut rows_with_seals = Vec::with_capacity(chunk.len());
            for row in chunk {
                rows_with_seals.push((row, row.seal()?));
            }

            // The parameter is an array of `[row, seal]` pairs. `LIMIT -1` keeps SQLite from flattening the subquery,
            // so that each row `r` is extracted once rather than once for each column.
            let upsert = sqlx::query(concat!(
                "INSERT INTO listings (",
                sealed_columns!(),
                ", seal)
                 SELECT r ->> 0, r ->> 1, r ->> 2, r ->> 3, r ->> 4, r ->> 5,
                        r ->> 6, r ->> 7, r ->> 8, r ->> 9, r ->> 10, seal
                 FROM (SELECT jsonb_extract(value, '$[0]') AS r, value ->> 1 AS seal FROM json_each(?) LIMIT -1)
                 WHERE true
                 ON CONFLICT DO UPDATE
                 SET (credential, digest, first_ms, read_ms, asked_ms, failures, alarm, memo, seal) = (
                     excluded.credential, excluded.digest, excluded.first_ms, excluded.read_ms, excluded.asked_ms,
                     excluded.failures, excluded.alarm, excluded.memo, excluded.seal
                 )"
            ));
            upsert.bind(to_json(&rows_with_seals)?).execute(&mut *db).await?;
        }
        Ok(())
    }
}

impl Store {
    /// Loads the state of every listing through the writing connection, so that the result includes any commit that a
    /// cancelled task left under way.
    pub async fn known(&self) -> Result<KnownOrgs> {
        let mut conn = self.begin_write().await?;
        let known_orgs = conn.known().await?;
        conn.commit().await?;
        Ok(known_orgs)
    }
}

impl Conn {
    /// Loads the state of every listing, except those of projects that are gone. The result is empty for format 1,
    /// whose working state this version cannot use.
    pub async fn known(&mut self) -> Result<KnownOrgs> {
        if !self.is_sealed() {
            return Ok(KnownOrgs::new());
        }
        let mut known_orgs = self.listing_states().await?;

        for ScopeName { org, kind, scope } in self.name_history(None).await? {
            let names = &mut known_orgs.entry(org).or_default().edit(&scope.id, kind).names;
            if names.last() != Some(&scope.name) {
                names.push(scope.name);
            }
        }

        // Whatever is loaded predates the first tick, so this drops every project that is gone.
        for listings in known_orgs.values_mut() {
            listings.forget_gone(Tick(1));
        }
        Ok(known_orgs)
    }

    /// Loads the working state and the current coverage of every listing.
    async fn listing_states(&mut self) -> Result<KnownOrgs> {
        // After the seal come the listing's latest coverage `c`, the time when that began, and whether the listing was
        // ever read. ?1 is the body of a coverage row that says it was read.
        let query = sqlx::query(concat!(
            "SELECT ",
            sealed_columns!(),
            ", listings.seal,
                    c.body,
                    (SELECT at_ms FROM commits WHERE seq = c.from_commit),
                    CASE WHEN c.body = ?1 THEN 1
                         ELSE EXISTS (SELECT 1 FROM coverage WHERE listing_id = id AND body = ?1)
                    END
             FROM listings
             CROSS JOIN coverage c ON c.seq = (
                 SELECT seq FROM coverage WHERE listing_id = id ORDER BY from_commit DESC LIMIT 1
             )"
        ));
        let mut rows = query.bind(to_json(&Coverage::Read)?).fetch(&mut *self.db);

        let mut known_orgs = KnownOrgs::new();
        let mut edited_count = 0;
        while let Some(row) = rows.try_next().await? {
            let ListingKey { org, scope, kind } = listing_key_from_row(&row)?;
            let working_state = WorkingStateRow::from_row(&row)?;
            let mut state = ListingState {
                coverage: from_json(row.try_get(SEAL_COLUMN + 1)?)?,
                coverage_since: optional_time(&row, SEAL_COLUMN + 2)?.unwrap_or_default(),
                was_read: row.try_get(SEAL_COLUMN + 3)?,
                ..ListingState::default()
            };

            let stored_seal: i64 = row.try_get(SEAL_COLUMN)?;
            if working_state.seal()? == stored_seal {
                working_state.restore_into(&mut state)?;
            } else {
                working_state.restore_untrusted_into(&mut state);
                edited_count += 1;
            }
            *known_orgs.entry(org).or_default().edit(&scope, kind) = state;
        }

        if edited_count > 0 {
            tracing::warn!(
                "the working state of {edited_count} listings was edited outside atlas-audit, so it is worked out again"
            );
        }
        Ok(known_orgs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sealed_json_is_an_array_in_the_order_of_the_columns() {
        let row = WorkingStateRow {
            org_id: "org".to_owned(),
            scope_id: "scope".to_owned(),
            kind: "project".to_owned(),
            credential: "main".to_owned(),
            digest: Some(1),
            first_ms: Some(2),
            read_ms: Some(3),
            asked_ms: None,
            failures: 4,
            alarm: Some("cause".to_owned()),
            memo: "{}".to_owned(),
        };
        assert_eq!(to_json(&row).unwrap(), r#"["org","scope","project","main",1,2,3,null,4,"cause","{}"]"#);
    }
}
