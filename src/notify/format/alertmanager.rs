//! Prometheus Alertmanager's API v2. It passes labels and annotations on to chat services unescaped.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use serde_json::json;

use super::without_angles;
use crate::model::{Event, Severity, Time};
use crate::notify::gather::sentence;

/// Well past the group wait and interval, or the alert would end before anyone is told.
const A_CHANGE_LASTS: TimeDelta = TimeDelta::hours(1);
const A_CONDITION_LASTS: TimeDelta = TimeDelta::days(365);

pub fn body(event: &Event, now: Time) -> String {
    let data = &event.data;
    // Labels are an alert's identity, so the end of a condition must repeat those of its start.
    let (kind, severity, lasts) = match (event.kind.closes(), &data.condition) {
        (Some(start), _) => (start, Severity::Warning, TimeDelta::zero()),
        (None, Some(_)) => (event.kind, event.severity, A_CONDITION_LASTS),
        (None, None) => (event.kind, event.severity, A_CHANGE_LASTS),
    };
    let labels = [
        ("alertname", Some("AtlasAudit".to_owned())),
        ("type", Some(kind.to_string())),
        ("severity", Some(severity.to_string())),
        ("organization", data.organization.as_ref().map(|org| org.name.clone())),
        ("project", data.project.as_ref().map(|project| project.name.clone())),
        ("condition", data.condition.clone()),
        ("event_id", data.condition.is_none().then(|| event.id.0.clone())),
    ];
    let labels: BTreeMap<&str, String> =
        labels.into_iter().filter_map(|(name, value)| Some((name, without_angles(&value?)))).collect();
    let mut alert = json!({
        "labels": labels,
        "annotations": {"summary": without_angles(&sentence(event)), "event_id": event.id},
        "startsAt": event.timestamp.min(now),
        "endsAt": now + lasts,
    });
    if let Some(link) = &data.link {
        alert["generatorURL"] = json!(link);
    }
    json!([alert]).to_string()
}
