//! The audit's working state: listings, selections, marks, sign-ins and open conditions.

use std::collections::{BTreeMap, HashMap, HashSet};

use futures_util::TryStreamExt;
use sqlx::sqlite::SqliteRow;
use sqlx::{QueryBuilder, Row};

use super::{Commit, Conn, Result, from_json, json, time};
use crate::model::{Cause, Coverage, Event, Held, Kind, ListingKey, ScopeId, Time};

const ROWS_PER_STATEMENT: usize = 50;

/// A row of `listings`, which the schema explains, with its current coverage.
#[derive(Clone, Debug)]
pub struct ListingState {
    pub(super) id: i64,
    pub(super) coverage_row: Option<i64>,
    pub key: ListingKey,
    pub coverage: Coverage,
    pub credential: String,
    pub digest: Option<i64>,
    pub sign_ins: Option<i64>,
    pub first_read: Option<Time>,
    pub last_read: Option<Time>,
    pub last_asked: Option<Time>,
    pub failures: i64,
    pub alarm: Option<Cause>,
}

pub type States = BTreeMap<ListingKey, ListingState>;

impl ListingState {
    pub(super) fn new(id: i64, key: ListingKey) -> Self {
        Self {
            id,
            coverage_row: None,
            key,
            coverage: Coverage::Unwatched,
            credential: String::new(),
            digest: None,
            sign_ins: None,
            first_read: None,
            last_read: None,
            last_asked: None,
            failures: 0,
            alarm: None,
        }
    }

    fn from_row(row: &SqliteRow) -> Result<Self> {
        let at = |column: usize| Ok::<_, sqlx::Error>(row.try_get::<Option<i64>, _>(column)?.map(time));
        Ok(Self {
            key: key(row)?,
            id: row.try_get(3)?,
            credential: row.try_get(4)?,
            digest: row.try_get(5)?,
            sign_ins: row.try_get(6)?,
            first_read: at(7)?,
            last_read: at(8)?,
            last_asked: at(9)?,
            failures: row.try_get(10)?,
            alarm: row.try_get::<Option<&str>, _>(11)?.map(str::parse).transpose()?,
            coverage_row: row.try_get(12)?,
            coverage: from_json(row.try_get(13)?)?,
        })
    }
}

/// From a row that starts with org_id, scope_id and kind.
pub(super) fn key(row: &SqliteRow) -> Result<ListingKey> {
    Ok(ListingKey {
        org: ScopeId(row.try_get(0)?),
        scope: ScopeId(row.try_get(1)?),
        kind: row.try_get::<&str, _>(2)?.parse()?,
    })
}

macro_rules! select_states {
    ($condition:literal) => {
        concat!(
            "SELECT org_id, scope_id, kind, id, credential, digest, sign_ins, first_ms, read_ms, asked_ms, failures, alarm, c.seq, c.body
             FROM listings CROSS JOIN coverage c
               ON c.seq = (SELECT seq FROM coverage WHERE listing_id = id ORDER BY from_commit DESC LIMIT 1)
             WHERE ",
            $condition
        )
    };
}

impl Conn {
    async fn states(&mut self, sql: &'static str, arguments: &[&str]) -> Result<States> {
        let query = arguments.iter().fold(sqlx::query(sql), |query, argument| query.bind(*argument));
        let (mut rows, mut states) = (query.fetch(&mut *self.0), States::new());
        while let Some(row) = rows.try_next().await? {
            let state = ListingState::from_row(&row)?;
            states.insert(state.key.clone(), state);
        }
        Ok(states)
    }

    pub async fn states_of_org(&mut self, org: &ScopeId) -> Result<States> {
        self.states(select_states!("org_id = ?"), &[&org.0]).await
    }

    pub async fn states_of_scopes(&mut self, org: &ScopeId, scopes: &[&ScopeId]) -> Result<States> {
        self.states(
            select_states!("org_id = ? AND scope_id IN (SELECT value FROM json_each(?))"),
            &[&org.0, &json(scopes)?],
        )
        .await
    }

    /// The listings that failed at their last full poll.
    pub async fn failing_states(&mut self) -> Result<States> {
        self.states(select_states!("failures > 0"), &[]).await
    }

    /// The listings that are still watched in the name of a credential that is not among these.
    pub async fn orphaned_states(&mut self, credentials: &[&str]) -> Result<States> {
        let sql =
            select_states!("credential NOT IN (SELECT value FROM json_each(?)) AND c.body ->> 'state' <> 'unwatched'");
        self.states(sql, &[&json(credentials)?]).await
    }

    /// The kinds of listing that have ever been read in an organization.
    pub async fn kinds_read(&mut self, org: &ScopeId) -> Result<Vec<Kind>> {
        let query = sqlx::query_scalar("SELECT DISTINCT kind FROM listings WHERE org_id = ? AND first_ms IS NOT NULL");
        let kinds: Vec<String> = query.bind(&org.0).fetch_all(&mut *self.0).await?;
        kinds.iter().map(|kind| Ok(kind.parse()?)).collect()
    }

    /// The organizations in which a credential has listings.
    pub async fn orgs_of(&mut self, credential: &str) -> Result<Vec<ScopeId>> {
        let query = sqlx::query_scalar("SELECT DISTINCT org_id FROM listings WHERE credential = ? AND org_id <> ''");
        Ok(query.bind(credential).fetch_all(&mut *self.0).await?.into_iter().map(ScopeId).collect())
    }

    pub(super) async fn save_states(&mut self, states: &[ListingState]) -> Result<()> {
        let ms = |at: Option<Time>| at.map(|at| at.timestamp_millis());
        for chunk in states.chunks(ROWS_PER_STATEMENT) {
            let mut upsert = QueryBuilder::new("INSERT INTO listings ");
            upsert.push_values(chunk, |mut row, s| {
                row.push_bind(s.id)
                    .push_bind(&s.key.org.0)
                    .push_bind(&s.key.scope.0)
                    .push_bind(<&str>::from(s.key.kind));
                row.push_bind(&s.credential).push_bind(s.digest).push_bind(s.sign_ins);
                row.push_bind(ms(s.first_read)).push_bind(ms(s.last_read)).push_bind(ms(s.last_asked));
                row.push_bind(s.failures).push_bind(s.alarm.map(|cause| cause.to_string()));
            });
            upsert.push(
                " ON CONFLICT (id) DO UPDATE SET credential = excluded.credential, digest = excluded.digest,
                  sign_ins = excluded.sign_ins, first_ms = excluded.first_ms, read_ms = excluded.read_ms,
                  asked_ms = excluded.asked_ms, failures = excluded.failures, alarm = excluded.alarm",
            );
            upsert.build().persistent(chunk.len() == ROWS_PER_STATEMENT).execute(&mut *self.0).await?;
        }
        Ok(())
    }

    /// A listing's current entries.
    pub async fn entries(&mut self, listing: &ListingState) -> Result<Vec<Held>> {
        let query = sqlx::query_as(
            "SELECT e.seq, c.at_ms, e.body FROM entries e INDEXED BY entries_open JOIN commits c ON c.seq = e.from_commit
             WHERE e.listing_id = ? AND e.until_commit IS NULL",
        );
        let rows: Vec<(i64, i64, String)> = query.bind(listing.id).fetch_all(&mut *self.0).await?;
        rows.into_iter().map(|(row, from, body)| Ok(Held { row, from: time(from), entry: from_json(&body)? })).collect()
    }

    /// When each version of a principal's entry ended, or None for the current one.
    pub async fn endings(&mut self, listing: &ListingState, name_or_id: &str) -> Result<Vec<Option<Time>>> {
        let query = sqlx::query_scalar(
            "SELECT NULL FROM entries WHERE listing_id = ?1 AND until_commit IS NULL AND ?2 IN (name, entry_id)
             UNION ALL
             SELECT (SELECT at_ms FROM commits WHERE seq = until_commit) FROM entries
             WHERE listing_id = ?1 AND until_commit IS NOT NULL AND ?2 IN (name, entry_id)",
        );
        let endings: Vec<Option<i64>> = query.bind(listing.id).bind(name_or_id).fetch_all(&mut *self.0).await?;
        Ok(endings.into_iter().map(|ending| ending.map(time)).collect())
    }

    /// The listings of an organization that now hold one of these ids.
    pub async fn listings_holding(&mut self, org: &ScopeId, ids: &[&str]) -> Result<Vec<ListingKey>> {
        let query = sqlx::query(
            "SELECT DISTINCT org_id, scope_id, kind FROM listings l CROSS JOIN entries e INDEXED BY entries_open
             WHERE org_id = ? AND e.listing_id = l.id AND until_commit IS NULL AND entry_id IN (SELECT value FROM json_each(?))",
        );
        query.bind(&org.0).bind(json(ids)?).fetch_all(&mut *self.0).await?.iter().map(key).collect()
    }

    pub async fn selection(&mut self, credential: &str) -> Result<Option<String>> {
        let query = sqlx::query_scalar("SELECT selection FROM selections WHERE credential = ?");
        Ok(query.bind(credential).fetch_optional(&mut *self.0).await?)
    }

    /// Those of `keys` that are marked.
    pub async fn marked(&mut self, keys: &[impl serde::Serialize + Sync]) -> Result<HashSet<String>> {
        let query = sqlx::query_scalar("SELECT key FROM marks WHERE key IN (SELECT value FROM json_each(?))");
        Ok(query.bind(json(keys)?).fetch_all(&mut *self.0).await?.into_iter().collect())
    }

    pub async fn sign_ins(&mut self) -> Result<HashMap<String, Time>> {
        let rows = sqlx::query_as::<_, (String, i64)>("SELECT user_id, last_ms FROM sign_ins").fetch(&mut *self.0);
        Ok(rows.map_ok(|(id, at)| (id, time(at))).try_collect().await?)
    }

    /// The events that opened the conditions whose keys start with `prefix`.
    pub async fn conditions(&mut self, prefix: &str) -> Result<Vec<Event>> {
        let query = sqlx::query_scalar(
            "SELECT body FROM conditions CROSS JOIN events ON seq = event_seq WHERE substr(key, 1, length(?1)) = ?1 ORDER BY seq",
        );
        let bodies: Vec<String> = query.bind(prefix).fetch_all(&mut *self.0).await?;
        bodies.iter().map(|body| from_json(body)).collect()
    }
}

impl Commit {
    pub async fn set_selection(&mut self, credential: &str, selection: &str) -> Result<()> {
        sqlx::query("INSERT OR REPLACE INTO selections VALUES (?, ?)")
            .bind(credential)
            .bind(selection)
            .execute(&mut *self.conn.0)
            .await?;
        Ok(())
    }
}
