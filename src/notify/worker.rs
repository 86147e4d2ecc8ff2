//! Works through the queue of one webhook. Every format shares this loop and its retries.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::chat::BatchKind;
use super::compose::{self, Message};
use super::format;
use super::health::{self, Health};
use super::order;
use super::retry::{self, AttemptCounts, RetryAction};
use super::send::{Failure, Sender};
use crate::config::{Endpoint, Format};
use crate::model::{self, Condition, Event};
use crate::net;
use crate::store::{AttemptRecord, DeliveryState, Queue, QueueFilter, QueuedAlert, Result, Store};

/// How often an idle worker reads its queue. It gets no signal when another process, such as `deliveries retry`, queues
/// an alert.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// Successes are recorded together at this interval, because each commit waits for the disk. After a crash, only the
/// alerts that were not yet recorded are sent again.
const RECORD_INTERVAL: Duration = Duration::from_millis(200);
/// How often an idle worker does its maintenance, which includes sending open conditions to Alertmanager again.
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(60);
/// This many of the alerts that wait for a digest are searched for ones that must precede an urgent alert.
const MAX_WAITING_ALERTS_SEARCHED: u32 = 20_000;
const MAX_CONDITIONS_PER_RENEWAL: usize = 200;
/// How long a request in flight may still take once the worker has been asked to stop.
const STOP_GRACE_PERIOD: Duration = Duration::from_secs(2);

/// How far the worker got with its queue, or with one batch of it.
#[derive(Clone, Copy, PartialEq)]
enum Progress {
    /// Every alert that was due has been delivered or set aside.
    Finished,
    /// Alerts remain, and the queue must be left alone for this long.
    Paused(Duration),
}

/// How the attempts to deliver one message ended.
#[derive(Clone, Copy, PartialEq)]
enum MessageOutcome {
    /// The message was delivered or set aside.
    Done,
    Paused(Duration),
    /// The queue should pause, but this message itself may be what makes the receiver fail.
    Suspect(Duration),
}

/// What to do with a message if an attempt fails.
#[derive(Clone, Copy)]
enum OnFailure {
    FollowRetryPolicy,
    SetAside,
}

/// The alerts that were read from the queue together.
struct Batch {
    alerts: Vec<QueuedAlert>,
    kind: BatchKind,
}

/// A failed attempt, and what is to be done about it.
struct FailedAttempt {
    failure: Failure,
    counts: AttemptCounts,
    action: RetryAction,
}

pub struct Worker {
    store: Store,
    sender: Sender,
    /// Every configured webhook, since events about this one are routed to them.
    all_endpoints: Arc<[Endpoint]>,
    /// Wakes the idle workers when alerts have been queued.
    alerts_queued: watch::Sender<()>,
    stop: CancellationToken,
    /// The deliveries that succeeded and are not yet recorded. They are kept while the disk fails, because their alerts
    /// would otherwise be sent again without end.
    unrecorded_deliveries: Vec<i64>,
    last_logged_problem: Option<String>,
    /// Whether the last message that left the queue was set aside rather than delivered.
    last_was_set_aside: bool,
    has_set_any_aside: bool,
    /// Whether the webhook's settings have been compared with the stored fingerprint.
    has_checked_settings: bool,
    /// This is `None` before the first maintenance.
    next_maintenance: Option<Instant>,
}

impl Worker {
    pub fn new(
        store: Store,
        endpoint: &Endpoint,
        all_endpoints: Arc<[Endpoint]>,
        alerts_queued: watch::Sender<()>,
        stop: CancellationToken,
    ) -> Self {
        Self {
            store,
            sender: Sender::new(endpoint),
            all_endpoints,
            alerts_queued,
            stop,
            unrecorded_deliveries: Vec::new(),
            last_logged_problem: None,
            last_was_set_aside: false,
            has_set_any_aside: false,
            has_checked_settings: false,
            next_maintenance: None,
        }
    }

    fn endpoint(&self) -> &Endpoint {
        &self.sender.endpoint
    }

    /// Delivers alerts until the worker is stopped.
    pub async fn run(mut self) {
        let mut new_alerts = self.alerts_queued.subscribe();
        while !self.stop.is_cancelled() {
            let progress = self.drain_and_record().await;
            let wait = match progress {
                Progress::Finished => POLL_INTERVAL,
                Progress::Paused(pause) => net::jitter(pause),
            };

            // New alerts wake an idle worker, but do not cut a pause short.
            tokio::select! {
                () = self.stop.cancelled() => {}
                () = sleep(wait) => {}
                _ = new_alerts.changed(), if progress == Progress::Finished => {}
            }
        }
    }

    /// Works on the queue until it is empty or must pause. Returns whether everything was delivered.
    pub async fn run_once(&mut self) -> bool {
        let progress = self.drain_and_record().await;
        progress == Progress::Finished && !self.has_set_any_aside
    }

    /// Drains the queue, and records the successes however that ended. A database error is logged and pauses the queue.
    async fn drain_and_record(&mut self) -> Progress {
        let drain_result = self.drain().await;
        let record_result = self.record_successes().await;
        match (record_result, drain_result) {
            (Ok(()), Ok(progress)) => progress,
            (Err(error), _) | (Ok(()), Err(error)) => {
                self.log_problem(&error.to_string());
                Progress::Paused(POLL_INTERVAL)
            }
        }
    }

    async fn drain(&mut self) -> Result<Progress> {
        if !self.has_checked_settings {
            // Changed settings may have fixed what made the receiver refuse the alerts that were set aside.
            let endpoint = self.endpoint();
            self.store.retry_set_aside(&endpoint.name, Some(endpoint.fingerprint())).await?;
            self.has_checked_settings = true;
        }

        loop {
            self.record_successes().await?;

            // Waiting before the queue is read lets alerts that arrive in the meantime join the next message.
            let was_stopped = self.stop.run_until_cancelled(self.sender.wait_for_rate_limit()).await.is_none();
            if was_stopped {
                return Ok(Progress::Paused(Duration::ZERO));
            }

            let Some(batch) = self.next_batch().await? else {
                self.maintain().await?;
                return Ok(Progress::Finished);
            };
            if let Progress::Paused(pause) = self.deliver_batch(&batch).await? {
                return Ok(Progress::Paused(pause));
            }
        }
    }

    /// Reads the alerts that are due, if there are any. For a webhook with a digest these are the urgent alerts, or
    /// else all the others once their digest is due.
    async fn next_batch(&self) -> Result<Option<Batch>> {
        let Endpoint { name, digest, format, .. } = self.endpoint();
        let limit = format::batch_size(*format);
        let mut conn = self.store.read().await?;

        let filter = if digest.is_some() { QueueFilter::Urgent } else { QueueFilter::All };
        let mut alerts = conn.queued_alerts(name, filter, limit).await?;
        if !alerts.is_empty() {
            if digest.is_some() {
                let queue = conn.queued_alerts(name, QueueFilter::All, MAX_WAITING_ALERTS_SEARCHED).await?;
                alerts = with_predecessors(alerts, queue);
            }
            return Ok(Some(Batch { alerts, kind: BatchKind::Immediate }));
        }

        let Some(digest) = digest else { return Ok(None) };
        let mut queue = Queue { webhook: name.clone(), ..Queue::default() };
        conn.account_for_digest(&mut queue, |queued_at| digest.due(queued_at), model::now()).await?;
        let is_anything_due = queue.oldest.is_some();
        if !is_anything_due {
            return Ok(None);
        }

        let alerts = conn.queued_alerts(name, QueueFilter::All, limit).await?;
        if alerts.is_empty() {
            return Ok(None);
        }
        Ok(Some(Batch { alerts, kind: BatchKind::Digest }))
    }

    /// Returns the messages to send for a batch. Alerts that need no request leave the queue at once, and show nothing
    /// about the webhook's health.
    async fn compose(&self, batch: &Batch) -> Result<Vec<Message>> {
        let mut conn = self.store.read().await?;
        let mut messages = compose::compose(&mut conn, self.endpoint(), &batch.alerts, batch.kind).await?;
        drop(conn);

        let mut redundant_deliveries = Vec::new();
        for message in messages.extract_if(.., |message| message.is_redundant()) {
            redundant_deliveries.extend(message.event_indexes.iter().map(|index| batch.alerts[*index].seq));
        }
        if !redundant_deliveries.is_empty() {
            self.record_attempt(&redundant_deliveries, AttemptRecord::DELIVERED, None).await?;
        }
        Ok(messages)
    }

    async fn deliver_batch(&mut self, batch: &Batch) -> Result<Progress> {
        let mut messages = self.compose(batch).await?.into_iter();

        let mut last_recorded = Instant::now();
        while let Some(message) = messages.next() {
            match self.deliver_message(&message, batch, OnFailure::FollowRetryPolicy).await? {
                MessageOutcome::Done => {}
                MessageOutcome::Paused(pause) => return Ok(Progress::Paused(pause)),
                MessageOutcome::Suspect(pause) => {
                    // If the receiver accepts the next message, the fault is in this one. It then gets one last
                    // attempt, so that it cannot block the queue.
                    let Some(next_message) = messages.next() else { return Ok(Progress::Paused(pause)) };
                    let outcome = self.deliver_message(&next_message, batch, OnFailure::FollowRetryPolicy).await?;
                    let next_was_delivered = outcome == MessageOutcome::Done && !self.last_was_set_aside;
                    if !next_was_delivered {
                        return Ok(Progress::Paused(pause));
                    }
                    self.deliver_message(&message, batch, OnFailure::SetAside).await?;

                    // If it was delivered after all, a start may have arrived after its own end.
                    if self.endpoint().route.tracks_conditions && !self.last_was_set_aside {
                        self.deliver_message(&next_message, batch, OnFailure::FollowRetryPolicy).await?;
                    }
                }
            }

            if last_recorded.elapsed() > RECORD_INTERVAL {
                self.record_successes().await?;
                last_recorded = Instant::now();
            }
        }
        Ok(Progress::Finished)
    }

    /// Sends a message until it is delivered or set aside, the queue must pause, or the worker is stopped.
    async fn deliver_message(
        &mut self,
        message: &Message,
        batch: &Batch,
        on_failure: OnFailure,
    ) -> Result<MessageOutcome> {
        let alerts: Vec<&QueuedAlert> =
            message.event_indexes.iter().filter_map(|index| batch.alerts.get(*index)).collect();
        let Some(first_alert) = alerts.first() else { return Ok(MessageOutcome::Done) };
        let mut counts = AttemptCounts {
            total: alerts.iter().map(|alert| alert.attempts).max().unwrap_or(0),
            refusals: first_alert.refusals,
            since_pause: 0,
        };

        while !self.stop.is_cancelled() {
            let Some(result) = self.send_once(message, &alerts).await else { break };
            let Err(failure) = result else {
                self.unrecorded_deliveries.extend(alerts.iter().map(|alert| alert.seq));
                self.last_was_set_aside = false;
                return Ok(MessageOutcome::Done);
            };

            counts.add_failure(&failure);
            let action = match on_failure {
                OnFailure::FollowRetryPolicy => retry::next_action(&failure, counts, self.endpoint().format),
                OnFailure::SetAside => RetryAction::SetAside,
            };
            let attempt = FailedAttempt { failure, counts, action };
            self.record_failure(&attempt, &alerts, batch).await?;

            match action {
                RetryAction::Repeat(wait) => self.wait_to_repeat(&attempt.failure, wait).await,
                RetryAction::Pause(pause) if retry::suspects_the_alert(&attempt.failure, counts) => {
                    return Ok(MessageOutcome::Suspect(pause));
                }
                RetryAction::Pause(pause) => return Ok(MessageOutcome::Paused(pause)),
                RetryAction::SetAside => {
                    self.last_was_set_aside = true;
                    self.has_set_any_aside = true;
                    return Ok(MessageOutcome::Done);
                }
            }
        }
        Ok(MessageOutcome::Paused(Duration::ZERO))
    }

    /// Makes one attempt to send a message, under the id of the first of its `alerts`, which must not be empty. Returns
    /// `None` if the worker was stopped and the request did not end within the grace period.
    async fn send_once(
        &mut self,
        message: &Message,
        alerts: &[&QueuedAlert],
    ) -> Option<std::result::Result<(), Failure>> {
        let events: Vec<&Event> = alerts.iter().map(|alert| &alert.event).collect();
        let bodies = match message.bodies(self.endpoint(), &events) {
            Ok(bodies) => bodies,
            Err(problem) => return Some(Err(Failure::AlertRefused(problem))),
        };

        let requests = async {
            for body in bodies {
                self.sender.send(&events[0].id, body).await?;
            }
            Ok(())
        };
        let end_of_grace_period = async {
            self.stop.cancelled().await;
            sleep(STOP_GRACE_PERIOD).await;
        };
        tokio::select! {
            result = requests => Some(result),
            () = end_of_grace_period => None,
        }
    }

    async fn wait_to_repeat(&self, failure: &Failure, wait: Duration) {
        // A receiver that refuses everything would otherwise cost seconds for each alert.
        if failure.is_alert_refused() && self.last_was_set_aside {
            return;
        }
        self.stop.run_until_cancelled(sleep(net::jitter(wait))).await;
    }

    /// Does the periodic work for which no alert is due. It ends the webhook's own failure if that has stopped coming
    /// back, and keeps conditions open in Alertmanager.
    async fn maintain(&mut self) -> Result<()> {
        if self.next_maintenance.is_some_and(|due| Instant::now() < due) {
            return Ok(());
        }
        self.next_maintenance = Some(Instant::now() + MAINTENANCE_INTERVAL);

        // Alertmanager needs every open condition, and the other formats only the webhook's own.
        let is_alertmanager = self.endpoint().format == Format::Alertmanager;
        let own_key = health::condition_key(&self.endpoint().name);
        let prefix = if is_alertmanager { "" } else { &own_key };
        let include_ended = false;
        let open_conditions = self.store.read().await?.conditions(prefix, include_ended).await?;

        // A flapping failure outlasts the delivery that succeeded, and no further delivery may come to end it.
        let is_flapping =
            open_conditions.iter().any(|condition| condition.key() == own_key && condition.flaps(model::now()));
        if is_flapping && !self.last_was_set_aside {
            self.record_attempt(&[], AttemptRecord::DELIVERED, Some(Health::Working)).await?;
        }

        if is_alertmanager {
            self.renew_conditions(&open_conditions).await?;
        }
        Ok(())
    }

    /// Sends again the open conditions whose start this webhook got. Alertmanager ends an alert that is not renewed.
    async fn renew_conditions(&mut self, open_conditions: &[Condition]) -> Result<()> {
        let mut conn = self.store.read().await?;
        let starts = compose::starts_to_renew(&mut conn, &self.endpoint().name, open_conditions).await?;
        drop(conn);

        let start_events: Vec<&Event> = starts.iter().collect();
        for events in start_events.chunks(MAX_CONDITIONS_PER_RENEWAL) {
            let body = format::body(self.endpoint(), events).unwrap_or_default();
            let result = self.stop.run_until_cancelled(self.sender.send(&events[0].id, body)).await;
            if let Some(Err(failure)) = result {
                self.log_problem(&format!("its open conditions could not be sent again: {failure}"));
                break;
            }
        }
        Ok(())
    }

    /// Logs and stores a failed attempt to send `alerts`, and reports the webhook as failing if that is warranted.
    async fn record_failure(&mut self, attempt: &FailedAttempt, alerts: &[&QueuedAlert], batch: &Batch) -> Result<()> {
        let FailedAttempt { failure, counts, action } = attempt;
        let is_set_aside = *action == RetryAction::SetAside;

        let error = failure.to_string();
        let problem = if is_set_aside {
            format!("{error}. The alert is set aside; `atlas-audit deliveries retry` sends it again")
        } else {
            error.clone()
        };

        // An alert about one webhook never makes another count as failing, or two webhooks could raise alerts about
        // each other without end. Setting aside affects only this message, while a wait holds up the whole batch.
        let affects_audit_alerts = if is_set_aside {
            alerts.iter().any(|alert| !is_about_webhooks(alert))
        } else {
            batch.alerts.iter().any(|alert| !is_about_webhooks(alert))
        };
        let is_failing = affects_audit_alerts && retry::is_alarming(failure, *counts, *action);
        let health = if is_failing { Some(Health::Failing { problem: &problem }) } else { None };

        // Earlier successes are recorded first, or they would later count as a recovery from this failure.
        self.record_successes().await?;
        self.log_problem(&problem);

        let delivery_seqs: Vec<i64> = alerts.iter().map(|alert| alert.seq).collect();
        let record = AttemptRecord {
            state: if is_set_aside { DeliveryState::SetAside } else { DeliveryState::Pending },
            error: Some(&error),
            is_refusal: failure.is_alert_refused(),
        };
        self.record_attempt(&delivery_seqs, record, health).await
    }

    async fn record_successes(&mut self) -> Result<()> {
        if self.unrecorded_deliveries.is_empty() {
            return Ok(());
        }
        self.record_attempt(&self.unrecorded_deliveries, AttemptRecord::DELIVERED, Some(Health::Working)).await?;
        self.unrecorded_deliveries.clear();

        if self.last_logged_problem.take().is_some() {
            tracing::info!("webhook {} takes alerts again", self.endpoint().name);
        }
        Ok(())
    }

    /// Commits an attempt, together with any event about the webhook that follows from it. `health` is `None` if the
    /// attempt shows neither that the webhook works nor that it is failing.
    async fn record_attempt(
        &self,
        delivery_seqs: &[i64],
        record: AttemptRecord<'_>,
        health: Option<Health<'_>>,
    ) -> Result<()> {
        let mut commit = self.store.begin(model::now).await?;
        commit.record_attempt(delivery_seqs, record).await?;
        let has_raised_event = match health {
            Some(health) => health::report(&mut commit, &self.endpoint().name, health, &self.all_endpoints).await?,
            None => false,
        };
        commit.finish(None).await?;

        if has_raised_event {
            self.alerts_queued.send_replace(());
        }
        Ok(())
    }

    /// Logs a problem once, however often it repeats.
    fn log_problem(&mut self, problem: &str) {
        if self.last_logged_problem.as_deref() != Some(problem) {
            tracing::warn!("cannot deliver to webhook {}: {problem}", self.endpoint().name);
            self.last_logged_problem = Some(problem.to_owned());
        }
    }
}

/// Adds to the urgent alerts those of the queue that are earlier and about the same subjects.
fn with_predecessors(urgent_alerts: Vec<QueuedAlert>, queue: Vec<QueuedAlert>) -> Vec<QueuedAlert> {
    let mut alerts = urgent_alerts;
    alerts.extend(queue);
    alerts.sort_by_key(|alert| alert.event_seq);
    alerts.dedup_by_key(|alert| alert.event_seq);

    let events: Vec<&Event> = alerts.iter().map(|alert| &alert.event).collect();
    order::urgent_with_predecessors(&events).into_iter().map(|index| alerts[index].clone()).collect()
}

fn is_about_webhooks(alert: &QueuedAlert) -> bool {
    alert.event.kind().is_about_webhooks()
}
