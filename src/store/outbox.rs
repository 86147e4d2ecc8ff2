//! The delivery queues. Nothing undelivered is ever deleted.

use serde::Serialize;
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::events::event;
use super::{Commit, Conn, Result, Store, json, time};
use crate::model::{Event, EventId, EventType, Time};

const KEEP_DELIVERED: chrono::TimeDelta = chrono::TimeDelta::days(30);

/// What does not wait for a digest.
macro_rules! is_urgent {
    () => {
        "e.severity = 'critical'"
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum DeliveryState {
    Pending,
    Delivered,
    SetAside,
    Discarded,
}

/// An alert that waits in a queue.
#[derive(Clone, Debug)]
pub struct Queued {
    pub seq: i64,
    pub event: Event,
    pub attempts: u32,
    pub refusals: u32,
}

/// What came of sending.
#[derive(Clone, Copy, Debug)]
pub struct Attempt<'a> {
    pub state: DeliveryState,
    pub error: Option<&'a str>,
    pub refused: bool,
}

/// A row of `deliveries list`.
#[derive(Debug, Serialize)]
pub struct Delivery {
    pub id: i64,
    pub webhook: String,
    pub state: DeliveryState,
    pub event_id: EventId,
    #[serde(rename = "type")]
    pub kind: EventType,
    pub summary: String,
    pub queued_at: Time,
    pub attempts: u32,
    pub last_attempt_at: Option<Time>,
    pub last_error: Option<String>,
}

/// What one webhook has not received.
#[derive(Clone, Debug, Default)]
pub struct Queue {
    pub webhook: String,
    pub pending: u32,
    pub set_aside: u32,
    pub oldest: Option<Time>,
    pub last_error: Option<String>,
    /// When the next digest is due, and how many wait for it. They are not among the pending.
    pub digest: Option<(Time, u32)>,
}

impl Conn {
    /// Takes what rightly waits for a digest out of a queue's figures. One that is overdue counts from when it was due.
    pub async fn set_digest_apart(&mut self, queue: &mut Queue, due: impl Fn(Time) -> Time, now: Time) -> Result<()> {
        let query = sqlx::query_as(concat!(
            "SELECT count(*) FILTER (WHERE NOT urgent), min(queued_ms) FILTER (WHERE NOT urgent), min(queued_ms) FILTER (WHERE urgent)
             FROM (SELECT queued_ms, ", is_urgent!(), " AS urgent FROM deliveries d INDEXED BY deliveries_undelivered CROSS JOIN events e ON e.seq = d.event_seq
                   WHERE d.webhook = ? AND d.state <> 'delivered' AND d.state = 'pending')"
        ));
        let (count, waiting, urgent): (u32, Option<i64>, Option<i64>) =
            query.bind(&queue.webhook).fetch_one(&mut *self.0).await?;
        let due = waiting.map(time).map(due);
        queue.digest = due.filter(|due| *due > now).map(|due| (due, count));
        queue.pending = queue.pending.saturating_sub(queue.digest.map_or(0, |(_, count)| count));
        queue.oldest = urgent.map(time).into_iter().chain(due.filter(|due| *due <= now)).min();
        Ok(())
    }

    /// The front of a queue, or of its urgent part.
    pub async fn queued(&mut self, webhook: &str, only_urgent: bool, limit: u32) -> Result<Vec<Queued>> {
        let query = sqlx::query(concat!(
            "SELECT e.body, c.hash, d.seq, d.attempts, d.refusals
             FROM deliveries d INDEXED BY deliveries_undelivered CROSS JOIN events e ON e.seq = d.event_seq CROSS JOIN commits c ON c.seq = e.commit_seq
             WHERE d.webhook = ? AND d.state <> 'delivered' AND d.state = 'pending' AND (NOT ? OR ", is_urgent!(), ") ORDER BY d.event_seq LIMIT ?",
        ));
        let queued = |row: &SqliteRow| {
            Ok(Queued {
                event: event(row)?,
                seq: row.try_get(2)?,
                attempts: row.try_get(3)?,
                refusals: row.try_get(4)?,
            })
        };
        query.bind(webhook).bind(only_urgent).bind(limit).fetch_all(&mut *self.0).await?.iter().map(queued).collect()
    }

    /// Every webhook that has something undelivered, whether or not it is still configured.
    pub async fn queues(&mut self) -> Result<Vec<Queue>> {
        let query = sqlx::query(
            "SELECT webhook, count(*) FILTER (WHERE state = 'pending'), count(*) FILTER (WHERE state = 'set_aside'), min(queued_ms) FILTER (WHERE state = 'pending'),
                    (SELECT last_error FROM deliveries INDEXED BY deliveries_undelivered
                     WHERE webhook = d.webhook AND state <> 'delivered' AND state <> 'discarded' ORDER BY last_attempt_ms DESC LIMIT 1)
             FROM deliveries d INDEXED BY deliveries_undelivered WHERE state <> 'delivered' AND state <> 'discarded' GROUP BY webhook",
        );
        let queue = |row: &SqliteRow| {
            let (pending, set_aside, oldest) =
                (row.try_get(1)?, row.try_get(2)?, row.try_get::<Option<i64>, _>(3)?.map(time));
            Ok(Queue {
                webhook: row.try_get(0)?,
                pending,
                set_aside,
                oldest,
                last_error: row.try_get(4)?,
                digest: None,
            })
        };
        query.fetch_all(&mut *self.0).await?.iter().map(queue).collect()
    }

    /// Up to `limit` deliveries beyond the one numbered `beyond`, going forward or back.
    pub async fn deliveries(
        &mut self,
        webhook: Option<&str>,
        undelivered: bool,
        beyond: Option<i64>,
        newest_first: bool,
        limit: u32,
    ) -> Result<Vec<Delivery>> {
        let (comparison, order, start) = if newest_first { ("<", "DESC", i64::MAX) } else { (">", "", 0) };
        let query = sqlx::query(sqlx::AssertSqlSafe(format!(
            "SELECT e.body, x'', d.seq, webhook, state, queued_ms, attempts, last_attempt_ms, last_error
             FROM deliveries d CROSS JOIN events e ON e.seq = d.event_seq
             WHERE (?1 IS NULL OR webhook = ?1) AND NOT (?2 AND state IN ('delivered', 'discarded')) AND d.seq {comparison} ?3 ORDER BY d.seq {order} LIMIT ?4"
        )));
        let delivery = |row: &SqliteRow| {
            let event = event(row)?;
            Ok(Delivery {
                id: row.try_get(2)?,
                webhook: row.try_get(3)?,
                state: row.try_get::<&str, _>(4)?.parse()?,
                kind: event.kind(),
                event_id: event.id,
                summary: event.summary,
                queued_at: time(row.try_get(5)?),
                attempts: row.try_get(6)?,
                last_attempt_at: row.try_get::<Option<i64>, _>(7)?.map(time),
                last_error: row.try_get(8)?,
            })
        };
        let query = query.bind(webhook).bind(undelivered).bind(beyond.unwrap_or(start)).bind(limit);
        query.fetch_all(&mut *self.0).await?.iter().map(delivery).collect()
    }

    /// If the start of a condition is sent again, so is its end, or the receiver would keep it open for ever.
    async fn requeue_endings(&mut self, webhook: &str) -> Result<()> {
        let update = "
            WITH conditions AS MATERIALIZED (
                SELECT d.seq, d.event_seq, d.state, e.body ->> '$.data.condition' AS key FROM deliveries d JOIN events e ON e.seq = d.event_seq
                WHERE d.webhook = ? AND key IS NOT NULL)
            UPDATE deliveries SET state = 'pending', refusals = 0 WHERE seq IN (
                SELECT later.seq FROM conditions again JOIN conditions later USING (key)
                WHERE again.state = 'pending' AND later.state = 'delivered' AND later.event_seq > again.event_seq)";
        sqlx::query(update).bind(webhook).execute(&mut *self.0).await?;
        Ok(())
    }
}

impl Commit {
    pub async fn note_attempt(&mut self, deliveries: &[i64], attempt: Attempt<'_>) -> Result<()> {
        let update = sqlx::query(
            "UPDATE deliveries SET state = ?1, attempts = attempts + 1, refusals = refusals + ?2, last_attempt_ms = ?3, last_error = coalesce(?4, last_error)
             WHERE seq IN (SELECT value FROM json_each(?5)) AND (state <> 'discarded' OR ?1 = 'delivered')",
        );
        let update = update.bind(attempt.state.to_string()).bind(attempt.refused).bind(self.at.timestamp_millis());
        update.bind(attempt.error).bind(json(deliveries)?).execute(&mut *self.conn.0).await?;
        Ok(())
    }

    /// Returns how many were queued or set aside.
    pub async fn discard(&mut self, webhook: &str, until: Time) -> Result<usize> {
        let update = sqlx::query(
            "UPDATE deliveries SET state = 'discarded', last_attempt_ms = ? WHERE webhook = ? AND state <> 'delivered' AND state <> 'discarded'
                 AND (SELECT at_ms FROM events e JOIN commits c ON c.seq = e.commit_seq WHERE e.seq = event_seq) <= ?",
        );
        let update = update.bind(self.at.timestamp_millis()).bind(webhook).bind(until.timestamp_millis());
        Ok(update.execute(&mut *self.conn.0).await?.rows_affected() as usize)
    }
}

impl Store {
    /// Puts what was set aside back in the queue, and says how many that was. With the fingerprint of the webhook's
    /// `settings`, only if they are not what they last were.
    pub async fn retry_set_aside(&self, webhook: &str, settings: Option<String>) -> Result<u64> {
        let key = crate::model::NoteKey::Webhook(webhook.to_owned());
        if settings.is_some() && self.read().await?.note(key.clone()).await? == settings {
            return Ok(0);
        }
        let mut conn = self.write().await?;
        super::notes::save(
            &mut conn.0,
            &settings.map(|settings| (key, settings)).into_iter().collect(),
            crate::model::now(),
        )
        .await?;
        let update = sqlx::query(
            "UPDATE deliveries SET state = 'pending', refusals = 0 WHERE webhook = ? AND state = 'set_aside'",
        );
        let count = update.bind(webhook).execute(&mut *conn.0).await?.rows_affected();
        if count > 0 {
            conn.requeue_endings(webhook).await?;
        }
        conn.commit().await.map(|()| count)
    }

    /// Queues events again, whether or not they were delivered.
    pub async fn replay(&self, webhook: &str, events: &[i64], now: Time) -> Result<()> {
        let mut conn = self.write().await?;
        let upsert = sqlx::query(
            "INSERT INTO deliveries (webhook, event_seq, queued_ms) SELECT ?, value, ? FROM json_each(?) WHERE true
             ON CONFLICT DO UPDATE SET state = 'pending', refusals = 0, attempts = 0, queued_ms = excluded.queued_ms WHERE state <> 'pending'",
        );
        upsert.bind(webhook).bind(now.timestamp_millis()).bind(json(events)?).execute(&mut *conn.0).await?;
        conn.requeue_endings(webhook).await?;
        conn.commit().await
    }

    /// Forgets the records of alerts that were delivered long ago, and old notes. The events themselves stay.
    pub async fn prune(&self, now: Time) -> Result<()> {
        let mut conn = self.write().await?;
        conn.prune(now - KEEP_DELIVERED).await?;
        conn.prune_notes(now).await?;
        conn.commit().await
    }
}
