//! Reads the event log.

use std::ops::RangeInclusive;

use sqlx::sqlite::SqliteRow;
use sqlx::{QueryBuilder, Row, Sqlite};
use strum::IntoEnumIterator;

use super::{Conn, Result, from_json, time_from_ms, to_json};
use crate::model::{Event, EventType, Principal, ScopeId, Severity, Time};

/// Selects events. An event must match every field that is set.
#[derive(Clone, Debug, Default)]
pub struct EventFilter {
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// An event matches if it belongs to one of these projects, or affects one.
    pub projects: Option<Vec<ScopeId>>,
    /// An event matches if its principal has one of these names, or if it is among `related_events`.
    pub principals: Option<Vec<String>>,
    /// The sequence numbers that `Conn::related_events` gave for `principals`.
    pub related_events: Vec<i64>,
    pub types: Option<Vec<EventType>>,
    pub severities: Option<Vec<Severity>>,
    pub is_expected: Option<bool>,
}

impl EventFilter {
    fn period_ms(&self) -> RangeInclusive<i64> {
        let since = self.since.map_or(i64::MIN, |at| at.timestamp_millis());
        let until = self.until.map_or(i64::MAX, |at| at.timestamp_millis());
        since..=until
    }

    /// Appends an `AND` term for each field. The query must name the event `e` and its commit `c`.
    fn push_terms(&self, query: &mut QueryBuilder<Sqlite>) -> Result<()> {
        let (since_ms, until_ms) = self.period_ms().into_inner();
        query.push(" AND c.at_ms BETWEEN ").push_bind(since_ms).push(" AND ").push_bind(until_ms);

        if let Some(principals) = &self.principals {
            query.push(" AND e.seq IN (SELECT seq FROM events INDEXED BY events_by_principal");
            query.push(" WHERE principal IS NOT NULL");
            push_is_one_of(query, "principal", to_json(principals)?);
            query.push(" UNION ALL SELECT value FROM json_each(").push_bind(to_json(&self.related_events)?).push("))");
        }
        if let Some(types) = &self.types {
            push_is_one_of(query, "e.type", to_json(types)?);
        }
        if let Some(severities) = &self.severities {
            push_is_one_of(query, "e.severity", to_json(severities)?);
        }
        if let Some(is_expected) = self.is_expected {
            query.push(" AND (e.body ->> '$.data.expected' IS NOT NULL) = ").push_bind(is_expected);
        }
        if let Some(projects) = &self.projects {
            // An event without a project of its own matches if its body holds an object with the project's id, as in
            // `affected_projects`. The body is searched as text, so that it need not be parsed.
            query.push(" AND EXISTS (SELECT 1 FROM json_each(").push_bind(to_json(projects)?).push(")");
            query.push(" WHERE e.project_id = value");
            query.push(r#" OR e.project_id IS NULL AND instr(e.body, '{"id":"' || value || '"'))"#);
        }
        Ok(())
    }
}

fn push_is_one_of(query: &mut QueryBuilder<Sqlite>, column: &'static str, json_array: String) {
    query.push(format!(" AND {column} IN (SELECT value FROM json_each(")).push_bind(json_array).push("))");
}

/// An event with its sequence number in the log.
#[derive(Clone, Debug)]
pub struct LoggedEvent {
    pub seq: i64,
    pub event: Event,
}

/// Decodes a row whose first two columns are an event's body and the hash of its commit.
pub(super) fn event_from_row(row: &SqliteRow) -> Result<Event> {
    let commit_hash: &[u8] = row.try_get(1)?;
    let mut event: Event = from_json(row.try_get(0)?)?;
    event.chain_head = Some(hex::encode(commit_hash));
    Ok(event)
}

impl Conn {
    /// Returns a page of up to `limit` events. It starts next to the sequence number `cursor`, which is left out, and
    /// runs backward if `newest_first` is set.
    pub async fn events(
        &mut self,
        filter: &EventFilter,
        cursor: Option<i64>,
        newest_first: bool,
        limit: u32,
    ) -> Result<Vec<LoggedEvent>> {
        let Some(seq_range) = self.event_seqs_in_period(filter).await? else { return Ok(Vec::new()) };
        let (mut first_seq, mut last_seq) = seq_range.into_inner();
        match cursor {
            Some(seq) if newest_first => last_seq = last_seq.min(seq.saturating_sub(1)),
            Some(seq) => first_seq = first_seq.max(seq.saturating_add(1)),
            None => {}
        }

        // Unless principals are asked for, the table is scanned in its own order, which can stop at the limit. If they
        // are, the `+` makes SQLite look up their events one by one instead.
        let seq = if filter.principals.is_some() { "+e.seq" } else { "e.seq" };
        let mut query = QueryBuilder::new(format!(
            "SELECT e.body, c.hash, e.seq
             FROM events e NOT INDEXED
             CROSS JOIN commits c ON c.seq = e.commit_seq
             WHERE {seq} BETWEEN "
        ));
        query.push_bind(first_seq).push(" AND ").push_bind(last_seq);
        filter.push_terms(&mut query)?;
        query.push(if newest_first { " ORDER BY e.seq DESC" } else { " ORDER BY e.seq" });
        query.push(" LIMIT ").push_bind(limit);

        let rows = query.build().fetch_all(&mut *self.db).await?;
        rows.iter().map(|row| Ok(LoggedEvent { seq: row.try_get(2)?, event: event_from_row(row)? })).collect()
    }

    /// Returns a range of sequence numbers that holds every event of the filter's period, or `None` if there can be no
    /// such event. The range only narrows the scan: clocks jump, so each event's time must still be checked.
    async fn event_seqs_in_period(&mut self, filter: &EventFilter) -> Result<Option<RangeInclusive<i64>>> {
        if filter.since.is_none() && filter.until.is_none() {
            return Ok(Some(0..=i64::MAX));
        }

        // The inner query finds the first and last commit of the period, and the outer one the events at those ends.
        let query = sqlx::query_as(
            "SELECT (SELECT seq FROM events WHERE commit_seq >= low ORDER BY commit_seq, seq LIMIT 1),
                    (SELECT seq FROM events WHERE commit_seq <= high ORDER BY commit_seq DESC, seq DESC LIMIT 1)
             FROM (
                 SELECT min(seq) AS low, max(seq) AS high
                 FROM commits INDEXED BY commits_by_time
                 WHERE at_ms BETWEEN ? AND ?
             )",
        );
        let (since_ms, until_ms) = filter.period_ms().into_inner();
        match query.bind(since_ms).bind(until_ms).fetch_one(&mut *self.db).await? {
            (Some(first_seq), Some(last_seq)) => Ok(Some(first_seq..=last_seq)),
            _ => Ok(None),
        }
    }

    /// Returns every rename of each principal that was renamed from or to `name`, ignoring case. A rename is given as
    /// the principal's id, its old name and its new name.
    pub async fn renames(&mut self, name: &str) -> Result<Vec<(String, String, String)>> {
        let query = sqlx::query_as(
            "WITH renames AS (
                 SELECT DISTINCT body ->> '$.data.principal.id' AS id,
                                 body ->> '$.data.previous_name' AS old,
                                 principal AS new
                 FROM events
                 WHERE type = 'member.renamed'
             )
             SELECT * FROM renames
             WHERE id IN (SELECT id FROM renames WHERE ?1 COLLATE NOCASE IN (old, new))",
        );
        Ok(query.bind(name).fetch_all(&mut *self.db).await?)
    }

    /// Counts the changes of access since a time, for each commit time and severity.
    pub async fn change_counts(&mut self, since: Time) -> Result<Vec<(Time, Severity, u32)>> {
        let change_types: Vec<EventType> = EventType::iter().filter(|kind| kind.is_change()).collect();
        let query = sqlx::query_as(
            "SELECT c.at_ms, e.severity, count(*)
             FROM commits c
             CROSS JOIN events e ON e.commit_seq = c.seq
             WHERE c.at_ms >= ? AND e.type IN (SELECT value FROM json_each(?))
             GROUP BY c.at_ms, e.severity",
        );
        let query = query.bind(since.timestamp_millis()).bind(to_json(&change_types)?);

        let rows: Vec<(i64, String, u32)> = query.fetch_all(&mut *self.db).await?;
        rows.into_iter().map(|(at_ms, severity, count)| Ok((time_from_ms(at_ms), severity.parse()?, count))).collect()
    }

    /// Returns the sequence number of the event with the given id, or of the latest event if no id is given.
    pub async fn event_seq(&mut self, id: Option<&str>) -> Result<Option<i64>> {
        let query = sqlx::query_scalar(
            "SELECT seq FROM events
             WHERE ?1 IS NULL OR body ->> '$.id' = ?1
             ORDER BY seq DESC LIMIT 1",
        );
        Ok(query.bind(id).fetch_optional(&mut *self.db).await?)
    }

    /// Returns who created which API key or service account, as the creator's lower-case address and the principal.
    /// The creator is the actor of the principal's first `member.added` event, if that event has one.
    pub async fn creations(&mut self) -> Result<Vec<(String, Principal)>> {
        let query = sqlx::query_as(
            "SELECT DISTINCT lower(body ->> '$.data.actor.name'), body -> '$.data.principal'
             FROM events
             WHERE type = 'member.added'
               AND body ->> '$.data.principal.kind' IN ('api_key', 'service_account')
               AND body ->> '$.data.actor.name' IS NOT NULL
               AND seq IN (
                   SELECT min(seq) FROM events
                   WHERE type = 'member.added'
                   GROUP BY body ->> '$.data.principal.id'
               )",
        );
        let rows: Vec<(String, String)> = query.fetch_all(&mut *self.db).await?;
        rows.into_iter().map(|(creator, principal)| Ok((creator, from_json(&principal)?))).collect()
    }
}
