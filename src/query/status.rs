//! The health of the audit: its last poll, what it can't see, and what it has not delivered.

use serde::Serialize;

use super::Result;
use super::coverage::{self, Unread};
use crate::config::Config;
use crate::model::{self, Event, NoteKey, Time, text};
use crate::store::{Moment, Queue, Store};

pub struct Health {
    pub now: Time,
    pub last_poll: Option<Moment>,
    pub last_complete: Option<Moment>,
    /// Whether a complete poll is as recent as the schedule says that it should be.
    pub is_fresh: bool,
    pub unread: Vec<Unread>,
    /// Every configured webhook, then the removed ones that still have alerts.
    pub queues: Vec<(Queue, QueueState)>,
    pub violations: Vec<Event>,
    /// Why the fast lane keeps failing.
    pub fast_lane: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum QueueState {
    Ok,
    Failing,
    SetAside,
    Removed,
}

/// A row of `status`.
#[derive(Debug, Default, Serialize)]
pub struct Item {
    pub kind: &'static str,
    pub name: String,
    pub state: String,
    pub detail: String,
    /// When the poll ended, the blind spot began, or the oldest waiting alert was queued.
    pub at: Option<Time>,
    pub pending: Option<u32>,
    pub set_aside: Option<u32>,
}

impl Health {
    pub async fn read(store: &Store, config: &Config) -> Result<Self> {
        let (mut conn, now) = (store.read().await?, model::now());
        let head = conn.moment(None).await?.map(|moment| moment.seq).unwrap_or_default();
        let last_complete = conn.last_complete_poll().await?;
        let mut waiting = conn.queues().await?;
        let mut queues = Vec::new();
        for webhook in &config.webhooks {
            let own = waiting.extract_if(.., |queue| queue.webhook == webhook.name).next();
            let mut queue = own.unwrap_or(Queue { webhook: webhook.name.clone(), ..Queue::default() });
            if let Some(digest) = &webhook.digest {
                conn.set_digest_apart(&mut queue, |queued| digest.due(queued), now).await?;
            }
            let state = match () {
                () if queue.pending > 0 && queue.last_error.is_some() => QueueState::Failing,
                () if queue.set_aside > 0 => QueueState::SetAside,
                () => QueueState::Ok,
            };
            queues.push((queue, state));
        }
        queues.extend(waiting.into_iter().map(|queue| (queue, QueueState::Removed)));
        Ok(Self {
            now,
            last_poll: conn.last_poll(head).await?,
            is_fresh: last_complete.as_ref().is_some_and(|poll| poll.is_fresh(now)),
            last_complete,
            unread: coverage::unread(&mut conn, head, head, false, |_| true).await?,
            queues,
            fast_lane: conn
                .note(NoteKey::FastLane)
                .await?
                .filter(|why| !why.is_empty() && config.watch_interval.is_some()),
            violations: conn.conditions("policy:", false).await?.into_iter().map(|open| open.event).collect(),
        })
    }

    pub fn blind_listings(&self) -> usize {
        self.unread.iter().filter(|unread| unread.is_blind).map(|unread| unread.listings).sum()
    }

    /// Whether everything has lately been read and delivered.
    pub fn is_well(&self) -> bool {
        self.last_poll.as_ref().is_some_and(|poll| poll.is_fresh(self.now))
            && self.fast_lane.is_none()
            && self.blind_listings() == 0
            && self.queues.iter().all(|(_, state)| *state == QueueState::Ok)
    }

    pub fn items(&self) -> Vec<Item> {
        let ago = |at: Time| format!("{} ago", text::span(self.now - at));
        let (state, detail) = match self.last_poll.as_ref().and_then(|moment| Some((moment.at, moment.poll?))) {
            None => ("none", "no poll has finished yet".to_owned()),
            Some((at, poll)) => {
                let took = (at - poll.started).as_seconds_f64();
                let state = if poll.failed > 0 {
                    "incomplete"
                } else if self.is_fresh {
                    "ok"
                } else {
                    "stale"
                };
                (state, format!("{}; read {} listings in {took:.1} s, {} failed", ago(at), poll.read, poll.failed))
            }
        };
        let at = self.last_poll.as_ref().map(|moment| moment.at);
        let mut items =
            vec![Item { kind: "poll", name: "last poll".into(), state: state.into(), detail, at, ..Item::default() }];
        let failing = |why: &String| Item {
            kind: "fast_lane",
            name: "fast lane".into(),
            state: "failing".into(),
            detail: why.clone(),
            ..Item::default()
        };
        items.extend(self.fast_lane.iter().map(failing));
        items.extend(self.unread.iter().map(|unread| Item {
            kind: if unread.is_blind { "blind_spot" } else { "gap" },
            name: unread.what(5),
            state: if unread.is_blind { "failing" } else { "not_permitted" }.into(),
            detail: unread.reason.clone(),
            at: Some(unread.from),
            ..Item::default()
        }));
        for (queue, state) in &self.queues {
            let mut detail = format!("{} queued, {} set aside", queue.pending, queue.set_aside);
            detail.extend(
                queue.digest.map(|(due, count)| format!("; {count} wait for the digest at {}", text::time(due))),
            );
            detail.extend(queue.oldest.map(|at| format!("; the oldest was queued {}", ago(at))));
            detail.extend(
                (*state == QueueState::Removed).then_some("; kept until a webhook of this name is configured again"),
            );
            detail.extend(queue.last_error.iter().map(|error| format!("; last error: {error}")));
            let (pending, set_aside) = (Some(queue.pending), Some(queue.set_aside));
            items.push(Item {
                kind: "webhook",
                name: queue.webhook.clone(),
                state: state.to_string(),
                detail,
                at: queue.oldest,
                pending,
                set_aside,
            });
        }
        if !self.violations.is_empty() {
            let detail =
                format!("{} open; see `atlas-audit violations`", text::count(self.violations.len(), "violation"));
            items.push(Item {
                kind: "policy",
                name: "policy".into(),
                state: "violated".into(),
                detail,
                ..Item::default()
            });
        }
        items
    }
}
