//! Events that never happened, for rehearsals.

use serde_json::{Value, json};

use crate::model::{self, Data, Event, EventType, Severity};

/// One that nobody can take for a real one.
pub fn test(webhook: &str) -> Event {
    let summary = format!("[TEST] This is a test of webhook {webhook}. Nothing changed in Atlas");
    Event::new(EventType::WebhookTest, Severity::Info, &summary, Data::default(), model::now())
}

fn every_field() -> Value {
    let (at, named, roles) = (model::now(), json!({"id": "0", "name": "a \"name\""}), json!(["GROUP_OWNER"]));
    let (who, via) = (
        json!({"kind": "user", "id": "0", "name": "ada@example.com", "description": "text"}),
        json!({"kind": "team", "name": "SRE"}),
    );
    json!({
        "organization": named, "project": named, "affected_projects": [named], "team": named, "principal": who, "created": [who],
        "roles": {"before": roles, "after": roles, "added": roles, "removed": roles}, "gained": roles,
        "status": {"before": "pending", "after": "active"},
        "invitation": {"created_at": at, "expires_at": at, "invited_by": "text"},
        "actor": {"name": "text", "address": "203.0.113.7", "at": at, "description": "text", "delegate": "text"},
        "via": via, "paths": [via], "remaining_paths": [via], "still_has_access": true, "flapping": true,
        "members": [{"principal": who, "status": "active", "roles": roles, "project": named, "via": via}],
        "network": {"entry": "0.0.0.0/0", "comment": "text", "until": at},
        "setting": {"name": "text", "before": true, "after": false},
        "sources": ["teams"], "rule": "max_owners", "resolution": "fixed", "expires_at": at,
        "previous_name": "text", "webhook": "text", "condition": "text", "detail": "text", "link": "text", "expected": "text",
        "owner": "text", "review": {"id": "text", "signer": "text", "as_of": model::now(), "kept": 1, "revoked": 1, "files": [{"name": "text", "sha256": "text"}]},
        "drift": {"state": "wider", "kind": "user", "name": "text", "address": "text"},
        "transient": "membership", "unreadable": [{"scopes": ["text"], "sources": ["teams"]}],
    })
}

fn with(kind: EventType, severity: Severity, data: Value) -> Event {
    let event =
        Event::new(kind, severity, "A \"sample\"", serde_json::from_value(data).unwrap_or_default(), model::now());
    Event { chain_head: Some("0".repeat(64)), ..event }
}

/// With no field left null.
pub fn full(kind: EventType) -> Event {
    with(kind, Severity::Critical, every_field())
}

/// With only the fields that every event of its type has.
pub fn usual(kind: EventType) -> Event {
    let name = kind.to_string();
    let fields = match (name.split('.').next(), kind) {
        (_, EventType::AuditBaseline) => "organization link affected_projects sources members",
        (_, EventType::AuditNarrowed) => "organization affected_projects sources",
        (_, EventType::ProjectAdded) => "organization link project members",
        (Some("member"), _) => "organization link principal roles status",
        (Some("invitation"), _) => "organization link principal roles status invitation",
        (Some("team"), _) => "organization link principal roles status team affected_projects",
        (Some("role"), _) => "organization link project roles members detail",
        (Some("network"), _) => "organization link project network",
        (Some("setting"), _) => "organization link setting",
        (Some("project"), _) => "organization link project",
        (Some("access" | "credential"), _) => "organization link principal",
        (Some("policy"), _) => "organization link rule condition",
        (Some("review"), _) => "review",
        (Some("audit"), _) => "affected_projects condition detail",
        _ => "webhook",
    };
    let all = every_field();
    with(kind, Severity::Info, fields.split(' ').map(|field| (field.to_owned(), all[field].clone())).collect())
}

#[cfg(test)]
#[test]
fn the_full_sample_has_no_null() {
    assert!(!json!(full(EventType::MemberAdded)).to_string().contains("null"));
}
