//! An event, cut down to what is predicted of it.

use crate::simulation::oracle::{Ids, Told};

/// All that is predicted of an event. `routing` works out its webhooks from this.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gist {
    pub kind: String,
    pub severity: String,
    pub subject: String,
    /// Empty for the organization.
    pub scope: String,
    pub projects: Ids,
    pub actor: String,
    pub still_has_access: Option<bool>,
}

impl Gist {
    pub fn new(kind: &str, severity: &str, subject: &str) -> Self {
        Self { kind: kind.to_owned(), severity: severity.to_owned(), subject: subject.to_owned(), ..Self::default() }
    }

    pub fn of(told: &Told) -> Self {
        let data = told.data();
        let subject = match told.text("/type") {
            "policy.violated" => told.text("/data/condition").splitn(3, ':').last().unwrap().to_owned(),
            "policy.resolved" => {
                let rule = told.text("/data/condition").splitn(3, ':').last().unwrap();
                format!("{rule} {}", told.text("/data/resolution").replace("unwatched", "fixed"))
            }
            "access.transient" if data["principal"].is_null() => told.text("/data/transient").to_owned(),
            "access.transient" => format!("{} {}", told.principal(), told.text("/data/transient")),
            _ if data["principal"].is_object() => format!("{}{}", told.principal(), told.text("/data/team/id")),
            _ => [told.text("/data/network/entry"), told.text("/data/setting/name")].concat(),
        };
        Self {
            scope: if told.text("/type").starts_with("policy.") { "" } else { told.text("/data/project/id") }
                .to_owned(),
            projects: if told.is("policy.resolved") { Ids::new() } else { told.project_ids() },
            actor: told.text("/data/actor/name").to_owned(),
            still_has_access: data["still_has_access"].as_bool(),
            ..Self::new(told.text("/type"), told.text("/severity"), &subject)
        }
    }

    pub fn in_scope(self, project: Option<&str>) -> Self {
        Self {
            scope: project.unwrap_or_default().to_owned(),
            projects: project.map(str::to_owned).into_iter().collect(),
            ..self
        }
    }

    pub fn by(self, actor: String) -> Self {
        Self { actor, ..self }
    }
}
