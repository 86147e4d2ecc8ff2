//! Prometheus Alertmanager's API v2. It passes labels and annotations on to chat services unescaped.

use crate::model::{Event, Rule, Severity, Subject, Time};
use std::collections::BTreeMap;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::without_angles;
use crate::notify::gather::sentence;

/// Well past the group wait and interval, or the alert would end before anyone is told.
const A_CHANGE_LASTS: TimeDelta = TimeDelta::hours(1);
/// An end that is ahead of Alertmanager's clock is ignored, so it is dated back by more than clocks differ.
const END_MARGIN: TimeDelta = TimeDelta::minutes(10);

/// An open condition ends by itself after `lease`, unless it is sent again.
pub fn body(events: &[&Event], now: Time, lease: TimeDelta) -> String {
    Value::from_iter(events.iter().map(|event| alert(event, now, lease))).to_string()
}

fn alert(event: &Event, now: Time, lease: TimeDelta) -> Value {
    let data = &event.data;
    // Labels are an alert's identity, so the end of a condition must repeat those of its start.
    let (kind, severity, ends) = match (event.kind().closes(), data.condition()) {
        (Some(start), _) => {
            (start, if data.roles().is_some() { Severity::Critical } else { Severity::Warning }, now - END_MARGIN)
        }
        (None, Some(_)) => (event.kind(), event.severity, now + lease),
        (None, None) => (event.kind(), event.severity, now + A_CHANGE_LASTS),
    };
    // Version 0.1 opened these without a principal among the labels, and without `paths`.
    let has_first_labels = data.as_violation().is_some_and(|violation| {
        matches!(violation.rule, Rule::AllowedDomains | Rule::DormantAfter)
            && matches!(violation.subject, Subject::Person { paths: None, .. })
    });
    let held = data.roles().map(|roles| if roles.after.is_empty() { roles.before } else { roles.after });
    let roles = data.gained().or(held.as_ref()).filter(|roles| !roles.is_empty());
    let labels = [
        ("alertname", Some("AtlasAudit".to_owned())),
        ("type", Some(kind.to_string())),
        ("severity", Some(severity.to_string())),
        ("organization", data.organization().map(|org| org.name.clone())),
        ("project", data.project().map(|project| project.name.clone())),
        ("principal", data.principal().filter(|_| !has_first_labels).map(|who| who.name.clone())),
        ("roles", roles.map(|roles| Vec::from_iter(roles.iter().map(crate::model::Role::as_str)).join(","))),
        ("condition", data.condition().map(str::to_owned)),
        ("event_id", data.condition().is_none().then(|| event.id.0.clone())),
    ];
    let labels: BTreeMap<&str, String> =
        labels.into_iter().filter_map(|(name, value)| Some((name, without_angles(&value?)))).collect();
    let mut alert = json!({
        "labels": labels,
        "annotations": {"summary": without_angles(&sentence(event)), "event_id": event.id},
        "startsAt": event.timestamp.min(now).min(ends),
        "endsAt": ends,
    });
    if let Some(link) = &event.link {
        alert["generatorURL"] = json!(link);
    }
    alert
}
