//! An event as a receiver gets it.

use std::collections::BTreeSet;

use chrono::{DateTime, Utc};
use serde_json::Value;

pub type Time = DateTime<Utc>;

#[derive(Clone)]
pub struct Told {
    pub event: Value,
    /// By Atlas's clock.
    pub at: Time,
    pub webhooks: BTreeSet<String>,
}

pub fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

impl Told {
    pub fn text(&self, pointer: &str) -> &str {
        text(&self.event, pointer)
    }

    pub fn is(&self, kind: &str) -> bool {
        self.text("/type") == kind
    }

    pub fn data(&self) -> &Value {
        &self.event["data"]
    }

    pub fn list(&self, pointer: &str) -> &[Value] {
        self.event.pointer(pointer).and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }

    /// The project, or the affected ones.
    pub fn projects(&self) -> impl Iterator<Item = &Value> {
        self.list("/data/affected_projects").iter().chain(Some(&self.data()["project"]).filter(|it| it.is_object()))
    }

    pub fn project_ids(&self) -> BTreeSet<String> {
        self.projects().map(|project| text(project, "/id").to_owned()).collect()
    }

    pub fn names(&self, project: &str) -> bool {
        self.projects().any(|it| it["id"] == project)
    }

    /// A team by its id, since its name may be out of reach, and any other principal by its name.
    pub fn principal(&self) -> String {
        let kind = self.text("/data/principal/kind");
        let by_id = ["team", "service_account"].contains(&kind);
        format!("{kind} {}", self.text(if by_id { "/data/principal/id" } else { "/data/principal/name" }))
    }

    /// For an alarm: each scope and source that it names.
    pub fn unreadable(&self) -> BTreeSet<(String, String)> {
        let strings =
            |list: &Value| Vec::from_iter(list.as_array().into_iter().flatten().map(|it| text(it, "").to_owned()));
        let mut pairs = BTreeSet::new();
        for group in self.list("/data/unreadable") {
            for scope in strings(&group["scopes"]) {
                pairs.extend(strings(&group["sources"]).into_iter().map(|source| (scope.clone(), source)));
            }
        }
        pairs
    }
}
