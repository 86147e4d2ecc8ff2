//! Raises the events about webhooks themselves: that one is failing, has recovered, or had its alerts discarded.

use std::collections::BTreeSet;

use crate::config::Endpoint;
use crate::model::{self, Alert, Condition, Event, EventData, Listings, Notes, Resolution, Severity, Time, text};
use crate::store::{Commit, Result, Store};

const CONDITION_PREFIX: &str = "webhook:";

/// What an attempt to deliver showed about a webhook.
#[derive(Clone, Copy)]
pub enum Health<'a> {
    Working,
    Failing { problem: &'a str },
}

/// Returns the key of the condition that is open while a webhook is failing.
pub fn condition_key(webhook: &str) -> String {
    format!("{CONDITION_PREFIX}{webhook}:delivery")
}

/// Raises `webhook.failing` or `webhook.recovered` if `health` is a change for this webhook. Returns whether it raised
/// an event. `endpoints` are all the configured webhooks.
pub async fn report(commit: &mut Commit, webhook: &str, health: Health<'_>, endpoints: &[Endpoint]) -> Result<bool> {
    let include_ended = true;
    let last_failure = commit.conn.conditions(&condition_key(webhook), include_ended).await?.pop();
    let open_failure = last_failure.as_ref().filter(|failure| failure.is_open());

    let event = match (health, open_failure) {
        (Health::Failing { problem }, _) => record_failure(commit, webhook, problem, last_failure.as_ref()).await?,
        (Health::Working, Some(failure)) => recovery_event(commit, webhook, failure, endpoints).await?,
        (Health::Working, None) => None,
    };
    let Some(event) = event else { return Ok(false) };

    // The end of a condition also goes to every webhook that got its start.
    let mut webhooks = subscribers(&event, endpoints);
    if let Some(failure) = open_failure {
        let configured_names = endpoints.iter().map(|endpoint| &endpoint.name);
        webhooks.extend(configured_names.filter(|name| failure.notified_webhooks.contains(*name)).cloned());
    }

    commit.save_alerts(&mut [Alert { event, webhooks }]).await?;
    Ok(true)
}

/// Returns the event that starts a failure, unless one is open already. If the webhook is flapping, this also notes the
/// time of the problem, from which the calm period before its recovery counts.
async fn record_failure(
    commit: &mut Commit,
    webhook: &str,
    problem: &str,
    last_failure: Option<&Condition>,
) -> Result<Option<Event>> {
    let mut is_flapping = false;
    if let Some(failure) = last_failure {
        is_flapping = failure.flaps(commit.at);
        if is_flapping {
            commit.save_notes(&Notes::from([(failure.last_failure_key(), commit.at.to_rfc3339())])).await?;
        }
        if failure.is_open() {
            return Ok(None);
        }
    }

    let data = EventData::WebhookFailing {
        webhook: webhook.to_owned(),
        condition: condition_key(webhook),
        problem: problem.to_owned(),
        is_flapping,
    };
    let summary = format!("Webhook {webhook} is failing: {problem}");
    Ok(Some(Event::new(data, Severity::Warning, &summary, commit.at)))
}

/// Returns the event that ends an open failure, or `None` if the webhook is flapping and has not worked for long
/// enough.
async fn recovery_event(
    commit: &mut Commit,
    webhook: &str,
    failure: &Condition,
    endpoints: &[Endpoint],
) -> Result<Option<Event>> {
    let (resolution, summary) = if is_configured(webhook, endpoints) {
        let notes = commit.conn.notes(&[failure.last_failure_key()]).await?;
        if !failure.has_stopped_flapping(&notes, commit.at) {
            return Ok(None);
        }
        (Resolution::Fixed, format!("Webhook {webhook} takes alerts again"))
    } else {
        (Resolution::Unwatched, format!("Webhook {webhook} is no longer configured"))
    };

    let data = EventData::WebhookRecovered {
        webhook: webhook.to_owned(),
        condition: condition_key(webhook),
        resolution: Some(resolution),
    };
    Ok(Some(Event::new(data, Severity::Info, &summary, commit.at)))
}

/// Ends the open failure of each webhook that is no longer configured. An error is only logged.
pub async fn end_failures_of_removed_webhooks(store: &Store, endpoints: &[Endpoint]) {
    if let Err(error) = try_end_failures_of_removed_webhooks(store, endpoints).await {
        tracing::warn!("{error}");
    }
}

async fn try_end_failures_of_removed_webhooks(store: &Store, endpoints: &[Endpoint]) -> Result<()> {
    let include_ended = false;
    let open_failures = store.read().await?.conditions(CONDITION_PREFIX, include_ended).await?;

    for failure in open_failures {
        if let Some(webhook) = failure.event.data.webhook()
            && !is_configured(webhook, endpoints)
        {
            let mut commit = store.begin(model::now).await?;
            report(&mut commit, webhook, Health::Working, endpoints).await?;
            commit.finish(None).await?;
        }
    }
    Ok(())
}

/// Gives up on a webhook's undelivered alerts from up to a time, and raises an event about that for `endpoints`.
/// Returns how many alerts were discarded.
pub async fn discard(store: &Store, webhook: &str, until: Time, endpoints: &[Endpoint]) -> Result<usize> {
    let mut commit = store.begin(model::now).await?;
    let count = commit.discard_alerts(webhook, until).await?;

    if count > 0 {
        let summary = format!(
            "{} for webhook {webhook}, from up to {}, will never be sent: they were discarded",
            text::count(count, "alert"),
            text::time(until)
        );
        let data = EventData::WebhookDiscarded { webhook: webhook.to_owned(), count };
        let event = Event::new(data, Severity::Warning, &summary, commit.at);
        let webhooks = subscribers(&event, endpoints);
        commit.save_alerts(&mut [Alert { event, webhooks }]).await?;
    }

    commit.finish(None).await?;
    Ok(count)
}

fn is_configured(webhook: &str, endpoints: &[Endpoint]) -> bool {
    endpoints.iter().any(|endpoint| endpoint.name == webhook)
}

/// Returns the names of the webhooks whose filters accept the event. An event about a webhook has no project, so the
/// filters need no listings.
fn subscribers(event: &Event, endpoints: &[Endpoint]) -> BTreeSet<String> {
    endpoints
        .iter()
        .filter(|endpoint| endpoint.route.wants(event, &Listings::default()))
        .map(|endpoint| endpoint.name.clone())
        .collect()
}
