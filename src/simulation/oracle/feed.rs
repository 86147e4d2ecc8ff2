//! Reads the entries of Atlas's activity feeds.

use chrono::TimeDelta;

use super::event::{Event, text};
use crate::simulation::world::{FeedEntry, Snapshot};

/// The name that events give to an actor who works for MongoDB.
pub const STAFF_ACTOR: &str = "MongoDB staff";

/// After a downtime, the audit does not read feed entries that are this old or older.
pub const MAX_ENTRY_AGE: TimeDelta = TimeDelta::days(7);

/// Returns the feed entries of all the snapshots, oldest first.
pub fn entries(snapshots: &[Snapshot]) -> impl Iterator<Item = &FeedEntry> {
    snapshots.iter().flat_map(|snapshot| &snapshot.entries)
}

impl FeedEntry {
    pub fn type_name(&self) -> &str {
        text(&self.json, "/eventTypeName")
    }

    pub fn type_contains_any(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.type_name().contains(word))
    }

    pub fn is_removal(&self) -> bool {
        self.type_contains_any(&["REMOVED", "DELETED"])
    }

    /// Returns the project in which the change happened, or `None` if it happened in the organization.
    pub fn project_id(&self) -> Option<&str> {
        self.json["groupId"].as_str()
    }

    pub fn is_lost(&self) -> bool {
        self.delay.is_none()
    }

    pub fn is_late_or_lost(&self) -> bool {
        self.delay != Some(TimeDelta::zero())
    }

    /// Returns who made the change, as an event would name them.
    pub fn actor(&self) -> String {
        if self.json["isGlobalAdmin"] == true {
            return STAFF_ACTOR.to_owned();
        }
        // An entry has only one of these two fields.
        [text(&self.json, "/username"), text(&self.json, "/publicKey")].concat()
    }

    pub fn is_about_database_user(&self, name: &str) -> bool {
        self.json["dbUserUsername"] == name
    }

    /// Whether the entry is about the same principal as an event, or both are about networks.
    pub fn has_same_subject(&self, event: &Event) -> bool {
        let principal = event.principal();
        if !principal.is_object() {
            return event.event_type().starts_with("network.") && self.type_name().starts_with("NETWORK");
        }

        let fields = ["/targetUsername", "/targetPublicKey", "/dbUserUsername", "/teamId", "/clientId"];
        let targets = fields.map(|field| text(&self.json, field));
        targets.contains(&text(principal, "/name")) || targets.contains(&text(principal, "/id"))
    }
}
