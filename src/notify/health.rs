//! The events about webhooks themselves.

use crate::config::Endpoint;
use crate::model::{self, Alert, Event, EventData, Listings, Resolution, Severity, Time, text};
use crate::store::{Commit, Result, Store};

pub fn condition(webhook: &str) -> String {
    format!("webhook:{webhook}:delivery")
}

/// Raises the event if `problem` is a change for this webhook. True if it did.
pub async fn report(commit: &mut Commit, webhook: &str, problem: Option<&str>, all: &[Endpoint]) -> Result<bool> {
    let last = commit.conn.conditions(&condition(webhook), true).await?.pop();
    let (open, flapping) = (last.as_ref().filter(|it| it.is_open()), last.as_ref().filter(|it| it.flaps(commit.at)));
    let is_configured = all.iter().any(|endpoint| endpoint.name == webhook);
    if let Some(flapping) = flapping.filter(|_| problem.is_some()) {
        commit.note(&[(flapping.trouble_key(), commit.at.to_rfc3339())].into()).await?;
    }
    let recovered = |resolution: Resolution| EventData::WebhookRecovered {
        webhook: webhook.to_owned(),
        condition: condition(webhook),
        resolution: Some(resolution),
    };
    let (data, severity, summary) = match (problem, open) {
        (Some(problem), None) => {
            let data = EventData::WebhookFailing {
                webhook: webhook.to_owned(),
                condition: condition(webhook),
                problem: problem.to_owned(),
                is_flapping: flapping.is_some(),
            };
            (data, Severity::Warning, format!("Webhook {webhook} is failing: {problem}"))
        }
        (None, Some(_)) if !is_configured => {
            (recovered(Resolution::Unwatched), Severity::Info, format!("Webhook {webhook} is no longer configured"))
        }
        (None, Some(open)) if open.has_calmed(&commit.conn.notes(&[open.trouble_key()]).await?, commit.at) => {
            (recovered(Resolution::Fixed), Severity::Info, format!("Webhook {webhook} takes alerts again"))
        }
        _ => return Ok(false),
    };
    let event = Event::new(data, severity, &summary, commit.at);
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
        for webhook in open
            .into_iter()
            .filter_map(|it| it.event.data.webhook().map(str::to_owned))
            .filter(|name| all.iter().all(|it| it.name != *name))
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
        let data = EventData::WebhookDiscarded { webhook: webhook.to_owned(), count };
        let event = Event::new(data, Severity::Warning, &summary, commit.at);
        let webhooks =
            all.iter().filter(|it| it.route.wants(&event, &Listings::default())).map(|it| it.name.clone()).collect();
        commit.raise(&mut [Alert { event, webhooks }]).await?;
    }
    commit.finish(None).await.map(|()| count)
}
