//! Nobody who has left, or whom the directory does not know, has access or an invitation.

use super::check::{Advice, Check, Definition, Finding, Inspection, Key, Scene};
use super::people::{self, AboutPeople, Way};
use crate::model::{Data, Employment, Entry, Holdings, Kind, Severity, role};

#[derive(Clone, Debug, PartialEq)]
pub struct Roster;

impl Definition for Roster {
    const HAS_OWN_TABLE: bool = true;

    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.has_table().then_some(Self))
    }

    fn recommended() -> Option<Self> {
        None
    }

    fn advice(_: &Data) -> Advice {
        Advice {
            title: "Access that has outlasted a job",
            why: "Whoever has left can still get in.",
            fix: "Remove them from the organization. Delete what they own, or change its secret and give it a new \
                  owner.",
            controls: [&["CC6.2"], &["A.5.18"], &["8.2.5"]],
        }
    }
}

impl AboutPeople for Roster {
    fn objection(&self, scene: &Scene, person: &Entry) -> Option<String> {
        match scene.roster?.look_up(&person.name).0 {
            Employment::Active => None,
            Employment::Disabled => Some("has left, by the roster".to_owned()),
            Employment::Absent => Some("is not in the roster".to_owned()),
        }
    }

    /// Whoever takes the access away needs every way in, and the privileged roles first.
    fn add_way(&self, scene: &Scene, way: &Way, finding: &mut Finding) {
        for role in way.roles.iter().filter(|role| scene.policy.is_privileged(role)) {
            let held = finding.data.roles.get_or_insert_default();
            held.before.insert((*role).to_owned());
            held.after.insert((*role).to_owned());
            finding.severity = Severity::Critical;
        }
        let words = match &way.project {
            Some((project, via)) => format!("{} {}", project.name, via.phrase()),
            None => format!("the organization as {}", role::console_names(&way.person.roles)),
        };
        let ways = finding.data.detail.get_or_insert_default();
        if ways.rsplit("; ").next() != Some(&words) {
            *ways += &format!("{}{words}", if ways.is_empty() { "" } else { "; " });
        }
    }
}

impl Check for Roster {
    fn limit(&self) -> String {
        String::new()
    }

    fn obstacle(&self, scene: &Scene) -> Option<&'static str> {
        scene.roster.is_none().then_some("the roster cannot be used")
    }

    fn rests_on(&self, kind: Kind) -> bool {
        people::rests_on(kind)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &Holdings) {
        people::in_project(self, inspection, project);
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        people::in_organization(self, inspection);
    }
}
