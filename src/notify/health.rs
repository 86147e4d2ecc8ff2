//! `webhook.failing` and `webhook.recovered`.

use crate::config::Endpoint;
use crate::model::{Alert, Data, Event, EventType, Listings, Resolution, Severity};
use crate::store::{Commit, Result};

pub fn condition(webhook: &str) -> String {
    format!("webhook:{webhook}:delivery")
}

/// Raises the event if `problem` is a change for this webhook. True if it did.
pub async fn report(commit: &mut Commit, webhook: &str, problem: Option<&str>, all: &[Endpoint]) -> Result<bool> {
    let last = commit.conn.conditions(&condition(webhook), true).await?.pop();
    let (open, flapping) = (last.as_ref().filter(|it| it.is_open()), last.as_ref().filter(|it| it.flaps(commit.at)));
    let is_configured = all.iter().any(|endpoint| endpoint.name == webhook);
    let mut data = Data { webhook: Some(webhook.to_owned()), condition: Some(condition(webhook)), ..Data::default() };
    if let Some(flapping) = flapping.filter(|_| problem.is_some()) {
        commit.note(&[(flapping.trouble_key(), commit.at.to_rfc3339())].into()).await?;
        data.flapping = Some(true);
    }
    let (kind, severity, summary) = match (problem, open) {
        (Some(problem), None) => {
            (EventType::WebhookFailing, Severity::Warning, format!("Webhook {webhook} is failing: {problem}"))
        }
        (None, Some(_)) if !is_configured => {
            data.resolution = Some(Resolution::Unwatched);
            (EventType::WebhookRecovered, Severity::Info, format!("Webhook {webhook} is no longer configured"))
        }
        (None, Some(open)) if open.has_calmed(&commit.conn.notes(&[open.trouble_key()]).await?, commit.at) => {
            data.resolution = Some(Resolution::Fixed);
            (EventType::WebhookRecovered, Severity::Info, format!("Webhook {webhook} takes alerts again"))
        }
        _ => return Ok(false),
    };
    let event = Event::new(kind, severity, &summary, Data { detail: problem.map(str::to_owned), ..data }, commit.at);
    let wants = |it: &&Endpoint| {
        it.route.wants(&event, &Listings::default()) || open.is_some_and(|open| open.told.contains(&it.name))
    };
    let webhooks = all.iter().filter(wants).map(|endpoint| endpoint.name.clone()).collect();
    commit.raise(&mut [Alert { event, webhooks }]).await.map(|()| true)
}
