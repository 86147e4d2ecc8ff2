//! Builds bodies for version 2 of PagerDuty's Events API.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::model::{Event, text};
use crate::notify::describe::describe_group;

const CONDITION_KEY_PREFIX: &str = "atlas-audit-";
const MAX_SUMMARY_BYTES: usize = 1024;
const MAX_SOURCE_BYTES: usize = 255;
const MAX_DETAILS_BYTES: usize = 400_000;

/// Builds the request for a group of events under the key of its first, or returns `None` if the group is empty.
pub fn body(group: &[&Event], routing_key: &str) -> Option<String> {
    let first_event = group.first()?;
    let dedup_key = dedup_key(first_event);
    if first_event.kind().closes().is_some() {
        return Some(resolve(&dedup_key, routing_key));
    }
    trigger(group, &dedup_key, routing_key)
}

pub fn resolve(dedup_key: &str, routing_key: &str) -> String {
    json!({"routing_key": routing_key, "event_action": "resolve", "dedup_key": dedup_key}).to_string()
}

/// Builds one alert for a group of events, or returns `None` if the group is empty.
pub fn trigger(group: &[&Event], dedup_key: &str, routing_key: &str) -> Option<String> {
    let first_event = group.first()?;
    let payload = json!({
        "summary": text::clip(&describe_group(group), MAX_SUMMARY_BYTES),
        "source": text::clip(source(first_event, group), MAX_SOURCE_BYTES),
        "severity": first_event.severity,
        "timestamp": first_event.timestamp,
        "class": first_event.kind(),
        "custom_details": custom_details(first_event, group),
    });
    let links = match &first_event.link {
        Some(link) => json!([{"href": link, "text": "Open in Atlas"}]),
        None => json!([]),
    };
    let body = json!({
        "routing_key": routing_key,
        "event_action": "trigger",
        "dedup_key": dedup_key,
        "client": "atlas-audit",
        "links": links,
        "payload": payload,
    });
    Some(body.to_string())
}

/// Returns a key that is the same for a retry, and for the start and the end of a condition. The condition's key is
/// hashed to stay within PagerDuty's 255 characters.
pub fn dedup_key(event: &Event) -> String {
    match event.data.condition() {
        Some(condition) => format!("{CONDITION_KEY_PREFIX}{}", hex::encode(Sha256::digest(condition))),
        None => event.id.0.clone(),
    }
}

pub fn is_key_of_a_condition(dedup_key: &str) -> bool {
    dedup_key.starts_with(CONDITION_KEY_PREFIX)
}

/// Returns the name of a single event's project, or else the name of the organization.
fn source<'a>(first_event: &'a Event, group: &[&Event]) -> &'a str {
    if group.len() == 1
        && let Some(project) = first_event.data.project()
    {
        return &project.name;
    }
    first_event.data.organization().map_or("atlas-audit", |org| &org.name)
}

/// Returns the first event in full, with the id and project of each event if there are several. If that is too large,
/// it returns only the first event's id.
fn custom_details(first_event: &Event, group: &[&Event]) -> Value {
    let mut details = json!(first_event);
    if group.len() > 1 {
        details["gathered"] =
            group.iter().map(|event| json!({"id": event.id, "project": event.data.project()})).collect();
    }

    if details.to_string().len() > MAX_DETAILS_BYTES {
        return json!({"id": first_event.id});
    }
    details
}
