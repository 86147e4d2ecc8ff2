//! Reports the health of the audit: its last poll, what it cannot read, and what it has not delivered.

use serde::Serialize;

use super::Result;
use super::coverage::{self, UnreadGroup};
use crate::config::Config;
use crate::model::{self, Event, NoteKey, Time, text};
use crate::store::{Conn, Moment, Queue, Store};

pub struct Health {
    pub now: Time,
    pub last_poll: Option<Moment>,
    /// The last poll in which no listing failed.
    pub last_complete: Option<Moment>,
    /// Whether a complete poll is as recent as the schedule says that it should be.
    pub is_fresh: bool,
    pub unread: Vec<UnreadGroup>,
    /// Every configured webhook, then the removed ones that still have alerts.
    pub queues: Vec<(Queue, QueueState)>,
    /// The event that started each open violation.
    pub violations: Vec<Event>,
    /// Why the fast lane keeps failing. None if it works or is turned off.
    pub fast_lane: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum QueueState {
    Ok,
    /// Alerts are waiting, and the last attempt failed.
    Failing,
    /// Some alerts were set aside.
    SetAside,
    /// The webhook is no longer in the config.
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
        let mut conn = store.read().await?;
        let now = model::now();
        let head = conn.moment(None).await?.map(|moment| moment.seq).unwrap_or_default();

        let last_complete = conn.last_complete_poll().await?;
        let is_fresh = last_complete.as_ref().is_some_and(|poll| poll.is_fresh(now));
        let queues = read_queues(&mut conn, config, now).await?;
        let last_poll = conn.last_poll(head).await?;
        let unread = coverage::unread(&mut conn, head, head, false, |_| true).await?;

        let fast_lane_problem = conn.note(NoteKey::FastLane).await?.filter(|problem| !problem.is_empty());
        let fast_lane = if config.watch_interval.is_some() { fast_lane_problem } else { None };

        let open_conditions = conn.conditions("policy:", false).await?;
        let violations = open_conditions.into_iter().map(|condition| condition.event).collect();
        Ok(Self { now, last_poll, last_complete, is_fresh, unread, queues, violations, fast_lane })
    }

    pub fn blind_listings(&self) -> usize {
        self.unread.iter().filter(|unread| unread.is_blind).map(|unread| unread.listings).sum()
    }

    /// Whether everything has recently been read and delivered.
    pub fn is_healthy(&self) -> bool {
        self.last_poll.as_ref().is_some_and(|poll| poll.is_fresh(self.now))
            && self.fast_lane.is_none()
            && self.blind_listings() == 0
            && self.queues.iter().all(|(_, state)| *state == QueueState::Ok)
    }

    /// Returns the rows of `status`.
    pub fn items(&self) -> Vec<Item> {
        let mut items = vec![self.poll_item()];
        if let Some(problem) = &self.fast_lane {
            items.push(Item::new("fast_lane", "fast lane", "failing", problem.clone()));
        }
        items.extend(self.unread.iter().map(unread_item));
        for (queue, state) in &self.queues {
            items.push(self.webhook_item(queue, *state));
        }
        if !self.violations.is_empty() {
            let count = text::count(self.violations.len(), "violation");
            let detail = format!("{count} open; see `atlas-audit violations`");
            items.push(Item::new("policy", "policy", "violated", detail));
        }
        items
    }

    fn poll_item(&self) -> Item {
        let at = self.last_poll.as_ref().map(|moment| moment.at);
        let Some(Moment { at: ended, poll: Some(poll), .. }) = self.last_poll else {
            return Item { at, ..Item::new("poll", "last poll", "none", "no poll has finished yet".to_owned()) };
        };

        let state = if poll.failed > 0 {
            "incomplete"
        } else if self.is_fresh {
            "ok"
        } else {
            "stale"
        };
        let seconds = (ended - poll.started).as_seconds_f64();
        let detail =
            format!("{}; read {} listings in {seconds:.1} s, {} failed", self.ago(ended), poll.read, poll.failed);
        Item { at, ..Item::new("poll", "last poll", state, detail) }
    }

    fn webhook_item(&self, queue: &Queue, state: QueueState) -> Item {
        let mut parts = vec![format!("{} queued, {} set aside", queue.pending, queue.set_aside)];
        if let Some((due, count)) = queue.digest {
            parts.push(format!("{count} wait for the digest at {}", text::time(due)));
        }
        if let Some(oldest) = queue.oldest {
            parts.push(format!("the oldest was queued {}", self.ago(oldest)));
        }
        if state == QueueState::Removed {
            parts.push("kept until a webhook of this name is configured again".to_owned());
        }
        if let Some(error) = &queue.last_error {
            parts.push(format!("last error: {error}"));
        }

        Item {
            at: queue.oldest,
            pending: Some(queue.pending),
            set_aside: Some(queue.set_aside),
            ..Item::new("webhook", &queue.webhook, &state.to_string(), parts.join("; "))
        }
    }

    fn ago(&self, at: Time) -> String {
        format!("{} ago", text::span(self.now - at))
    }
}

impl Item {
    fn new(kind: &'static str, name: &str, state: &str, detail: String) -> Self {
        Self { kind, name: name.to_owned(), state: state.to_owned(), detail, ..Self::default() }
    }
}

fn unread_item(unread: &UnreadGroup) -> Item {
    let kind = if unread.is_blind { "blind_spot" } else { "gap" };
    let state = if unread.is_blind { "failing" } else { "not_permitted" };
    Item { at: Some(unread.from), ..Item::new(kind, &unread.what(5), state, unread.reason.clone()) }
}

/// Returns the queue of every configured webhook, and then those of removed webhooks that still have alerts.
async fn read_queues(conn: &mut Conn, config: &Config, now: Time) -> Result<Vec<(Queue, QueueState)>> {
    let mut stored_queues = conn.queues().await?;
    let mut queues = Vec::new();
    for webhook in &config.webhooks {
        let mut queue = match stored_queues.iter().position(|queue| queue.webhook == webhook.name) {
            Some(index) => stored_queues.remove(index),
            None => Queue { webhook: webhook.name.clone(), ..Queue::default() },
        };
        if let Some(digest) = &webhook.digest {
            conn.account_for_digest(&mut queue, |queued| digest.due(queued), now).await?;
        }
        let state = configured_queue_state(&queue);
        queues.push((queue, state));
    }

    queues.extend(stored_queues.into_iter().map(|queue| (queue, QueueState::Removed)));
    Ok(queues)
}

fn configured_queue_state(queue: &Queue) -> QueueState {
    if queue.pending > 0 && queue.last_error.is_some() {
        QueueState::Failing
    } else if queue.set_aside > 0 {
        QueueState::SetAside
    } else {
        QueueState::Ok
    }
}
