//! `/metrics` and `/readyz`. Labels hold only webhook names and outcomes, never a person or a project.

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use strum::IntoEnumIterator;

use super::{Current, Refusal};
use crate::store::{Moment, Queue};
use crate::vitals::RequestResult;

/// Each value with its labels.
type Samples = Vec<(String, f64)>;

pub async fn ready(site: Current) -> impl IntoResponse {
    match async { site.store.read().await?.last_complete_poll().await }.await {
        Ok(Some(poll)) if poll.is_fresh(crate::model::now()) => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not ready: there is no recent complete poll\n"),
    }
}

pub async fn metrics(site: Current) -> Result<impl IntoResponse, Refusal> {
    let health = site.health().await?;
    let (people, invited) = site.store.read().await?.census(None).await?;
    let one = |value: f64| vec![(String::new(), value)];
    let ended = |poll: &Option<Moment>| one(poll.as_ref().map_or(0.0, |poll| poll.at.timestamp() as f64));
    let took = health.last_poll.as_ref().and_then(|moment| Some((moment.at - moment.poll?.started).as_seconds_f64()));
    let each_queue = |value: &dyn Fn(&Queue) -> f64| {
        health.queues.iter().map(|(q, _)| (format!("{{webhook={:?}}}", q.webhook), value(q))).collect()
    };
    let requests = RequestResult::iter()
        .map(|outcome| (format!("{{outcome=\"{outcome}\"}}"), site.vitals.requests(outcome) as f64));
    let age = |queue: &Queue| queue.oldest.map_or(0.0, |at| (health.now - at).as_seconds_f64().max(0.0));
    let families: [(&str, &str, Samples); _] = [
        ("last_success_timestamp_seconds", "When the last complete poll ended, or 0.", ended(&health.last_complete)),
        ("last_poll_timestamp_seconds", "When the last poll ended, or 0.", ended(&health.last_poll)),
        ("poll_duration_seconds", "How long the last poll took.", one(took.unwrap_or(0.0))),
        ("fresh", "1 if a complete poll is as recent as the schedule expects.", one(f64::from(health.is_fresh))),
        ("blind_listings", "Listings that could not be read at the last poll.", one(health.blind_listings() as f64)),
        (
            "fast_lane_failing",
            "1 if the fast lane has failed three turns in a row.",
            one(f64::from(health.fast_lane.is_some())),
        ),
        (
            "fast_lane_failures_total",
            "Turns of the fast lane that failed.",
            one(site.vitals.fast_lane_failures.load(std::sync::atomic::Ordering::Relaxed) as f64),
        ),
        ("members", "People who are in a watched project or organization.", one(people as f64)),
        ("invitations", "People with an open invitation.", one(invited as f64)),
        ("policy_violations", "Open policy violations.", one(health.violations.len() as f64)),
        ("atlas_requests_total", "Requests to Atlas by outcome.", requests.collect()),
        ("queue_depth", "Alerts that wait for a webhook.", each_queue(&|queue| queue.pending.into())),
        ("queue_age_seconds", "Age of the oldest waiting alert, or 0.", each_queue(&age)),
        ("queue_set_aside", "Alerts that a webhook kept refusing.", each_queue(&|queue| queue.set_aside.into())),
    ];
    let mut text = String::new();
    for (name, help, samples) in families {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        text += &format!("# HELP atlas_audit_{name} {help}\n# TYPE atlas_audit_{name} {kind}\n");
        text.extend(samples.iter().map(|(labels, value)| format!("atlas_audit_{name}{labels} {value}\n")));
    }
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
