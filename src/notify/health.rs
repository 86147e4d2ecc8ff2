//! `webhook.failing` and `webhook.recovered`.

use crate::config::Endpoint;
use crate::model::{Data, Event, EventType, Severity};
use crate::store::{Commit, Result};

/// Raises the event if `problem` is a change for this webhook. True if it did.
pub async fn report(commit: &mut Commit, webhook: &str, problem: Option<&str>, all: &[Endpoint]) -> Result<bool> {
    let condition = format!("webhook:{webhook}:delivery");
    let was_failing = !commit.conn.conditions(&condition).await?.is_empty();
    let (kind, severity, summary) = match (problem, was_failing) {
        (Some(problem), false) => {
            (EventType::WebhookFailing, Severity::Warning, format!("Webhook {webhook} is failing: {problem}"))
        }
        (None, true) => (EventType::WebhookRecovered, Severity::Info, format!("Webhook {webhook} takes alerts again")),
        _ => return Ok(false),
    };
    let data = Data {
        webhook: Some(webhook.to_owned()),
        condition: Some(condition),
        detail: problem.map(str::to_owned),
        ..Data::default()
    };
    let event = Event::new(kind, severity, &summary, data, commit.at);
    commit.raise(&event, all.iter().filter(|other| other.wants(&event)).map(|other| other.name.as_str()))?;
    Ok(true)
}
