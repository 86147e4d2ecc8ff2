//! PagerDuty Events API v2.

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::model::{Event, text};
use crate::notify::gather::sentence;

const MOST_DETAIL_BYTES: usize = 400_000;

pub fn body(event: &Event, routing_key: &str) -> String {
    // The same key for a retry, and for the start and the end of a condition. Hashed to stay within 255 characters.
    let key = event
        .data
        .condition
        .as_ref()
        .map_or(event.id.0.clone(), |key| format!("atlas-audit-{}", hex::encode(Sha256::digest(key))));
    if event.kind.closes().is_some() {
        return json!({"routing_key": routing_key, "event_action": "resolve", "dedup_key": key}).to_string();
    }
    let source =
        event.data.project.as_ref().or(event.data.organization.as_ref()).map_or("atlas-audit", |scope| &scope.name);
    let details = Some(json!(event))
        .filter(|whole| whole.to_string().len() <= MOST_DETAIL_BYTES)
        .unwrap_or(json!({"id": event.id}));
    json!({
        "routing_key": routing_key,
        "event_action": "trigger",
        "dedup_key": key,
        "client": "atlas-audit",
        "links": Vec::from_iter(event.data.link.as_ref().map(|link| json!({"href": link, "text": "Open in Atlas"}))),
        "payload": {
            "summary": text::clip(&sentence(event), 1024),
            "source": text::clip(source, 255),
            "severity": event.severity,
            "timestamp": event.timestamp,
            "class": event.kind,
            "custom_details": details,
        },
    })
    .to_string()
}
