//! Makes up events, for testing a webhook and for checking a template.

use serde_json::{Value, json};

use crate::model::{self, Event, EventData, EventType, Severity};

/// Returns a test event that nobody can mistake for a real one.
pub fn test(webhook: &str) -> Event {
    let summary = format!("[TEST] This is a test of webhook {webhook}. Nothing changed in Atlas");
    Event::new(EventData::WebhookTest, Severity::Info, &summary, model::now())
}

/// Returns a payload in which no field is null.
pub fn full_payload(kind: EventType) -> Value {
    payload(kind, Severity::Critical, data_with_every_field())
}

/// Returns a payload with only the fields that every event of its type has. The other fields of `data` are null.
pub fn minimal_payload(kind: EventType) -> Value {
    let mut data = data_with_every_field();
    if let Some(fields) = data.as_object_mut() {
        for (name, value) in fields {
            if !guaranteed_fields(kind).contains(&name.as_str()) {
                *value = Value::Null;
            }
        }
    }
    payload(kind, Severity::Info, data)
}

fn payload(kind: EventType, severity: Severity, data: Value) -> Value {
    let mut event = Event::new(EventData::WebhookTest, severity, "A \"sample\"", model::now());
    event.chain_head = Some("0".repeat(64));

    let mut payload = json!(event);
    payload["type"] = json!(kind);
    payload["data"] = data;
    payload
}

/// Returns the `data` of a payload with a value in every field. Some names hold quotes, which show whether a template
/// escapes them.
fn data_with_every_field() -> Value {
    let at = model::now();
    let named = json!({"id": "0", "name": "a \"name\""});
    let roles = json!(["GROUP_OWNER"]);
    let principal = json!({"kind": "user", "id": "0", "name": "ada@example.com", "description": "text"});
    let path = json!({"kind": "team", "name": "SRE"});
    let review = json!({
        "id": "text",
        "signer": "text",
        "as_of": at,
        "kept": 1,
        "revoked": 1,
        "files": [{"name": "text", "sha256": "text"}],
    });

    json!({
        "organization": named,
        "project": named,
        "affected_projects": [named],
        "team": named,
        "principal": principal,
        "created": [principal],
        "roles": {"before": roles, "after": roles, "added": roles, "removed": roles},
        "gained": roles,
        "status": {"before": "pending", "after": "active"},
        "invitation": {"created_at": at, "expires_at": at, "invited_by": "text"},
        "actor": {"name": "text", "address": "203.0.113.7", "at": at, "description": "text", "delegate": "text"},
        "via": path,
        "paths": [path],
        "remaining_paths": [path],
        "still_has_access": true,
        "flapping": true,
        "members": [{"principal": principal, "status": "active", "roles": roles, "project": named, "via": path}],
        "network": {"entry": "0.0.0.0/0", "comment": "text", "until": at},
        "setting": {"name": "text", "before": true, "after": false},
        "sources": ["teams"],
        "rule": "max_owners",
        "resolution": "fixed",
        "expires_at": at,
        "previous_name": "text",
        "webhook": "text",
        "condition": "text",
        "detail": "text",
        "link": "text",
        "expected": "text",
        "owner": "text",
        "review": review,
        "drift": {"state": "wider", "kind": "user", "name": "text", "address": "text"},
        "transient": "membership",
        "unreadable": [{"scopes": ["text"], "sources": ["teams"]}],
    })
}

/// Returns the fields of `data` that every event of a type has.
fn guaranteed_fields(kind: EventType) -> &'static [&'static str] {
    use EventType::*;
    match kind {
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
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data_field_names(payload: &Value) -> Vec<&String> {
        payload["data"].as_object().unwrap().keys().collect()
    }

    #[test]
    fn the_full_sample_has_every_field_of_a_real_payload_and_no_null() {
        let sample = full_payload(EventType::MemberAdded);
        let real_payload = json!(test("chat"));
        assert!(!sample.to_string().contains("null"));
        assert_eq!(data_field_names(&sample), data_field_names(&real_payload));
    }
}
