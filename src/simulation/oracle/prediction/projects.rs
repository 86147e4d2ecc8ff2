//! Predicts the events about projects that were removed, renamed, added or read for the first time.

use super::actions::{ActionKind, Actions};
use super::{EventOutline, Interval, Prediction};
use crate::simulation::changes::OPEN_NETWORK;
use crate::simulation::oracle::ProjectIds;
use crate::simulation::oracle::truth::{self, Membership, is_privileged};

impl Interval<'_> {
    pub(super) fn predict_projects(&self, prediction: &mut Prediction) {
        let Self { before, after, .. } = self;

        for project in before.watched.difference(after.watched) {
            let actor = self.project_actor(project, "GROUP_DELETED", ActionKind::Removed);
            prediction.required.push(EventOutline::new("project.removed", "info", "").in_project(project).by(&actor));
        }

        for project in before.watched.intersection(after.watched) {
            if before.org.projects[project] != after.org.projects[project] {
                let actor = self.project_actor(project, "GROUP_NAME", ActionKind::Edited);
                let renamed = EventOutline::new("project.renamed", "info", "");
                prediction.required.push(renamed.in_project(project).by(&actor));
            }
        }

        // Each new project has an event of its own. The older projects that are read for the first time share one.
        let mut baseline_projects = ProjectIds::new();
        for project in after.watched.difference(before.watched) {
            if self.is_new(project) {
                let actor = self.project_actor(project, "GROUP_CREATED", ActionKind::Added);
                let network = if self.is_open_to_the_internet(project) { OPEN_NETWORK } else { "" };
                let added = EventOutline::new("project.added", self.severity_of_new_project(project), network);
                prediction.required.push(added.in_project(project).by(&actor));
            } else {
                baseline_projects.insert(project.clone());
            }
        }
        if !baseline_projects.is_empty() {
            prediction.required.push(EventOutline::new("audit.baseline", "info", "").affecting(baseline_projects));
        }
    }

    fn project_actor(&self, project: &str, entry_type_prefix: &str, kind: ActionKind) -> String {
        Actions::with_type_prefix(&self.entries, Some(project), entry_type_prefix).sole_actor(&[kind])
    }

    fn is_open_to_the_internet(&self, project: &str) -> bool {
        let entry = (project.to_owned(), OPEN_NETWORK.to_owned());
        !self.config.has_users_only && self.after.org.networks.contains(&entry)
    }

    fn severity_of_new_project(&self, project: &str) -> &'static str {
        let org = self.after.org;
        let memberships = truth::memberships(self.config, org, &[project.to_owned()].into(), self.after.at);
        let members: Vec<&Membership> = memberships
            .iter()
            .filter(|(key, membership)| key.project.is_some() && membership.is_live())
            .map(|(_, membership)| membership)
            .collect();

        let mut roles = members.iter().flat_map(|membership| &membership.roles);
        let has_privileged_member = roles.any(|role| is_privileged(role, org, Some(project)));
        if has_privileged_member || self.is_open_to_the_internet(project) {
            "critical"
        } else if members.is_empty() {
            "info"
        } else {
            "warning"
        }
    }
}
