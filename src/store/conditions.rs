//! Derives conditions from the event log. They have no table: a condition is open if its latest event started it.
//!
//! The queries match a prefix of the key as a range, so that they can use the index `events_by_condition`. The range
//! ends at the prefix followed by `char(1114111)`, which is the highest code point.

use super::events::event_from_row;
use super::{Conn, Result, from_json};
use crate::model::{Condition, Event, Time};

/// Defines the table `conditions`, which holds the latest event of each condition whose key starts with ?1. It has the
/// columns of `events`, and also `key` and `is_open`.
macro_rules! with_conditions {
    () => {
        "WITH latest AS MATERIALIZED (
             SELECT max(seq) AS last, body ->> '$.data.condition' AS key
             FROM events
             WHERE body ->> '$.data.condition' >= ?1
               AND body ->> '$.data.condition' < ?1 || char(1114111)
             GROUP BY 2
         ), conditions AS (
             SELECT *, type IN ('policy.violated', 'audit.failing', 'webhook.failing') AS is_open
             FROM latest
             CROSS JOIN events ON seq = last
         ) "
    };
}

impl Conn {
    /// Returns the open conditions whose keys start with `prefix`, oldest first. With `include_ended`, it also returns
    /// those that have ended.
    pub async fn conditions(&mut self, prefix: &str, include_ended: bool) -> Result<Vec<Condition>> {
        // The third column lists the webhooks for which the start of an open condition was queued. A condition can be
        // raised several times while it is open, so every start since its last end counts. ?3 skips this for format 1,
        // which has no index on the key.
        let query = sqlx::query_as(concat!(
            with_conditions!(),
            "SELECT body,
                    (SELECT hash FROM commits WHERE seq = commit_seq),
                    iif(is_open AND ?3, (
                        SELECT json_group_array(DISTINCT webhook)
                        FROM events start
                        CROSS JOIN deliveries ON event_seq = start.seq
                        WHERE start.body ->> '$.data.condition' = key
                          AND start.seq > (
                              SELECT coalesce(max(seq), 0) FROM events
                              WHERE body ->> '$.data.condition' = key AND type <> conditions.type
                          )
                    ), '[]')
             FROM conditions
             WHERE is_open OR ?2
             ORDER BY seq"
        ));
        let query = query.bind(prefix).bind(include_ended).bind(self.is_sealed());
        let rows: Vec<(String, Option<Vec<u8>>, String)> = query.fetch_all(&mut *self.db).await?;

        let mut conditions = Vec::new();
        for (body, commit_hash, webhooks) in rows {
            let mut event: Event = from_json(&body)?;
            event.chain_head = commit_hash.map(hex::encode);
            conditions.push(Condition { event, notified_webhooks: from_json(&webhooks)? });
        }
        Ok(conditions)
    }

    /// Returns every start and end, up to a time, of the conditions whose keys start with `prefix`, oldest first.
    pub async fn condition_events(&mut self, prefix: &str, until: Option<Time>) -> Result<Vec<Event>> {
        // The `+` keeps SQLite from scanning the whole log to avoid a sort.
        let query = sqlx::query(
            "SELECT body, hash
             FROM events e
             CROSS JOIN commits c ON c.seq = commit_seq
             WHERE body ->> '$.data.condition' >= ?1
               AND body ->> '$.data.condition' < ?1 || char(1114111)
               AND at_ms <= ?2
             ORDER BY +e.seq",
        );
        let until_ms = until.map_or(i64::MAX, |at| at.timestamp_millis());
        let rows = query.bind(prefix).bind(until_ms).fetch_all(&mut *self.db).await?;
        rows.iter().map(event_from_row).collect()
    }

    /// Deletes the records of deliveries that finished before a time.
    ///
    /// Those of a condition are kept until its end has been delivered, because they say which webhooks must get the end,
    /// and under which labels or keys. So are those of the violations that were raised in the same commits, because
    /// their number decides whether PagerDuty got one page for them all.
    pub(super) async fn prune_deliveries(&mut self, before: Time) -> Result<()> {
        let delete = sqlx::query(concat!(
            with_conditions!(),
            ", undelivered AS (
                 SELECT body ->> '$.data.condition' AS key
                 FROM deliveries INDEXED BY deliveries_undelivered
                 CROSS JOIN events e ON e.seq = event_seq
                 WHERE state <> 'delivered' AND state <> 'discarded'
             ), unfinished AS MATERIALIZED (
                 SELECT start.seq, start.commit_seq
                 FROM conditions
                 CROSS JOIN events start ON start.body ->> '$.data.condition' = key
                 WHERE is_open OR key IN undelivered
             )
             DELETE FROM deliveries
             WHERE state IN ('delivered', 'discarded')
               AND last_attempt_ms < ?2
               AND event_seq NOT IN (
                   SELECT seq FROM unfinished
                   UNION ALL
                   SELECT seq FROM events INDEXED BY events_by_commit
                   WHERE commit_seq IN (SELECT commit_seq FROM unfinished) AND type = 'policy.violated'
               )"
        ));
        let prefix_of_all_keys = "";
        delete.bind(prefix_of_all_keys).bind(before.timestamp_millis()).execute(&mut *self.db).await?;
        Ok(())
    }
}
