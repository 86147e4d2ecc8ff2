//! An event as a receiver gets it, with accessors for the fields that the checks read.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{ProjectIds, Time};

#[derive(Clone)]
pub struct Event {
    pub json: Value,
    /// When the event was raised, by Atlas's clock.
    pub at: Time,
    /// The names of the webhooks that get the event.
    pub webhooks: BTreeSet<String>,
}

/// A source in one project or organization that an alarm names.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Unreadable {
    pub scope: String,
    pub source: String,
}

/// Returns the string at a JSON pointer, or an empty string if there is none.
pub fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

/// Returns the array at a JSON pointer, or an empty slice if there is none.
fn list<'a>(value: &'a Value, pointer: &str) -> &'a [Value] {
    value.pointer(pointer).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

impl Event {
    pub fn text(&self, pointer: &str) -> &str {
        text(&self.json, pointer)
    }

    pub fn list(&self, pointer: &str) -> &[Value] {
        list(&self.json, pointer)
    }

    pub fn strings(&self, pointer: &str) -> BTreeSet<&str> {
        self.list(pointer).iter().filter_map(Value::as_str).collect()
    }

    pub fn event_type(&self) -> &str {
        self.text("/type")
    }

    pub fn is(&self, event_type: &str) -> bool {
        self.event_type() == event_type
    }

    pub fn severity(&self) -> &str {
        self.text("/severity")
    }

    pub fn is_critical(&self) -> bool {
        self.severity() == "critical"
    }

    pub fn data(&self) -> &Value {
        &self.json["data"]
    }

    /// Returns the name of the actor, which is empty if the event has none.
    pub fn actor(&self) -> &str {
        self.text("/data/actor/name")
    }

    /// Returns the key of the condition that the event starts or ends, which is empty for other events.
    pub fn condition(&self) -> &str {
        self.text("/data/condition")
    }

    /// Returns the project in which the change happened, or `None` if it happened in the organization.
    pub fn project_id(&self) -> Option<&str> {
        self.data()["project"]["id"].as_str()
    }

    /// Returns the id of the project, or an empty string for the organization.
    pub fn scope(&self) -> &str {
        self.project_id().unwrap_or_default()
    }

    /// Returns the event's own project and its `affected_projects`.
    pub fn projects(&self) -> Vec<&Value> {
        let mut projects = Vec::from_iter(self.list("/data/affected_projects"));
        if self.data()["project"].is_object() {
            projects.push(&self.data()["project"]);
        }
        projects
    }

    pub fn project_ids(&self) -> ProjectIds {
        self.projects().iter().map(|project| text(project, "/id").to_owned()).collect()
    }

    pub fn names_project(&self, id: &str) -> bool {
        self.projects().iter().any(|project| project["id"] == id)
    }

    pub fn principal(&self) -> &Value {
        &self.data()["principal"]
    }

    pub fn principal_kind(&self) -> &str {
        self.text("/data/principal/kind")
    }

    pub fn principal_name(&self) -> &str {
        self.text("/data/principal/name")
    }

    /// Identifies the principal as `"{kind} {name}"`. Teams and service accounts go by their id instead, because the
    /// credential may be unable to read a team's name, and the feed names both only by id.
    pub fn principal_key(&self) -> String {
        let kind = self.principal_kind();
        let identifier = match kind {
            "team" | "service_account" => self.text("/data/principal/id"),
            _ => self.principal_name(),
        };
        format!("{kind} {identifier}")
    }

    /// Whether the change shows only in a project's flattened user list, which merges all paths and names none.
    pub fn is_from_flattened_list(&self) -> bool {
        !self.data()["via"].is_null()
    }

    /// Whether the event reports a legacy invitation that only the feed shows, so that its roles are unknown.
    pub fn is_unlisted_invitation(&self) -> bool {
        self.is("invitation.created") && self.data()["roles"].is_null()
    }

    /// Returns each pair of a scope and a source that an alarm names.
    pub fn unreadable(&self) -> BTreeSet<Unreadable> {
        let mut pairs = BTreeSet::new();
        for group in self.list("/data/unreadable") {
            for scope in list(group, "/scopes") {
                for source in list(group, "/sources") {
                    pairs.insert(Unreadable { scope: text(scope, "").to_owned(), source: text(source, "").to_owned() });
                }
            }
        }
        pairs
    }
}
