//! Read the change log, a page at a time.

use sqlx::sqlite::SqliteRow;
use sqlx::{QueryBuilder, Row};
use strum::IntoEnumIterator;

use super::{Conn, Result, from_json, json, time};
use crate::model::{Event, EventType, ScopeId, Severity, Time};

#[derive(Clone, Debug, Default)]
pub struct EventFilter {
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// The event's own project or an affected one.
    pub projects: Option<Vec<ScopeId>>,
    pub principals: Option<Vec<String>>,
    pub types: Option<Vec<EventType>>,
    pub severities: Option<Vec<Severity>>,
    pub is_expected: Option<bool>,
}

/// An event and its place in the log.
#[derive(Clone, Debug)]
pub struct Logged {
    pub seq: i64,
    pub event: Event,
}

/// From a row that starts with the event's body and its commit's hash.
pub(super) fn event(row: &SqliteRow) -> Result<Event> {
    Ok(Event { chain_head: Some(hex::encode(row.try_get::<&[u8], _>(1)?)), ..from_json(row.try_get(0)?)? })
}

impl Conn {
    /// Up to `limit` events beyond the one numbered `beyond`, going forward or back.
    pub async fn events(
        &mut self,
        filter: &EventFilter,
        beyond: Option<i64>,
        newest_first: bool,
        limit: u32,
    ) -> Result<Vec<Logged>> {
        let since = filter.since.map_or(i64::MIN, |at| at.timestamp_millis());
        let until = filter.until.map_or(i64::MAX, |at| at.timestamp_millis());
        let (mut first, mut last) = (0, i64::MAX);
        if filter.since.is_some() || filter.until.is_some() {
            // Narrows the walk to the commits in the period. Their times are still checked, since clocks jump.
            let bounds = sqlx::query_as(
                "SELECT (SELECT seq FROM events WHERE commit_seq >= low ORDER BY commit_seq, seq LIMIT 1),
                        (SELECT seq FROM events WHERE commit_seq <= high ORDER BY commit_seq DESC, seq DESC LIMIT 1)
                 FROM (SELECT min(seq) AS low, max(seq) AS high FROM commits INDEXED BY commits_by_time WHERE at_ms BETWEEN ? AND ?)",
            );
            let (Some(low), Some(high)) = bounds.bind(since).bind(until).fetch_one(&mut *self.0).await? else {
                return Ok(Vec::new());
            };
            (first, last) = (low, high);
        }
        match beyond {
            Some(seq) if newest_first => last = last.min(seq.saturating_sub(1)),
            Some(seq) => first = first.max(seq.saturating_add(1)),
            None => {}
        }

        let index = if filter.principals.is_some() { "INDEXED BY events_by_principal" } else { "NOT INDEXED" };
        let mut query = QueryBuilder::new(format!(
            "SELECT e.body, c.hash, e.seq FROM events e {index} CROSS JOIN commits c ON c.seq = e.commit_seq"
        ));
        query.push(" WHERE e.seq BETWEEN ").push_bind(first).push(" AND ").push_bind(last);
        query.push(" AND c.at_ms BETWEEN ").push_bind(since).push(" AND ").push_bind(until);
        for (column, values) in [
            ("e.principal IS NOT NULL AND e.principal", filter.principals.as_ref().map(json)),
            ("e.type", filter.types.as_ref().map(json)),
            ("e.severity", filter.severities.as_ref().map(json)),
        ] {
            if let Some(values) = values {
                query.push(format!(" AND {column} IN (SELECT value FROM json_each(")).push_bind(values?).push("))");
            }
        }
        if let Some(is_expected) = filter.is_expected {
            query.push(" AND (e.body ->> '$.data.expected' IS NOT NULL) = ").push_bind(is_expected);
        }
        if let Some(projects) = &filter.projects {
            query.push(" AND EXISTS (SELECT 1 FROM json_each(").push_bind(json(projects)?);
            query.push(
                r#") WHERE e.project_id = value OR e.project_id IS NULL AND instr(e.body, '{"id":"' || value || '"'))"#,
            );
        }
        query
            .push(if newest_first { " ORDER BY e.seq DESC LIMIT " } else { " ORDER BY e.seq LIMIT " })
            .push_bind(limit);
        let rows = query.build().fetch_all(&mut *self.0).await?;
        rows.iter().map(|row| Ok(Logged { seq: row.try_get(2)?, event: event(row)? })).collect()
    }

    /// Each rename that involves a name: the principal's id, its old name and its new one.
    pub async fn renames(&mut self, name: &str) -> Result<Vec<(String, String, String)>> {
        let query = sqlx::query_as(
            "WITH renames AS (
                 SELECT DISTINCT body ->> '$.data.principal.id' AS id, body ->> '$.data.previous_name' AS old, principal AS new
                 FROM events WHERE type = 'member.renamed')
             SELECT * FROM renames WHERE id IN (SELECT id FROM renames WHERE ?1 COLLATE NOCASE IN (old, new))",
        );
        Ok(query.bind(name).fetch_all(&mut *self.0).await?)
    }

    /// How many changes of access each commit since a time recorded, by severity.
    pub async fn change_counts(&mut self, since: Time) -> Result<Vec<(Time, Severity, u32)>> {
        let query = sqlx::query_as(
            "SELECT c.at_ms, e.severity, count(*) FROM commits c CROSS JOIN events e ON e.commit_seq = c.seq
             WHERE c.at_ms >= ? AND e.type IN (SELECT value FROM json_each(?))
             GROUP BY c.at_ms, e.severity",
        );
        let changes: Vec<EventType> = EventType::iter().filter(|kind| kind.is_change()).collect();
        let rows: Vec<(i64, String, u32)> =
            query.bind(since.timestamp_millis()).bind(json(&changes)?).fetch_all(&mut *self.0).await?;
        rows.into_iter().map(|(at, severity, count)| Ok((time(at), severity.parse()?, count))).collect()
    }

    /// The place in the log of the event with an id, or else of the latest.
    pub async fn event_seq(&mut self, id: Option<&str>) -> Result<Option<i64>> {
        let query = sqlx::query_scalar(
            "SELECT seq FROM events WHERE ?1 IS NULL OR body ->> '$.id' = ?1 ORDER BY seq DESC LIMIT 1",
        );
        Ok(query.bind(id).fetch_optional(&mut *self.0).await?)
    }

    /// The API keys and service accounts whose addition the log puts down to someone, by their lower-case address.
    pub async fn creations(&mut self) -> Result<Vec<(String, crate::model::Principal)>> {
        let query = sqlx::query_as(
            "SELECT DISTINCT lower(body ->> '$.data.actor.name'), body -> '$.data.principal' FROM events
             WHERE type = 'member.added' AND body ->> '$.data.principal.kind' IN ('api_key', 'service_account')
               AND body ->> '$.data.actor.name' IS NOT NULL AND seq IN (
                   SELECT min(seq) FROM events WHERE type = 'member.added' GROUP BY body ->> '$.data.principal.id')",
        );
        let rows: Vec<(String, String)> = query.fetch_all(&mut *self.0).await?;
        rows.into_iter().map(|(actor, principal)| Ok((actor, from_json(&principal)?))).collect()
    }
}
