//! Which events a webhook wants.

use crate::model::{Event, EventType, Listings, Selector, Severity};

/// A webhook's filters. Its fingerprint hashes the `Debug` form of this type, so its name and fields must not change.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    pub webhook: String,
    pub events: Option<Vec<EventType>>,
    pub projects: Option<Selector>,
    pub min_severity: Option<Severity>,
    pub include_expected: bool,
    /// Whether the receiver keeps a condition open until it is sent the end.
    pub tracks_conditions: bool,
    /// Whether it wakes someone. Without `events` and `min_severity`, it then gets only what is urgent.
    pub is_pager: bool,
}

impl Route {
    /// `listings` has the former names of the projects, by which they match too.
    pub fn wants(&self, event: &Event, listings: &Listings) -> bool {
        let is_about_itself = event.data.webhook() == Some(&self.webhook);
        let is_muted = event.expected.is_some() && !self.include_expected;
        !is_about_itself && !is_muted && self.wants_type_and_severity(event) && self.wants_projects(event, listings)
    }

    fn wants_type_and_severity(&self, event: &Event) -> bool {
        // A receiver that tracks conditions has a use for an end only where it would have had the start.
        let (kind, severity) = match event.kind().closes() {
            Some(start) if self.tracks_conditions => (start, Severity::Warning),
            _ => (event.kind(), event.severity),
        };
        if self.is_pager && self.events.is_none() && self.min_severity.is_none() {
            return severity == Severity::Critical || kind == EventType::AuditFailing;
        }
        let is_wanted_type = |types: &Vec<EventType>| {
            types.contains(&kind) || event.data.stands_for().iter().any(|part| types.contains(part))
        };
        self.events.as_ref().is_none_or(is_wanted_type) && self.min_severity.is_none_or(|minimum| severity >= minimum)
    }

    fn wants_projects(&self, event: &Event, listings: &Listings) -> bool {
        let Some(selector) = &self.projects else { return true };
        if event.data.has_unknown_reach() {
            return true;
        }
        let projects = event.data.projects();
        if projects.is_empty() {
            // An event about the audit itself that names no project concerns them all.
            return event.data.principal().is_none() || event.kind() == EventType::CredentialExpiring;
        }
        projects.iter().any(|project| selector.matches_any(project, listings.names(&project.id)))
    }
}
