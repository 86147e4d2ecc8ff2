//! Reads what one webhook was sent about conditions, from the event log and the delivery records.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use sqlx::Row;

use super::events::event_from_row;
use super::{Conn, DeliveryState, Result, to_json};
use crate::model::{CommitSeq, Event, EventId, Severity};

/// One period in which a condition was open, as one webhook sees it.
#[derive(Debug, Default)]
pub struct Episode {
    /// The starts that were queued for the webhook, oldest first. A condition is raised again if it spreads or worsens.
    pub starts: Vec<Start>,
    /// This is `None` while the condition is open.
    pub end: Option<End>,
}

#[derive(Debug)]
pub struct Start {
    pub event_seq: i64,
    pub commit: CommitSeq,
    pub severity: Severity,
    /// This gives the order in which the starts were first queued. A replay does not change it.
    pub delivery_seq: i64,
    pub state: DeliveryState,
}

#[derive(Debug)]
pub struct End {
    pub event_seq: i64,
    /// Whether it waits in the webhook's queue.
    pub is_pending: bool,
}

/// The episodes of some conditions, by the condition's key and oldest first.
#[derive(Debug, Default)]
pub struct Episodes(BTreeMap<String, Vec<Episode>>);

impl Episodes {
    /// Returns the episode that an event of a condition starts, raises again or ends.
    pub fn containing(&self, condition: &str, event_seq: i64) -> Option<&Episode> {
        let episodes = self.0.get(condition)?;
        episodes.iter().find(|episode| episode.end.as_ref().is_none_or(|end| event_seq <= end.event_seq))
    }

    pub fn open(&self) -> impl Iterator<Item = &Episode> {
        self.0.values().flatten().filter(|episode| episode.end.is_none())
    }
}

/// A `policy.violated` event, without its body.
pub struct RaisedViolation {
    pub id: EventId,
    pub event_seq: i64,
    pub condition: String,
    pub severity: Severity,
}

impl Conn {
    /// Returns every episode of each of the conditions.
    pub async fn episodes(&mut self, webhook: &str, conditions: &BTreeSet<&str>) -> Result<Episodes> {
        // The `+` removes the affinity of `value`, which would keep SQLite from using `events_by_condition`.
        let query = sqlx::query(
            "SELECT wanted.value, e.seq, e.type IN ('policy.violated', 'audit.failing', 'webhook.failing'),
                    e.commit_seq, e.severity, d.seq, d.state
             FROM json_each(?) wanted
             CROSS JOIN events e INDEXED BY events_by_condition ON e.body ->> '$.data.condition' = +wanted.value
             LEFT JOIN deliveries d ON d.event_seq = e.seq AND d.webhook = ?
             WHERE e.body ->> '$.data.condition' IS NOT NULL
             ORDER BY +e.seq",
        );
        let rows = query.bind(to_json(conditions)?).bind(webhook).fetch_all(&mut *self.db).await?;

        let mut episodes_by_condition: BTreeMap<String, Vec<Episode>> = BTreeMap::new();
        for row in rows {
            let episodes = episodes_by_condition.entry(row.try_get(0)?).or_default();
            let mut episode = episodes.pop_if(|latest| latest.end.is_none()).unwrap_or_default();

            let event_seq = row.try_get(1)?;
            let is_start: bool = row.try_get(2)?;
            let state: Option<DeliveryState> = row.try_get::<Option<&str>, _>(6)?.map(str::parse).transpose()?;
            if !is_start {
                episode.end = Some(End { event_seq, is_pending: state == Some(DeliveryState::Pending) });
            } else if let Some(state) = state {
                episode.starts.push(Start {
                    event_seq,
                    commit: CommitSeq(row.try_get(3)?),
                    severity: row.try_get::<&str, _>(4)?.parse()?,
                    delivery_seq: row.try_get(5)?,
                    state,
                });
            }
            episodes.push(episode);
        }
        Ok(Episodes(episodes_by_condition))
    }

    /// Returns the violations that one commit raised, in order, whichever webhooks they went to.
    pub async fn violations_raised_by(&mut self, commit: CommitSeq) -> Result<Vec<RaisedViolation>> {
        let query = sqlx::query(
            "SELECT body ->> '$.id', seq, body ->> '$.data.condition', severity
             FROM events INDEXED BY events_by_commit
             WHERE commit_seq = ? AND type = 'policy.violated'
             ORDER BY seq",
        );
        let mut violations = Vec::new();
        for row in query.bind(commit.0).fetch_all(&mut *self.db).await? {
            violations.push(RaisedViolation {
                id: EventId(row.try_get(0)?),
                event_seq: row.try_get(1)?,
                condition: row.try_get(2)?,
                severity: row.try_get::<&str, _>(3)?.parse()?,
            });
        }
        Ok(violations)
    }

    /// Returns the events that have these sequence numbers.
    pub async fn events_by_seq(&mut self, seqs: &[i64]) -> Result<HashMap<i64, Event>> {
        let query = sqlx::query(
            "SELECT e.body, c.hash, e.seq
             FROM events e
             CROSS JOIN commits c ON c.seq = e.commit_seq
             WHERE e.seq IN (SELECT value FROM json_each(?))",
        );
        let rows = query.bind(to_json(seqs)?).fetch_all(&mut *self.db).await?;
        rows.iter().map(|row| Ok((row.try_get(2)?, event_from_row(row)?))).collect()
    }
}
