//! The rows that describe what the daemon has done: events, deliveries and its own status.

use super::{optional, optional_time, role_codes, scope_id, scope_name};
use crate::model::{Actor, Event, text};
use crate::output::Row;
use crate::query::status;
use crate::store::Delivery;

impl Row for Event {
    const COLUMNS: &[&str] = &[
        "timestamp",
        "id",
        "type",
        "severity",
        "summary",
        "organization",
        "organization_id",
        "project",
        "project_id",
        "principal",
        "principal_kind",
        "roles_added",
        "roles_removed",
        "actor",
        "actor_address",
        "by",
        "expected",
    ];
    const SHOWN: &[(&str, &str)] = &[
        ("timestamp", "TIME"),
        ("severity", "SEVERITY"),
        ("type", "TYPE"),
        ("summary", "SUMMARY"),
        ("by", "BY"),
        ("expected", "EXPECTED"),
    ];

    fn cells(&self) -> Vec<String> {
        let principal = self.data.principal();
        let roles = self.data.roles();
        let actor = self.actor.as_ref();
        vec![
            text::time(self.timestamp),
            self.id.0.clone(),
            self.kind().to_string(),
            self.severity.to_string(),
            self.summary.clone(),
            scope_name(self.data.organization()),
            scope_id(self.data.organization()),
            scope_name(self.data.project()),
            scope_id(self.data.project()),
            optional(principal.map(|principal| &principal.name)),
            optional(principal.map(|principal| principal.kind)),
            roles.as_ref().map(|roles| role_codes(&roles.added)).unwrap_or_default(),
            roles.as_ref().map(|roles| role_codes(&roles.removed)).unwrap_or_default(),
            optional(actor.map(|actor| &actor.name)),
            optional(actor.and_then(|actor| actor.address.as_ref())),
            optional(actor.map(Actor::title)),
            optional(self.expected.as_ref()),
        ]
    }
}

impl Row for Delivery {
    const COLUMNS: &[&str] = &[
        "id",
        "webhook",
        "state",
        "event_id",
        "type",
        "summary",
        "queued_at",
        "attempts",
        "last_attempt_at",
        "last_error",
    ];
    const SHOWN: &[(&str, &str)] = &[
        ("queued_at", "QUEUED"),
        ("webhook", "WEBHOOK"),
        ("state", "STATE"),
        ("attempts", "ATTEMPTS"),
        ("summary", "ALERT"),
        ("last_error", "LAST ERROR"),
    ];

    fn cells(&self) -> Vec<String> {
        vec![
            self.id.to_string(),
            self.webhook.clone(),
            self.state.to_string(),
            self.event_id.0.clone(),
            self.kind.to_string(),
            self.summary.clone(),
            text::time(self.queued_at),
            self.attempts.to_string(),
            optional_time(self.last_attempt_at),
            optional(self.last_error.as_ref()),
        ]
    }
}

impl Row for status::Item {
    const COLUMNS: &[&str] = &["kind", "name", "state", "detail", "at", "pending", "set_aside"];
    const SHOWN: &[(&str, &str)] = &[("kind", "KIND"), ("name", "NAME"), ("state", "STATE"), ("detail", "DETAIL")];

    fn cells(&self) -> Vec<String> {
        vec![
            self.kind.to_owned(),
            self.name.clone(),
            self.state.clone(),
            self.detail.clone(),
            optional_time(self.at),
            optional(self.pending),
            optional(self.set_aside),
        ]
    }
}
