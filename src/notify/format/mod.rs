//! Request bodies. `json` is the event itself, and every other format has a file.

mod alertmanager;
pub mod discord;
mod google_chat;
mod pagerduty;
mod slack;
pub mod teams;
mod template;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::gather::{self, Note};
use crate::config::{Endpoint, Format, Secret};
use crate::model::{self, Data, Event, EventType, Severity, Time};

/// One request to make.
pub struct Message {
    /// The positions, in order, of the events that it delivers.
    pub covers: Vec<usize>,
    /// None for a format that sends each event by itself. That body is made at each attempt.
    gathered: Option<String>,
}

impl Message {
    pub fn body(&self, endpoint: &Endpoint, first: &Event) -> Result<String, String> {
        self.gathered.clone().map_or_else(|| body(endpoint, first), Ok)
    }
}

fn chat(format: Format) -> Option<fn(&Note) -> Option<String>> {
    match format {
        Format::Slack => Some(slack::body),
        Format::Teams => Some(teams::body),
        Format::Discord => Some(discord::body),
        Format::GoogleChat => Some(google_chat::body),
        Format::Json | Format::Pagerduty | Format::Alertmanager | Format::Template => None,
    }
}

/// How much of a queue to take at once.
pub fn batch_size(format: Format) -> u32 {
    if chat(format).is_some() { 5000 } else { 500 }
}

/// At most this many requests in this long.
pub fn rate_limit(format: Format) -> Option<(usize, Duration)> {
    match format {
        Format::Slack | Format::GoogleChat => Some((1, Duration::from_secs(1))),
        Format::Discord => Some((1, Duration::from_millis(500))),
        // Teams drops the 26th without saying so.
        Format::Teams => Some((24, Duration::from_secs(300))),
        Format::Pagerduty => Some((110, Duration::from_secs(60))),
        Format::Json | Format::Alertmanager | Format::Template => None,
    }
}

pub fn adjust_url(format: Format, url: &mut url::Url) {
    if format == Format::Discord && !url.query_pairs().any(|(key, _)| key == "wait") {
        // Otherwise Discord answers before it has saved the message.
        url.query_pairs_mut().append_pair("wait", "true");
    } else if format == Format::Alertmanager && url.path() == "/" {
        url.set_path("/api/v2/alerts");
    }
}

pub fn compose(format: Format, events: &[&Event], now: Time) -> Vec<Message> {
    match chat(format) {
        Some(dress) => gather::messages(events, now, dress)
            .into_iter()
            .map(|(body, covers)| Message { covers, gathered: Some(body) })
            .collect(),
        None => (0..events.len()).map(|index| Message { covers: vec![index], gathered: None }).collect(),
    }
}

/// The body that delivers one event alone.
pub fn body(endpoint: &Endpoint, event: &Event) -> Result<String, String> {
    let now = model::now();
    match endpoint.format {
        Format::Json => serde_json::to_string(event).map_err(|error| error.to_string()),
        Format::Pagerduty => Ok(pagerduty::body(event, endpoint.routing_key.as_ref().map_or("", Secret::expose))),
        Format::Alertmanager => Ok(alertmanager::body(event, now)),
        Format::Template => template::body(endpoint.template.as_deref().unwrap_or_default(), event),
        chat => compose(chat, &[event], now)
            .pop()
            .and_then(|message| message.gathered)
            .ok_or_else(|| "it does not fit".to_owned()),
    }
}

/// An event that nobody can take for a real one.
pub fn sample(webhook: &str) -> Event {
    let summary = format!("[TEST] This is a test of webhook {webhook}. Nothing changed in Atlas");
    Event::new(EventType::WebhookTest, Severity::Info, &summary, Data::default(), model::now())
}

/// Breaks up what a chat service would turn into a mention or a link by itself, with a zero-width space.
fn defuse(text: &str) -> String {
    let mut safe = text.replace("://", ":\u{200b}//").replace("](", "]\u{200b}(").replace("www.", "www\u{200b}.");
    for everyone in ["everyone", "here", "channel"] {
        safe = safe.replace(&format!("@{everyone}"), &format!("@\u{200b}{everyone}"));
    }
    safe
}

/// For receivers in which `<…>` is markup that has no escape.
fn without_angles(text: &str) -> String {
    defuse(text).replace('<', "‹").replace('>', "›")
}
