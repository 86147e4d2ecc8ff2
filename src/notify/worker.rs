//! The one retry loop, which every format shares.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::format::{self, Message};
use super::health;
use super::retry::{self, Next, Tries};
use super::send::{Failure, Sender};
use crate::config::{Endpoint, Format};
use crate::model;
use crate::net;
use crate::store::{Attempt, DeliveryState, Queue, Queued, Result, Store};

/// How soon a worker sees what another process queued with `deliveries retry`.
const LOOK_AGAIN: Duration = Duration::from_secs(2);
/// Successes are recorded together, since each commit waits for the disk. A crash sends at most these again.
const RECORD_EVERY: Duration = Duration::from_millis(200);
/// How often open conditions are sent to Alertmanager again.
const RENEW_EVERY: Duration = Duration::from_secs(60);
const GRACE_AT_STOP: Duration = Duration::from_secs(2);

enum SendResult {
    Done,
    Paused(Duration),
    /// As `Paused`, and this one alert may be the cause.
    Suspect(Duration),
}

pub struct Worker {
    store: Store,
    sender: Sender,
    all: Arc<[Endpoint]>,
    queued: watch::Sender<()>,
    stop: CancellationToken,
    /// Delivered and not yet recorded. Kept through a failing disk, which would otherwise resend them without end.
    delivered: Vec<i64>,
    last_logged: Option<String>,
    /// Whether the last message that was dealt with was set aside.
    refusing: bool,
    set_aside: usize,
    /// None until its settings have been held against the last ones.
    next_chores: Option<Instant>,
}

impl Worker {
    pub fn new(
        store: Store,
        endpoint: &Endpoint,
        all: Arc<[Endpoint]>,
        queued: watch::Sender<()>,
        stop: CancellationToken,
    ) -> Self {
        Self {
            store,
            sender: Sender::new(endpoint),
            all,
            queued,
            stop,
            delivered: Vec::new(),
            last_logged: None,
            refusing: false,
            set_aside: 0,
            next_chores: None,
        }
    }

    pub async fn run(mut self) {
        let mut queued = self.queued.subscribe();
        while !self.stop.is_cancelled() {
            let pause = self.drain_or_log().await;
            tokio::select! {
                () = self.stop.cancelled() => {}
                () = sleep(pause.map_or(LOOK_AGAIN, net::jitter)) => {}
                _ = queued.changed(), if pause.is_none() => {}
            }
        }
    }

    /// True if everything was delivered.
    pub async fn run_once(&mut self) -> bool {
        self.drain_or_log().await.is_none() && self.set_aside == 0
    }

    /// None once the queue is empty, or else how long to leave it.
    async fn drain_or_log(&mut self) -> Option<Duration> {
        let drained = self.drain().await;
        match self.record_delivered().await.and(drained) {
            Ok(pause) => pause,
            Err(error) => {
                self.log(&error.to_string());
                Some(LOOK_AGAIN)
            }
        }
    }

    /// What is due now, and whether it is a digest.
    async fn due(&self) -> Result<(Vec<Queued>, bool)> {
        let (Endpoint { name, digest, format, .. }, mut conn) = (&self.sender.endpoint, self.store.read().await?);
        let queue = conn.queued(name, digest.is_some(), format::batch_size(*format)).await?;
        let Some(digest) = digest.as_ref().filter(|_| queue.is_empty()) else { return Ok((queue, false)) };
        let mut waiting = Queue { webhook: name.clone(), ..Queue::default() };
        conn.set_digest_apart(&mut waiting, |queued| digest.due(queued), model::now()).await?;
        Ok((
            if waiting.oldest.is_some() { conn.queued(name, false, format::batch_size(*format)).await? } else { queue },
            true,
        ))
    }

    /// With nothing due: keeps Alertmanager's conditions open, and ends a failure that has stopped coming back.
    async fn chores(&mut self) -> Result<()> {
        if self.next_chores.is_some_and(|at| Instant::now() < at) {
            return Ok(());
        }
        self.next_chores = Some(Instant::now() + RENEW_EVERY);
        let (name, renews) = (self.sender.endpoint.name.clone(), self.sender.endpoint.format == Format::Alertmanager);
        let own = health::condition(&name);
        let open = self.store.read().await?.conditions(if renews { "" } else { &own }, false).await?;
        if !self.refusing && open.iter().any(|condition| condition.key() == own && condition.flaps(model::now())) {
            self.record(&[], Attempt { state: DeliveryState::Delivered, error: None, refused: false }, Some(None))
                .await?;
        }
        let ours: Vec<_> = open.iter().filter(|it| renews && it.told.contains(&name)).map(|it| &it.event).collect();
        for events in ours.chunks(200) {
            let body = format::body(&self.sender.endpoint, events).unwrap_or_default();
            if let Some(Err(failure)) = self.stop.run_until_cancelled(self.sender.send(&events[0].id, body)).await {
                self.log(&format!("its open conditions could not be sent again: {failure}"));
                break;
            }
        }
        Ok(())
    }

    async fn drain(&mut self) -> Result<Option<Duration>> {
        if self.next_chores.is_none() {
            let endpoint = &self.sender.endpoint;
            self.store.retry_set_aside(&endpoint.name, Some(endpoint.fingerprint())).await?;
            self.next_chores = Some(Instant::now());
        }
        loop {
            self.record_delivered().await?;
            // Waiting first lets what arrives in the meantime join this message.
            if self.stop.run_until_cancelled(self.sender.ready()).await.is_none() {
                return Ok(Some(Duration::ZERO));
            }
            let (queue, is_digest) = self.due().await?;
            if queue.is_empty() {
                return self.chores().await.map(|()| None);
            }
            let events: Vec<_> = queue.iter().map(|queued| &queued.event).collect();
            let mut messages = format::compose(&self.sender.endpoint, &events, model::now(), is_digest).into_iter();
            let mut recorded = Instant::now();
            while let Some(message) = messages.next() {
                match self.deliver(&message, &queue, false).await? {
                    SendResult::Done => {}
                    SendResult::Paused(pause) => return Ok(Some(pause)),
                    SendResult::Suspect(pause) => {
                        let Some(next) = messages.next() else { return Ok(Some(pause)) };
                        if !matches!(self.deliver(&next, &queue, false).await?, SendResult::Done) || self.refusing {
                            return Ok(Some(pause));
                        }
                        self.deliver(&message, &queue, true).await?;
                    }
                }
                if recorded.elapsed() > RECORD_EVERY {
                    self.record_delivered().await?;
                    recorded = Instant::now();
                }
            }
        }
    }

    /// With `last_chance`, any failure sets the message aside.
    async fn deliver(&mut self, message: &Message, queue: &[Queued], last_chance: bool) -> Result<SendResult> {
        let covered: Vec<&Queued> = message.covers.iter().filter_map(|index| queue.get(*index)).collect();
        let (Some(first), seqs) = (covered.first(), covered.iter().map(|queued| queued.seq).collect::<Vec<_>>()) else {
            return Ok(SendResult::Done);
        };
        let attempts = covered.iter().map(|queued| queued.attempts).max().unwrap_or(0);
        let mut tries = Tries { attempts, refusals: first.refusals, in_a_row: 0 };
        while !self.stop.is_cancelled() {
            let sent = match message
                .body(&self.sender.endpoint, &Vec::from_iter(covered.iter().map(|queued| &queued.event)))
            {
                Err(problem) => Err(Failure::AlertRefused(problem)),
                Ok(body) => tokio::select! {
                    sent = self.sender.send(&first.event.id, body) => sent,
                    () = async { self.stop.cancelled().await; sleep(GRACE_AT_STOP).await } => break,
                },
            };
            let Err(failure) = sent else {
                self.delivered.extend(seqs);
                self.refusing = false;
                return Ok(SendResult::Done);
            };
            let refused = matches!(failure, Failure::AlertRefused(_));
            tries = Tries {
                attempts: tries.attempts.saturating_add(1),
                refusals: tries.refusals + u32::from(refused),
                in_a_row: tries.in_a_row + 1,
            };
            let next =
                if last_chance { Next::SetAside } else { retry::next(&failure, tries, self.sender.endpoint.format) };
            let (state, problem) = match next {
                Next::SetAside => (
                    DeliveryState::SetAside,
                    format!("{failure}. The alert is set aside; `atlas-audit deliveries retry` sends it again"),
                ),
                _ => (DeliveryState::Pending, failure.to_string()),
            };
            // News about one webhook never makes another count as failing, so they can't keep each other talking.
            let at_stake = if next == Next::SetAside { &covered[..] } else { &queue.iter().collect::<Vec<_>>() };
            let alarming = retry::is_alarming(&failure, tries, next)
                && at_stake.iter().any(|q| !q.event.kind().is_about_webhooks());
            self.record_delivered().await?;
            self.log(&problem);
            self.record(
                &seqs,
                Attempt { state, error: Some(&failure.to_string()), refused },
                alarming.then_some(Some(&problem)),
            )
            .await?;
            match next {
                // A receiver that refuses everything would otherwise cost seconds for each alert.
                Next::Repeat(_) if refused && self.refusing => {}
                Next::Repeat(wait) => drop(self.stop.run_until_cancelled(sleep(net::jitter(wait))).await),
                Next::Pause(pause) if retry::suspects_the_alert(&failure, tries) => {
                    return Ok(SendResult::Suspect(pause));
                }
                Next::Pause(pause) => return Ok(SendResult::Paused(pause)),
                Next::SetAside => {
                    (self.refusing, self.set_aside) = (true, self.set_aside + 1);
                    return Ok(SendResult::Done);
                }
            }
        }
        Ok(SendResult::Paused(Duration::ZERO))
    }

    async fn record_delivered(&mut self) -> Result<()> {
        if !self.delivered.is_empty() {
            self.record(
                &self.delivered,
                Attempt { state: DeliveryState::Delivered, error: None, refused: false },
                Some(None),
            )
            .await?;
            self.delivered.clear();
            if self.last_logged.take().is_some() {
                tracing::info!("webhook {} takes alerts again", self.sender.endpoint.name);
            }
        }
        Ok(())
    }

    /// `health` is what the attempt shows of the webhook, if anything: a problem, or that there is none.
    async fn record(&self, deliveries: &[i64], attempt: Attempt<'_>, health: Option<Option<&str>>) -> Result<()> {
        let mut commit = self.store.begin(model::now).await?;
        commit.note_attempt(deliveries, attempt).await?;
        let raised = match health {
            Some(problem) => health::report(&mut commit, &self.sender.endpoint.name, problem, &self.all).await?,
            None => false,
        };
        commit.finish(None).await?;
        if raised {
            self.queued.send_replace(());
        }
        Ok(())
    }

    /// Logs a problem once, however often it repeats.
    fn log(&mut self, problem: &str) {
        if self.last_logged.as_deref() != Some(problem) {
            tracing::warn!("cannot deliver to webhook {}: {problem}", self.sender.endpoint.name);
            self.last_logged = Some(problem.to_owned());
        }
    }
}
