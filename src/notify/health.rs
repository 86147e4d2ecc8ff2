//! The events about webhooks themselves.

use crate::config::Endpoint;
use crate::model::{self, Alert, Data, Event, EventType, Listings, Resolution, Severity, Time, text};
use crate::store::{Commit, Result, Store};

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

/// Ends the failure of each webhook that has left the config.
pub async fn end_removed(store: &Store, all: &[Endpoint]) {
    let end = async {
        let open = store.read().await?.conditions("webhook:", false).await?;
        for webhook in
            open.into_iter().filter_map(|it| it.event.data.webhook).filter(|name| all.iter().all(|it| it.name != *name))
        {
            let mut commit = store.begin(model::now).await?;
            report(&mut commit, &webhook, None, all).await?;
            commit.finish(None).await?;
        }
        Result::Ok(())
    };
    end.await.unwrap_or_else(|error| tracing::warn!("{error}"));
}

/// Gives up on a webhook's undelivered alerts from up to a time, and logs that. Returns how many they were.
pub async fn discard(store: &Store, webhook: &str, until: Time, all: &[Endpoint]) -> Result<usize> {
    let mut commit = store.begin(model::now).await?;
    let count = commit.discard(webhook, until).await?;
    if count > 0 {
        let summary = format!(
            "{} for webhook {webhook}, from up to {}, will never be sent: they were discarded",
            text::count(count, "alert"),
            text::time(until)
        );
        let data = Data { webhook: Some(webhook.to_owned()), detail: Some(count.to_string()), ..Data::default() };
        let event = Event::new(EventType::WebhookDiscarded, Severity::Warning, &summary, data, commit.at);
        let webhooks =
            all.iter().filter(|it| it.route.wants(&event, &Listings::default())).map(|it| it.name.clone()).collect();
        commit.raise(&mut [Alert { event, webhooks }]).await?;
    }
    commit.finish(None).await.map(|()| count)
}
