//! Builds request bodies, and knows the limits and URLs of each kind of receiver. The `json` format is the event
//! itself, and every other format has a file here.

pub mod alertmanager;
pub mod discord;
mod google_chat;
pub mod pagerduty;
mod slack;
mod teams;
pub mod template;
#[cfg(test)]
mod tests;

use std::time::Duration;

use url::Url;

use super::chat::{self, BatchKind, Renderer};
use crate::config::{Endpoint, Format, Secret};
use crate::model::{self, Event};

const CHAT_BATCH_SIZE: u32 = 5000;
const BATCH_SIZE: u32 = 500;
const DOES_NOT_FIT: &str = "it does not fit";

/// A receiver accepts at most `max_requests` in any `period`.
pub struct RateLimit {
    pub max_requests: usize,
    pub period: Duration,
}

pub fn rate_limit(format: Format) -> Option<RateLimit> {
    match format {
        Format::Slack | Format::GoogleChat => Some(RateLimit { max_requests: 1, period: Duration::from_secs(1) }),
        Format::Discord => Some(RateLimit { max_requests: 1, period: Duration::from_millis(500) }),
        // Teams silently drops the 26th request.
        Format::Teams => Some(RateLimit { max_requests: 24, period: Duration::from_secs(300) }),
        Format::Pagerduty => Some(RateLimit { max_requests: 110, period: Duration::from_secs(60) }),
        Format::Json | Format::Alertmanager | Format::Template => None,
    }
}

/// Returns how many alerts to take from a queue at once.
pub fn batch_size(format: Format) -> u32 {
    if format.is_chat() { CHAT_BATCH_SIZE } else { BATCH_SIZE }
}

/// Turns the configured URL into the one to post to.
pub fn adjust_url(format: Format, url: &mut Url) {
    match format {
        Format::Discord => discord::adjust_url(url),
        Format::Alertmanager => alertmanager::adjust_url(url),
        Format::Json | Format::Slack | Format::Teams | Format::GoogleChat | Format::Pagerduty | Format::Template => {}
    }
}

/// Returns `None` unless the receiver is a chat service.
pub fn chat_renderer(endpoint: &Endpoint) -> Option<Renderer> {
    match endpoint.format {
        Format::Slack if endpoint.is_slack_workflow() => Some(slack::workflow_body),
        Format::Slack => Some(slack::body),
        Format::Teams => Some(teams::body),
        Format::Discord => Some(discord::body),
        Format::GoogleChat => Some(google_chat::body),
        Format::Json | Format::Pagerduty | Format::Alertmanager | Format::Template => None,
    }
}

/// Returns PagerDuty's routing key, which is empty for the other formats.
pub fn routing_key(endpoint: &Endpoint) -> &str {
    endpoint.routing_key.as_ref().map_or("", Secret::expose)
}

/// Builds the body of one request, without regard to what the receiver was sent before. Only PagerDuty and
/// Alertmanager take more than one event here.
pub fn body(endpoint: &Endpoint, events: &[&Event]) -> Result<String, String> {
    let now = model::now();
    let Some(first_event) = events.first() else { return Err(DOES_NOT_FIT.to_owned()) };

    match endpoint.format {
        Format::Json => serde_json::to_string(first_event).map_err(|error| error.to_string()),
        Format::Pagerduty => pagerduty::body(events, routing_key(endpoint)).ok_or_else(|| DOES_NOT_FIT.to_owned()),
        Format::Alertmanager => Ok(alertmanager::body(events, now, endpoint.lease)),
        Format::Template => template::body(endpoint.template.as_deref().unwrap_or_default(), first_event),
        Format::Slack | Format::Teams | Format::Discord | Format::GoogleChat => {
            let render = chat_renderer(endpoint).ok_or(DOES_NOT_FIT)?;
            let message = chat::render_messages(events, now, BatchKind::Immediate, render).pop().ok_or(DOES_NOT_FIT)?;
            Ok(message.body)
        }
    }
}

/// Inserts a zero-width space into whatever a chat service would turn into a link or a mention by itself.
fn break_links_and_mentions(text: &str) -> String {
    let mut safe_text = text.replace("://", ":\u{200b}//").replace("](", "]\u{200b}(").replace("www.", "www\u{200b}.");
    for audience in ["everyone", "here", "channel"] {
        safe_text = safe_text.replace(&format!("@{audience}"), &format!("@\u{200b}{audience}"));
    }
    safe_text
}

/// Makes untrusted text safe for a receiver in which `<…>` is markup that cannot be escaped. It breaks links and
/// mentions, and replaces angle brackets with similar characters.
fn neutralize_markup(text: &str) -> String {
    break_links_and_mentions(text).replace('<', "‹").replace('>', "›")
}
