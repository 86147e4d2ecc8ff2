//! Events that never happened, for rehearsals.

use serde_json::{Value, json};

use crate::model::{self, Event, EventData, EventType, Severity};

/// One that nobody can take for a real one.
pub fn test(webhook: &str) -> Event {
    let summary = format!("[TEST] This is a test of webhook {webhook}. Nothing changed in Atlas");
    Event::new(EventData::WebhookTest, Severity::Info, &summary, model::now())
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

/// A payload in which the fields of `data` that `is_filled` accepts have a value, and all others are null.
fn payload(kind: EventType, severity: Severity, is_filled: impl Fn(&str) -> bool) -> Value {
    let mut data = every_field();
    for (name, value) in data.as_object_mut().into_iter().flatten() {
        if !is_filled(name) {
            *value = Value::Null;
        }
    }
    let event = Event::new(EventData::WebhookTest, severity, "A \"sample\"", model::now());
    let mut payload = json!(Event { chain_head: Some("0".repeat(64)), ..event });
    payload["type"] = json!(kind);
    payload["data"] = data;
    payload
}

/// A payload with no field left null.
pub fn full(kind: EventType) -> Value {
    payload(kind, Severity::Critical, |_| true)
}

/// A payload with only the fields that every event of its type has.
pub fn usual(kind: EventType) -> Value {
    use EventType::*;
    let fields: &[&str] = match kind {
        MemberAdded | MemberRemoved | RolesChanged | MemberRenamed | StatusChanged | CredentialChanged
        | MemberExtended => &["organization", "link", "principal", "roles", "status"],
        InvitationCreated | InvitationExpiring | InvitationAccepted | InvitationExpired | InvitationRejected
        | InvitationRevoked | InvitationRenewed => {
            &["organization", "link", "principal", "roles", "status", "invitation"]
        }
        TeamMemberAdded | TeamMemberRemoved => {
            &["organization", "link", "principal", "roles", "status", "team", "affected_projects"]
        }
        ProjectAdded => &["organization", "link", "project", "members"],
        ProjectRemoved | ProjectRenamed => &["organization", "link", "project"],
        RoleChanged => &["organization", "link", "project", "roles", "members", "detail"],
        NetworkAdded | NetworkRemoved => &["organization", "link", "project", "network"],
        SettingChanged => &["organization", "link", "setting"],
        AccessTransient | CredentialExpiring => &["organization", "link", "principal"],
        PolicyViolated | PolicyResolved => &["organization", "link", "rule", "condition"],
        AuditBaseline => &["organization", "link", "affected_projects", "sources", "members"],
        AuditNarrowed => &["organization", "affected_projects", "sources"],
        AuditFailing | AuditRecovered => &["affected_projects", "condition", "detail"],
        ReviewSigned => &["review"],
        WebhookFailing | WebhookRecovered | WebhookDiscarded | WebhookTest => &["webhook"],
    };
    payload(kind, Severity::Info, |name| fields.contains(&name))
}

#[cfg(test)]
#[test]
fn the_full_sample_has_every_field_of_a_real_payload_and_no_null() {
    let field_names = |payload: Value| Vec::from_iter(payload["data"].as_object().unwrap().keys().cloned());
    let sample = full(EventType::MemberAdded);
    assert!(!sample.to_string().contains("null"));
    assert_eq!(field_names(sample), field_names(json!(test("chat"))));
}
