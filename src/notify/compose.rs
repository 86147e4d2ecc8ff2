//! Divides a batch of queued alerts into the messages that deliver it.
//!
//! PagerDuty and Alertmanager keep a condition open until they are sent its end, so what they are sent depends on what
//! they were sent before. That is always read from the store. A message is therefore the same after a restart, and
//! wherever the batch was cut.

use std::collections::BTreeSet;

use super::chat::{self, BatchKind};
use super::format::{self, alertmanager, pagerduty};
use super::pages::{self, PagerAction};
use crate::config::{Endpoint, Format};
use crate::model::{self, Condition, Event};
use crate::store::{Conn, QueuedAlert, Result};

/// What is sent for some alerts of a batch. They count as delivered once all of its requests have succeeded.
pub struct Message {
    /// The alerts of the batch that the message delivers, in the order in which `bodies` needs their events.
    pub event_indexes: Vec<usize>,
    content: Content,
}

/// Only a chat message is rendered when it is composed. The other bodies are built at each attempt.
enum Content {
    /// The body depends on the event alone.
    Event,
    Chat(String),
    Pager(PagerAction),
    Alertmanager {
        /// The earlier starts of the event's condition that the webhook got in the same episode.
        earlier_starts: Vec<Event>,
    },
}

impl Message {
    /// Whether the receiver already has what the alerts say, so that no request is made.
    pub fn is_redundant(&self) -> bool {
        matches!(self.content, Content::Pager(PagerAction::Nothing))
    }

    /// Returns the body of each request. `events` must be those that `event_indexes` refers to.
    pub fn bodies(&self, endpoint: &Endpoint, events: &[&Event]) -> std::result::Result<Vec<String>, String> {
        let routing_key = format::routing_key(endpoint);
        Ok(match &self.content {
            Content::Event => vec![format::body(endpoint, events)?],
            Content::Chat(body) => vec![body.clone()],
            Content::Pager(PagerAction::Nothing) => Vec::new(),
            Content::Pager(PagerAction::Trigger(key)) => Vec::from_iter(pagerduty::trigger(events, key, routing_key)),
            Content::Pager(PagerAction::Resolve(keys)) => {
                keys.iter().map(|key| pagerduty::resolve(key, routing_key)).collect()
            }
            Content::Alertmanager { earlier_starts } => events
                .iter()
                .map(|event| alertmanager::body_after(earlier_starts, event, model::now(), endpoint.lease))
                .collect(),
        })
    }
}

/// Returns messages that together deliver each of `alerts` once.
pub async fn compose(
    conn: &mut Conn,
    endpoint: &Endpoint,
    alerts: &[QueuedAlert],
    kind: BatchKind,
) -> Result<Vec<Message>> {
    let mut messages = Vec::new();
    if let Some(render) = format::chat_renderer(endpoint) {
        let events: Vec<&Event> = alerts.iter().map(|alert| &alert.event).collect();
        for rendered in chat::render_messages(&events, model::now(), kind, render) {
            messages.push(Message { event_indexes: rendered.event_indexes, content: Content::Chat(rendered.body) });
        }
    } else if endpoint.format == Format::Pagerduty {
        for (event_indexes, action) in pages::plan(conn, &endpoint.name, alerts).await? {
            messages.push(Message { event_indexes, content: Content::Pager(action) });
        }
    } else if endpoint.format == Format::Alertmanager {
        messages = for_alertmanager(conn, &endpoint.name, alerts).await?;
    } else {
        for index in 0..alerts.len() {
            messages.push(Message { event_indexes: vec![index], content: Content::Event });
        }
    }
    Ok(messages)
}

async fn for_alertmanager(conn: &mut Conn, webhook: &str, alerts: &[QueuedAlert]) -> Result<Vec<Message>> {
    let conditions = alerts.iter().filter_map(|alert| alert.event.data.condition()).collect();
    let episodes = conn.episodes(webhook, &conditions).await?;

    let mut messages = Vec::new();
    for (index, alert) in alerts.iter().enumerate() {
        let mut earlier_starts = Vec::new();
        if let Some(condition) = alert.event.data.condition()
            && let Some(episode) = episodes.containing(condition, alert.event_seq)
        {
            let start_seqs = episode.starts.iter().map(|start| start.event_seq);
            let earlier_seqs: Vec<i64> = start_seqs.filter(|seq| *seq < alert.event_seq).collect();
            if !earlier_seqs.is_empty() {
                earlier_starts = alertmanager::distinct(conn.events_by_seq(&earlier_seqs).await?.into_values());
            }
        }
        messages.push(Message { event_indexes: vec![index], content: Content::Alertmanager { earlier_starts } });
    }
    Ok(messages)
}

/// Returns, for each of the conditions that is still open, the latest start that the webhook got. A later start may
/// have had other labels, and not have passed the webhook's filters.
pub async fn starts_to_renew(conn: &mut Conn, webhook: &str, conditions: &[Condition]) -> Result<Vec<Event>> {
    let keys: BTreeSet<&str> = conditions.iter().map(Condition::key).collect();
    let episodes = conn.episodes(webhook, &keys).await?;

    let latest_starts = episodes.open().filter_map(|episode| episode.starts.last());
    let seqs: Vec<i64> = latest_starts.map(|start| start.event_seq).collect();
    let mut events = conn.events_by_seq(&seqs).await?;
    Ok(seqs.iter().filter_map(|seq| events.remove(seq)).collect())
}
