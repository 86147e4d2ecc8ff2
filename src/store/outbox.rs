//! Stores the delivery queues, one for each webhook. An undelivered alert is never deleted.
//!
//! Several queries say `state <> 'delivered'` beside a stricter term. That is the condition of the partial index
//! `deliveries_undelivered`.

use chrono::TimeDelta;
use serde::Serialize;
use sqlx::sqlite::SqliteRow;
use sqlx::{AssertSqlSafe, Row};

use super::events::event_from_row;
use super::{Commit, Conn, Result, Store, notes, optional_time, time_from_ms, to_json};
use crate::model::{self, Event, EventId, EventType, NoteKey, Notes, Time};

/// How long the record of a finished delivery is kept.
const DELIVERY_RETENTION: TimeDelta = TimeDelta::days(30);

/// The SQL condition under which the event `e` does not wait for a digest.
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
    /// The receiver refused the alert. It is kept, but not sent again until it is put back in the queue.
    SetAside,
    /// The operator gave up on the alert.
    Discarded,
}

/// Says which pending alerts to take from a queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum QueueFilter {
    All,
    /// Only the alerts that do not wait for a digest.
    Urgent,
}

/// An alert that waits in a queue.
#[derive(Clone, Debug)]
pub struct QueuedAlert {
    /// The sequence number of the delivery, not of the event.
    pub seq: i64,
    pub event_seq: i64,
    pub event: Event,
    pub attempts: u32,
    /// The number of attempts at which the receiver refused this alert itself.
    pub refusals: u32,
}

impl QueuedAlert {
    fn from_row(row: &SqliteRow) -> Result<Self> {
        Ok(Self {
            event: event_from_row(row)?,
            seq: row.try_get(2)?,
            attempts: row.try_get(3)?,
            refusals: row.try_get(4)?,
            event_seq: row.try_get(5)?,
        })
    }
}

/// What is stored about one attempt to deliver.
#[derive(Clone, Copy, Debug)]
pub struct AttemptRecord<'a> {
    /// The state of the deliveries after the attempt.
    pub state: DeliveryState,
    pub error: Option<&'a str>,
    /// Whether the receiver refused the alert itself.
    pub is_refusal: bool,
}

impl AttemptRecord<'_> {
    pub const DELIVERED: Self = Self { state: DeliveryState::Delivered, error: None, is_refusal: false };
}

/// A row of the output of `deliveries list`.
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

impl Delivery {
    fn from_row(row: &SqliteRow) -> Result<Self> {
        let event = event_from_row(row)?;
        Ok(Self {
            id: row.try_get(2)?,
            webhook: row.try_get(3)?,
            state: row.try_get::<&str, _>(4)?.parse()?,
            kind: event.kind(),
            event_id: event.id,
            summary: event.summary,
            queued_at: time_from_ms(row.try_get(5)?),
            attempts: row.try_get(6)?,
            last_attempt_at: optional_time(row, 7)?,
            last_error: row.try_get(8)?,
        })
    }
}

/// A summary of what one webhook has not received.
#[derive(Clone, Debug, Default)]
pub struct Queue {
    pub webhook: String,
    pub pending: u32,
    pub set_aside: u32,
    /// Since when the oldest pending alert has been due.
    pub oldest: Option<Time>,
    pub last_error: Option<String>,
    /// When the next digest is due, and how many alerts wait for it. Those are not counted in `pending`.
    pub digest: Option<(Time, u32)>,
}

impl Queue {
    fn from_row(row: &SqliteRow) -> Result<Self> {
        Ok(Self {
            webhook: row.try_get(0)?,
            pending: row.try_get(1)?,
            set_aside: row.try_get(2)?,
            oldest: optional_time(row, 3)?,
            last_error: row.try_get(4)?,
            digest: None,
        })
    }
}

impl Conn {
    /// Corrects the summary of a queue whose webhook has a digest. `digest_after` gives the time of the first digest
    /// after an alert was queued.
    ///
    /// Alerts that wait for a future digest are not late, so they move from `pending` to `digest`. If their digest is
    /// overdue they stay pending, and their age counts from when it was due.
    pub async fn account_for_digest(
        &mut self,
        queue: &mut Queue,
        digest_after: impl Fn(Time) -> Time,
        now: Time,
    ) -> Result<()> {
        let query = sqlx::query_as(concat!(
            "SELECT count(*) FILTER (WHERE NOT urgent),
                    min(queued_ms) FILTER (WHERE NOT urgent),
                    min(queued_ms) FILTER (WHERE urgent)
             FROM (
                 SELECT queued_ms, ",
            is_urgent!(),
            " AS urgent
                 FROM deliveries d INDEXED BY deliveries_undelivered
                 CROSS JOIN events e ON e.seq = d.event_seq
                 WHERE d.webhook = ? AND d.state <> 'delivered' AND d.state = 'pending'
             )"
        ));
        let (waiting_count, oldest_waiting_ms, oldest_urgent_ms): (u32, Option<i64>, Option<i64>) =
            query.bind(&queue.webhook).fetch_one(&mut *self.db).await?;

        queue.digest = None;
        queue.oldest = oldest_urgent_ms.map(time_from_ms);
        let Some(oldest_waiting_ms) = oldest_waiting_ms else { return Ok(()) };

        let due_at = digest_after(time_from_ms(oldest_waiting_ms));
        if due_at > now {
            queue.digest = Some((due_at, waiting_count));
            queue.pending = queue.pending.saturating_sub(waiting_count);
        } else if queue.oldest.is_none_or(|oldest_urgent| due_at < oldest_urgent) {
            queue.oldest = Some(due_at);
        }
        Ok(())
    }

    /// Returns up to `limit` pending alerts from the front of a webhook's queue.
    pub async fn queued_alerts(&mut self, webhook: &str, filter: QueueFilter, limit: u32) -> Result<Vec<QueuedAlert>> {
        let query = sqlx::query(concat!(
            "SELECT e.body, c.hash, d.seq, d.attempts, d.refusals, e.seq
             FROM deliveries d INDEXED BY deliveries_undelivered
             CROSS JOIN events e ON e.seq = d.event_seq
             CROSS JOIN commits c ON c.seq = e.commit_seq
             WHERE d.webhook = ? AND d.state <> 'delivered' AND d.state = 'pending'
               AND (NOT ? OR ",
            is_urgent!(),
            ")
             ORDER BY d.event_seq LIMIT ?",
        ));
        let only_urgent = filter == QueueFilter::Urgent;
        let rows = query.bind(webhook).bind(only_urgent).bind(limit).fetch_all(&mut *self.db).await?;
        rows.iter().map(QueuedAlert::from_row).collect()
    }

    /// Summarizes the queue of every webhook that has something undelivered, whether or not it is still configured.
    pub async fn queues(&mut self) -> Result<Vec<Queue>> {
        // The subquery takes the error of the webhook's most recently attempted delivery that is still undelivered.
        let query = sqlx::query(
            "SELECT webhook,
                    count(*) FILTER (WHERE state = 'pending'),
                    count(*) FILTER (WHERE state = 'set_aside'),
                    min(queued_ms) FILTER (WHERE state = 'pending'),
                    (
                        SELECT last_error FROM deliveries INDEXED BY deliveries_undelivered
                        WHERE webhook = d.webhook AND state <> 'delivered' AND state <> 'discarded'
                        ORDER BY last_attempt_ms DESC LIMIT 1
                    )
             FROM deliveries d INDEXED BY deliveries_undelivered
             WHERE state <> 'delivered' AND state <> 'discarded'
             GROUP BY webhook",
        );
        let rows = query.fetch_all(&mut *self.db).await?;
        rows.iter().map(Queue::from_row).collect()
    }

    /// Returns a page of up to `limit` deliveries. It starts next to the delivery numbered `cursor`, which is left out,
    /// and runs backward if `newest_first` is set.
    pub async fn deliveries(
        &mut self,
        webhook: Option<&str>,
        only_undelivered: bool,
        cursor: Option<i64>,
        newest_first: bool,
        limit: u32,
    ) -> Result<Vec<Delivery>> {
        let comparison = if newest_first { "<" } else { ">" };
        let order = if newest_first { "DESC" } else { "" };
        let cursor = cursor.unwrap_or(if newest_first { i64::MAX } else { 0 });

        // The empty blob stands in for the commit's hash, which `event_from_row` expects and a `Delivery` omits.
        let query = sqlx::query(AssertSqlSafe(format!(
            "SELECT e.body, x'', d.seq, webhook, state, queued_ms, attempts, last_attempt_ms, last_error
             FROM deliveries d
             CROSS JOIN events e ON e.seq = d.event_seq
             WHERE (?1 IS NULL OR webhook = ?1)
               AND NOT (?2 AND state IN ('delivered', 'discarded'))
               AND d.seq {comparison} ?3
             ORDER BY d.seq {order} LIMIT ?4"
        )));
        let rows = query.bind(webhook).bind(only_undelivered).bind(cursor).bind(limit).fetch_all(&mut *self.db).await?;
        rows.iter().map(Delivery::from_row).collect()
    }

    /// Queues the end of each pending start whose condition has ended, whether or not the webhook has had that end.
    async fn queue_missing_ends(&mut self, webhook: &str, now: Time) -> Result<()> {
        let insert = sqlx::query(
            "WITH starts AS MATERIALIZED (
                 SELECT e.seq, e.type, e.body ->> '$.data.condition' AS key
                 FROM deliveries d INDEXED BY deliveries_undelivered
                 CROSS JOIN events e ON e.seq = d.event_seq
                 WHERE d.webhook = ?1 AND d.state <> 'delivered' AND d.state = 'pending'
                   AND e.type IN ('policy.violated', 'audit.failing', 'webhook.failing')
             ), ends AS MATERIALIZED (
                 SELECT (
                     SELECT min(later.seq) FROM events later INDEXED BY events_by_condition
                     WHERE later.body ->> '$.data.condition' = +starts.key
                       AND later.body ->> '$.data.condition' IS NOT NULL
                       AND later.seq > starts.seq AND later.type <> starts.type
                 ) AS seq
                 FROM starts
             )
             INSERT INTO deliveries (webhook, event_seq, queued_ms)
             SELECT DISTINCT ?1, seq, ?2 FROM ends WHERE seq IS NOT NULL
             ON CONFLICT DO UPDATE SET state = 'pending', refusals = 0, queued_ms = excluded.queued_ms
             WHERE state <> 'pending'",
        );
        insert.bind(webhook).bind(now.timestamp_millis()).execute(&mut *self.db).await?;
        Ok(())
    }

    /// Queues again the delivered events that follow a pending event of the same condition. If the start of a condition
    /// were sent again without its end, the receiver would keep the condition open for ever.
    async fn requeue_condition_ends(&mut self, webhook: &str) -> Result<()> {
        let update = sqlx::query(
            "WITH conditions AS MATERIALIZED (
                 SELECT d.seq, d.event_seq, d.state, e.body ->> '$.data.condition' AS key
                 FROM deliveries d
                 JOIN events e ON e.seq = d.event_seq
                 WHERE d.webhook = ? AND key IS NOT NULL
             )
             UPDATE deliveries SET state = 'pending', refusals = 0
             WHERE seq IN (
                 SELECT later.seq
                 FROM conditions again
                 JOIN conditions later USING (key)
                 WHERE again.state = 'pending' AND later.state = 'delivered' AND later.event_seq > again.event_seq
             )",
        );
        update.bind(webhook).execute(&mut *self.db).await?;
        Ok(())
    }
}

impl Commit {
    /// Records an attempt on each of the deliveries. One that was discarded in the meantime stays discarded, unless the
    /// attempt delivered it.
    pub async fn record_attempt(&mut self, delivery_seqs: &[i64], attempt: AttemptRecord<'_>) -> Result<()> {
        let update = sqlx::query(
            "UPDATE deliveries
             SET state = ?1,
                 attempts = attempts + 1,
                 refusals = refusals + ?2,
                 last_attempt_ms = ?3,
                 last_error = coalesce(?4, last_error)
             WHERE seq IN (SELECT value FROM json_each(?5))
               AND (state <> 'discarded' OR ?1 = 'delivered')",
        );
        update
            .bind(attempt.state.to_string())
            .bind(attempt.is_refusal)
            .bind(self.at.timestamp_millis())
            .bind(attempt.error)
            .bind(to_json(delivery_seqs)?)
            .execute(&mut *self.conn.db)
            .await?;
        Ok(())
    }

    /// Discards a webhook's pending and set-aside alerts whose events are from up to a time, and returns their number.
    pub async fn discard_alerts(&mut self, webhook: &str, until: Time) -> Result<usize> {
        let update = sqlx::query(
            "UPDATE deliveries SET state = 'discarded', last_attempt_ms = ?
             WHERE webhook = ? AND state <> 'delivered' AND state <> 'discarded'
               AND (SELECT at_ms FROM events e JOIN commits c ON c.seq = e.commit_seq WHERE e.seq = event_seq) <= ?",
        );
        let update = update.bind(self.at.timestamp_millis()).bind(webhook).bind(until.timestamp_millis());
        let result = update.execute(&mut *self.conn.db).await?;
        Ok(result.rows_affected() as usize)
    }
}

impl Store {
    /// Puts a webhook's set-aside alerts back in its queue, and returns their number.
    ///
    /// With a `fingerprint` of the webhook's settings, this happens only if it differs from the stored fingerprint,
    /// which it then replaces.
    pub async fn retry_set_aside(&self, webhook: &str, fingerprint: Option<String>) -> Result<u64> {
        let mut new_notes = Notes::new();
        if let Some(fingerprint) = fingerprint {
            let key = NoteKey::Webhook(webhook.to_owned());
            let stored_fingerprint = self.read().await?.note(key.clone()).await?;
            if stored_fingerprint.as_ref() == Some(&fingerprint) {
                return Ok(0);
            }
            new_notes.insert(key, fingerprint);
        }

        let mut conn = self.begin_write().await?;
        notes::save(&mut conn.db, &new_notes, model::now()).await?;

        let update = sqlx::query(
            "UPDATE deliveries SET state = 'pending', refusals = 0
             WHERE webhook = ? AND state = 'set_aside'",
        );
        let count = update.bind(webhook).execute(&mut *conn.db).await?.rows_affected();
        if count > 0 {
            conn.requeue_condition_ends(webhook).await?;
        }

        conn.commit().await?;
        Ok(count)
    }

    /// Queues events for a webhook, whether or not it has had them before. A pending delivery is left as it is. The
    /// start of a condition that has ended is followed by its end, even if that is not among the events.
    pub async fn replay(&self, webhook: &str, event_seqs: &[i64], now: Time) -> Result<()> {
        let mut conn = self.begin_write().await?;
        let upsert = sqlx::query(
            "INSERT INTO deliveries (webhook, event_seq, queued_ms)
             SELECT ?, value, ? FROM json_each(?) WHERE true
             ON CONFLICT DO UPDATE SET state = 'pending', refusals = 0, attempts = 0, queued_ms = excluded.queued_ms
             WHERE state <> 'pending'",
        );
        upsert.bind(webhook).bind(now.timestamp_millis()).bind(to_json(event_seqs)?).execute(&mut *conn.db).await?;
        conn.requeue_condition_ends(webhook).await?;
        conn.queue_missing_ends(webhook, now).await?;
        conn.commit().await
    }

    /// Deletes expired notes, and the records of deliveries that finished long ago. The events themselves stay.
    pub async fn prune(&self, now: Time) -> Result<()> {
        let mut conn = self.begin_write().await?;
        conn.prune_deliveries(now - DELIVERY_RETENTION).await?;
        conn.prune_notes(now).await?;
        conn.commit().await
    }
}
