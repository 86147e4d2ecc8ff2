//! Builds bodies for version 2 of Prometheus Alertmanager's API. Alertmanager passes labels and annotations on to chat
//! services without escaping them, so their markup is neutralized here.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use serde_json::{Value, json};
use url::Url;

use super::neutralize_markup;
use crate::model::{Event, EventData, Role, Rule, Severity, Subject, Time};
use crate::notify::describe::describe_event;

/// How long the alert for a one-off change stays active. It must be well past Alertmanager's group wait and interval,
/// or the alert would end before anyone is notified.
const CHANGE_ALERT_DURATION: TimeDelta = TimeDelta::hours(1);
/// Alertmanager ignores an end that is ahead of its own clock, so an end is dated back by more than clocks differ.
const END_MARGIN: TimeDelta = TimeDelta::minutes(10);

/// Appends the path of the API if the URL is Alertmanager's own address, with or without a path prefix.
pub fn adjust_url(url: &mut Url) {
    let mut path = url.path().trim_end_matches('/').to_owned();
    let leads_to_api = path.contains("/api/") || path.ends_with("/alerts");
    if !leads_to_api {
        path.push_str("/api/v2/alerts");
    }
    url.set_path(&path);
}

type Labels = BTreeMap<&'static str, String>;

/// Builds one alert for each event. An open condition ends by itself after `lease`, unless it is sent again.
pub fn body(events: &[&Event], now: Time, lease: TimeDelta) -> String {
    let alerts = events.iter().map(|event| alert(event, &labels(event), now, ends_at(event, now, lease)));
    Value::Array(alerts.collect()).to_string()
}

/// Builds the alerts for an event whose condition Alertmanager already has from `earlier_starts`.
///
/// Labels are an alert's identity. An end therefore repeats the labels of each start, and a start that has new labels
/// ends the alerts that have the old ones.
pub fn body_after(earlier_starts: &[Event], event: &Event, now: Time, lease: TimeDelta) -> String {
    if earlier_starts.is_empty() {
        return body(&[event], now, lease);
    }

    let mut alerts = Vec::new();
    let mut outdated_labels: BTreeSet<Labels> = earlier_starts.iter().map(labels).collect();
    if event.kind().closes().is_none() {
        let new_labels = labels(event);
        outdated_labels.remove(&new_labels);
        alerts.push(alert(event, &new_labels, now, ends_at(event, now, lease)));
    }
    for labels in &outdated_labels {
        alerts.push(alert(event, labels, now, now - END_MARGIN));
    }
    Value::Array(alerts).to_string()
}

/// Keeps one event for each set of labels.
pub fn distinct(events: impl Iterator<Item = Event>) -> Vec<Event> {
    let events_by_labels: BTreeMap<Labels, Event> = events.map(|event| (labels(&event), event)).collect();
    events_by_labels.into_values().collect()
}

fn ends_at(event: &Event, now: Time, lease: TimeDelta) -> Time {
    if event.kind().closes().is_some() {
        now - END_MARGIN
    } else if event.data.condition().is_some() {
        now + lease
    } else {
        now + CHANGE_ALERT_DURATION
    }
}

fn alert(event: &Event, labels: &Labels, now: Time, ends_at: Time) -> Value {
    let mut alert = json!({
        "labels": labels,
        "annotations": {"summary": neutralize_markup(&describe_event(event)), "event_id": event.id},
        "startsAt": event.timestamp.min(now).min(ends_at),
        "endsAt": ends_at,
    });
    if let Some(link) = &event.link {
        alert["generatorURL"] = json!(link);
    }
    alert
}

/// Returns an event's labels. An end has labels of its own only if the webhook got none of its starts. They are then
/// an estimate of the start's.
fn labels(event: &Event) -> Labels {
    let data = &event.data;
    let (kind, severity) = match event.kind().closes() {
        Some(start_kind) if data.roles().is_some() => (start_kind, Severity::Critical),
        Some(start_kind) => (start_kind, Severity::Warning),
        None => (event.kind(), event.severity),
    };

    let mut labels = BTreeMap::new();
    labels.insert("alertname", "AtlasAudit".to_owned());
    labels.insert("type", kind.to_string());
    labels.insert("severity", severity.to_string());
    if let Some(org) = data.organization() {
        labels.insert("organization", org.name.clone());
    }
    if let Some(project) = data.project() {
        labels.insert("project", project.name.clone());
    }
    if let Some(principal) = data.principal()
        && !was_opened_without_principal_label(data)
    {
        labels.insert("principal", principal.name.clone());
    }
    if let Some(roles) = roles_label(data) {
        labels.insert("roles", roles);
    }
    match data.condition() {
        Some(condition) => labels.insert("condition", condition.to_owned()),
        None => labels.insert("event_id", event.id.0.clone()),
    };

    for value in labels.values_mut() {
        *value = neutralize_markup(value);
    }
    labels
}

/// Whether this is a violation that version 0.1 opened. That version gave these two rules no `principal` label, and its
/// events are recognized by having no `paths`.
fn was_opened_without_principal_label(data: &EventData) -> bool {
    let Some(violation) = data.as_violation() else { return false };
    matches!(violation.rule, Rule::AllowedDomains | Rule::DormantAfter)
        && matches!(violation.subject, Subject::Person { paths: None, .. })
}

/// Lists the roles that were gained. For an event that has no gain, it lists the roles that are held after the change,
/// or those from before it if none are left.
fn roles_label(data: &EventData) -> Option<String> {
    let held_roles = data.roles().map(|roles| if roles.after.is_empty() { roles.before } else { roles.after });
    let roles = data.gained().or(held_roles.as_ref())?;
    if roles.is_empty() {
        return None;
    }
    let names: Vec<&str> = roles.iter().map(Role::as_str).collect();
    Some(names.join(","))
}
