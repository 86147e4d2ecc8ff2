//! PagerDuty Events API v2.

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::model::{Event, text};
use crate::notify::gather::action_text;

const MAX_DETAIL_BYTES: usize = 400_000;

/// One alert for the events of one action. They are from one commit, so a retry gathers the same ones.
pub fn body(action: &[&Event], routing_key: &str) -> Option<String> {
    let event = action.first()?;
    // The same key for a retry, and for the start and the end of a condition. Hashed to stay within 255 characters.
    // A page for many violations is not ended by the end of one.
    let condition = event.data.condition().filter(|_| action.len() == 1);
    let key = condition.map_or(event.id.0.clone(), |key| format!("atlas-audit-{}", hex::encode(Sha256::digest(key))));
    if event.kind().closes().is_some() {
        return Some(json!({"routing_key": routing_key, "event_action": "resolve", "dedup_key": key}).to_string());
    }
    let project = event.data.project().filter(|_| action.len() == 1);
    let source = project.or(event.data.organization()).map_or("atlas-audit", |scope| &scope.name);
    let mut details = json!(event);
    if action.len() > 1 {
        details["gathered"] =
            action.iter().map(|event| json!({"id": event.id, "project": event.data.project()})).collect();
    }
    let details =
        Some(details).filter(|whole| whole.to_string().len() <= MAX_DETAIL_BYTES).unwrap_or(json!({"id": event.id}));
    let payload = json!({
        "summary": text::clip(&action_text(action), 1024),
        "source": text::clip(source, 255),
        "severity": event.severity,
        "timestamp": event.timestamp,
        "class": event.kind(),
        "custom_details": details,
    });
    let links = Vec::from_iter(event.link.as_ref().map(|link| json!({"href": link, "text": "Open in Atlas"})));
    let body = json!({"routing_key": routing_key, "event_action": "trigger", "dedup_key": key, "client": "atlas-audit", "links": links, "payload": payload});
    Some(body.to_string())
}
