//! Writes entries to a simulated organization's activity feed.

use serde_json::{Value, json};

use super::org::{Kind, Org, STAFF};

/// The events about a project itself that Atlas puts on the organization's feed.
const PROJECT_LIFECYCLE_EVENTS: [&str; 3] = ["GROUP_CREATED", "GROUP_DELETED", "GROUP_MOVED_FROM_ORG"];

impl Org {
    /// Writes an entry to the feed on which Atlas was observed to put events of its kind.
    ///
    /// `project` is a project's id, and `subject` is the kind and name of the member that the event is about.
    pub fn log(&mut self, event: &str, project: Option<&str>, subject: Option<(Kind, &str)>) {
        let mut entry = json!({
            "id": self.new_id(),
            "created": self.timestamp(),
            "eventTypeName": event,
            "orgId": self.id,
            "isGlobalAdmin": self.actor == STAFF,
        });

        if self.actor != STAFF {
            let actor_field = if self.actor.contains('@') { "username" } else { "publicKey" };
            entry[actor_field] = json!(self.actor);
            entry["remoteAddress"] = json!("203.0.113.7");
        }
        if let Some(project) = project {
            entry["groupId"] = json!(project);
        }
        match subject {
            Some((Kind::User, name)) => entry["targetUsername"] = json!(name),
            Some((Kind::Key, name)) => entry["targetPublicKey"] = json!(name),
            Some((Kind::DatabaseUser, name)) => entry["dbUserUsername"] = json!(name),
            Some((Kind::Team, name)) => entry["teamId"] = json!(self.member(Kind::Team, name).id),
            Some((Kind::Account, name)) => entry["clientId"] = json!(self.member(Kind::Account, name).id),
            None => {}
        }

        let subject_kind = subject.map(|(kind, _)| kind);
        let is_on_org_feed = project.is_none() || self.is_project_event_on_org_feed(event, subject_kind);
        self.feed.push((entry, is_on_org_feed, !is_on_org_feed));
    }

    /// Writes an entry that has additional fields, such as `whitelistEntry`.
    pub fn log_with(&mut self, event: &str, project: Option<&str>, fields: &[(&str, &str)]) {
        self.log(event, project, None);
        self.extend_last_entry(fields);
    }

    pub(super) fn extend_last_entry(&mut self, fields: &[(&str, &str)]) {
        let Some((entry, ..)) = self.feed.last_mut() else { return };
        for &(name, value) in fields {
            entry[name] = Value::from(value);
        }
    }

    fn is_project_event_on_org_feed(&self, event: &str, subject_kind: Option<Kind>) -> bool {
        match subject_kind {
            Some(Kind::Account) => self.tells_of_accounts_on_org_feed,
            Some(Kind::Team) => true,
            Some(Kind::User | Kind::Key | Kind::DatabaseUser) => false,
            None => PROJECT_LIFECYCLE_EVENTS.contains(&event),
        }
    }
}
