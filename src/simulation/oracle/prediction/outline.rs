//! The form in which predicted and actual events are compared.

use crate::simulation::oracle::{Event, ProjectIds};

/// The fields of an event that are predicted. Its webhooks follow from these, and `per_event::routing` checks them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EventOutline {
    pub event_type: String,
    pub severity: String,
    /// What the event is about, such as a principal, a network, a setting or a violation.
    pub subject: String,
    /// The id of the project in which the change happened, or an empty string for the organization.
    pub scope: String,
    /// Every project that the event names.
    pub projects: ProjectIds,
    /// This is empty if the event names no actor.
    pub actor: String,
    pub still_has_access: Option<bool>,
}

impl EventOutline {
    pub fn new(event_type: &str, severity: &str, subject: &str) -> Self {
        Self {
            event_type: event_type.to_owned(),
            severity: severity.to_owned(),
            subject: subject.to_owned(),
            ..Self::default()
        }
    }

    pub fn from_event(event: &Event) -> Self {
        // The scope of a violation is not predicted, and neither are the projects that its end names.
        let scope = if event.event_type().starts_with("policy.") { "" } else { event.scope() };
        let projects = if event.is("policy.resolved") { ProjectIds::new() } else { event.project_ids() };
        Self {
            event_type: event.event_type().to_owned(),
            severity: event.severity().to_owned(),
            subject: subject_of(event),
            scope: scope.to_owned(),
            projects,
            actor: event.actor().to_owned(),
            still_has_access: event.data()["still_has_access"].as_bool(),
        }
    }

    /// Places the event in a project, which is then the only project that it names.
    pub fn in_project(self, project: &str) -> Self {
        Self { scope: project.to_owned(), projects: [project.to_owned()].into(), ..self }
    }

    /// Places the event in a project or, for `None`, leaves it in the organization.
    pub fn in_scope(self, project: Option<&str>) -> Self {
        match project {
            Some(id) => self.in_project(id),
            None => self,
        }
    }

    pub fn affecting(self, projects: ProjectIds) -> Self {
        Self { projects, ..self }
    }

    pub fn by(self, actor: &str) -> Self {
        Self { actor: actor.to_owned(), ..self }
    }
}

fn subject_of(event: &Event) -> String {
    // The key of a violation's condition is `policy:{organization}:{rule}:{subject}`.
    let violation = event.condition().splitn(3, ':').last().unwrap();
    let transient = event.text("/data/transient");

    match event.event_type() {
        "policy.violated" => violation.to_owned(),
        "policy.resolved" => {
            // The prediction does not distinguish these two resolutions. `per_event::conditions` checks each.
            let resolution = event.text("/data/resolution").replace("unwatched", "fixed");
            format!("{violation} {resolution}")
        }
        "access.transient" if event.principal().is_null() => transient.to_owned(),
        "access.transient" => format!("{} {transient}", event.principal_key()),
        _ if event.principal().is_object() => format!("{}{}", event.principal_key(), event.text("/data/team/id")),
        // An event has at most one of these two fields.
        _ => [event.text("/data/network/entry"), event.text("/data/setting/name")].concat(),
    }
}
