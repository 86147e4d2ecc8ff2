//! Request bodies. `json` is the event itself, and every other format has a file.

mod alertmanager;
pub mod discord;
mod google_chat;
mod pagerduty;
mod slack;
mod teams;
pub mod template;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::gather::{self, Note};
use crate::config::{Endpoint, Format, Secret};
use crate::model::{self, Event, Time};

/// One request to make.
pub struct Message {
    /// The positions, in order, of the events that it delivers.
    pub covers: Vec<usize>,
    /// None for a format that sends each event by itself. That body is made at each attempt.
    gathered: Option<String>,
}

impl Message {
    /// `events` are those that it covers.
    pub fn body(&self, endpoint: &Endpoint, events: &[&Event]) -> Result<String, String> {
        self.gathered.clone().map_or_else(|| body(endpoint, events), Ok)
    }
}

type Dress = fn(&Note) -> Option<String>;

fn chat(format: Format, starts_a_workflow: bool) -> Option<Dress> {
    match format {
        Format::Slack if starts_a_workflow => Some(slack::workflow),
        Format::Slack => Some(slack::body),
        Format::Teams => Some(teams::body),
        Format::Discord => Some(discord::body),
        Format::GoogleChat => Some(google_chat::body),
        Format::Json | Format::Pagerduty | Format::Alertmanager | Format::Template => None,
    }
}

/// How much of a queue to take at once.
pub fn batch_size(format: Format) -> u32 {
    if format.is_chat() { 5000 } else { 500 }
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
    let path = url.path().trim_end_matches('/').to_owned();
    match format {
        Format::Discord => {
            // Without a version, Discord takes a deprecated one.
            url.set_path(&path.replacen("/api/webhooks/", "/api/v10/webhooks/", 1));
            if !url.query_pairs().any(|(key, _)| key == "wait") {
                // Otherwise Discord answers before it has saved the message.
                url.query_pairs_mut().append_pair("wait", "true");
            }
        }
        // Its own address, with or without a path prefix, leads to the API.
        Format::Alertmanager if !path.contains("/api/") && !path.ends_with("/alerts") => {
            url.set_path(&format!("{path}/api/v2/alerts"))
        }
        Format::Alertmanager => url.set_path(&path),
        _ => {}
    }
}

pub fn compose(endpoint: &Endpoint, events: &[&Event], now: Time, is_digest: bool) -> Vec<Message> {
    let ungathered = |covers| Message { covers, gathered: None };
    match chat(endpoint.format, endpoint.starts_a_workflow()) {
        Some(dress) => gathered(dress, events, now, is_digest),
        None if endpoint.format == Format::Pagerduty => {
            gather::for_a_pager(events).into_iter().map(ungathered).collect()
        }
        None => (0..events.len()).map(|index| ungathered(vec![index])).collect(),
    }
}

fn gathered(dress: Dress, events: &[&Event], now: Time, is_digest: bool) -> Vec<Message> {
    gather::messages(events, now, is_digest, dress)
        .into_iter()
        .map(|(body, covers)| Message { covers, gathered: Some(body) })
        .collect()
}

/// The body of one request. Only PagerDuty and Alertmanager take more than one event here.
pub fn body(endpoint: &Endpoint, events: &[&Event]) -> Result<String, String> {
    let (now, unfit) = (model::now(), || "it does not fit".to_owned());
    let event = events.first().ok_or_else(unfit)?;
    match endpoint.format {
        Format::Json => serde_json::to_string(event).map_err(|error| error.to_string()),
        Format::Pagerduty => {
            pagerduty::body(events, endpoint.routing_key.as_ref().map_or("", Secret::expose)).ok_or_else(unfit)
        }
        Format::Alertmanager => Ok(alertmanager::body(events, now, endpoint.lease)),
        Format::Template => template::body(endpoint.template.as_deref().unwrap_or_default(), event),
        _ => compose(endpoint, events, now, false).pop().and_then(|message| message.gathered).ok_or_else(unfit),
    }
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
