//! `/metrics` and `/readyz`. Labels hold only webhook names and outcomes, never a person or a project.

use std::sync::atomic::Ordering;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use strum::IntoEnumIterator;

use super::CurrentSite;
use super::error::PageError;
use crate::model::{self, Time};
use crate::query::status::Health;
use crate::store::{Moment, Queue, Store, StoreError};
use crate::vitals::{RequestResult, Vitals};

pub async fn readiness(site: CurrentSite) -> impl IntoResponse {
    if has_fresh_poll(&site.store).await.unwrap_or(false) {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready: there is no recent complete poll\n")
    }
}

async fn has_fresh_poll(store: &Store) -> Result<bool, StoreError> {
    let poll = store.read().await?.last_complete_poll().await?;
    Ok(poll.is_some_and(|poll| poll.is_fresh(model::now())))
}

pub async fn metrics(site: CurrentSite) -> Result<impl IntoResponse, PageError> {
    let health = site.health().await?;
    let (member_count, invited_count) = site.store.read().await?.count_people(None).await?;

    let mut metrics = Metrics::default();
    add_poll_metrics(&mut metrics, &health);
    add_fast_lane_metrics(&mut metrics, &health, &site.vitals);
    metrics.add("members", "People who are in a watched project or organization.", member_count as f64);
    metrics.add("invitations", "People with an open invitation.", invited_count as f64);
    metrics.add("policy_violations", "Open policy violations.", health.violations.len() as f64);
    add_request_metrics(&mut metrics, &site.vitals);
    add_queue_metrics(&mut metrics, &health);

    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics.text))
}

fn add_poll_metrics(metrics: &mut Metrics, health: &Health) {
    let last_success = health.last_complete.as_ref().map_or(0.0, end_timestamp);
    metrics.add("last_success_timestamp_seconds", "When the last complete poll ended, or 0.", last_success);

    let last_poll = health.last_poll.as_ref().map_or(0.0, end_timestamp);
    metrics.add("last_poll_timestamp_seconds", "When the last poll ended, or 0.", last_poll);

    let duration = health.last_poll.as_ref().map_or(0.0, duration_seconds);
    metrics.add("poll_duration_seconds", "How long the last poll took.", duration);

    metrics.add("fresh", "1 if a complete poll is as recent as the schedule expects.", f64::from(health.is_fresh));
    metrics.add("blind_listings", "Listings that could not be read at the last poll.", health.blind_listings() as f64);
}

fn end_timestamp(poll: &Moment) -> f64 {
    poll.at.timestamp() as f64
}

fn duration_seconds(moment: &Moment) -> f64 {
    moment.poll.map_or(0.0, |poll| (moment.at - poll.started).as_seconds_f64())
}

fn add_fast_lane_metrics(metrics: &mut Metrics, health: &Health, vitals: &Vitals) {
    let is_failing = health.fast_lane.is_some();
    metrics.add("fast_lane_failing", "1 if the fast lane has failed three turns in a row.", f64::from(is_failing));

    let failure_count = vitals.fast_lane_failures.load(Ordering::Relaxed);
    metrics.add("fast_lane_failures_total", "Turns of the fast lane that failed.", failure_count as f64);
}

fn add_request_metrics(metrics: &mut Metrics, vitals: &Vitals) {
    let name = "atlas_requests_total";
    metrics.add_header(name, "Requests to Atlas by outcome.");
    for outcome in RequestResult::iter() {
        metrics.add_sample(name, &format!("{{outcome=\"{outcome}\"}}"), vitals.requests(outcome) as f64);
    }
}

fn add_queue_metrics(metrics: &mut Metrics, health: &Health) {
    let queues: Vec<&Queue> = health.queues.iter().map(|(queue, _state)| queue).collect();
    metrics.add_per_webhook("queue_depth", "Alerts that wait for a webhook.", &queues, |queue| queue.pending.into());
    metrics.add_per_webhook("queue_age_seconds", "Age of the oldest waiting alert, or 0.", &queues, |queue| {
        age_seconds(queue, health.now)
    });
    metrics.add_per_webhook("queue_set_aside", "Alerts that a webhook kept refusing.", &queues, |queue| {
        queue.set_aside.into()
    });
}

fn age_seconds(queue: &Queue, now: Time) -> f64 {
    queue.oldest.map_or(0.0, |queued_at| (now - queued_at).as_seconds_f64().max(0.0))
}

/// Builds a response in Prometheus's text format. Every name gets the prefix `atlas_audit_`.
#[derive(Default)]
struct Metrics {
    text: String,
}

impl Metrics {
    /// Adds a metric that has one sample and no labels.
    fn add(&mut self, name: &str, help: &str, value: f64) {
        self.add_header(name, help);
        self.add_sample(name, "", value);
    }

    fn add_per_webhook(&mut self, name: &str, help: &str, queues: &[&Queue], value_of: impl Fn(&Queue) -> f64) {
        self.add_header(name, help);
        for queue in queues {
            self.add_sample(name, &format!("{{webhook={:?}}}", queue.webhook), value_of(queue));
        }
    }

    /// By Prometheus's convention, a name that ends in `_total` is a counter's. All other metrics are gauges.
    fn add_header(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP atlas_audit_{name} {help}\n");
        self.text += &format!("# TYPE atlas_audit_{name} {kind}\n");
    }

    /// `labels` is empty, or includes its braces.
    fn add_sample(&mut self, name: &str, labels: &str, value: f64) {
        self.text += &format!("atlas_audit_{name}{labels} {value}\n");
    }
}
