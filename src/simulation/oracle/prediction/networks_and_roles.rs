//! Predicts the events about a project's IP access list and its custom database role.

use std::collections::BTreeSet;

use super::actions::ActionKind::{Added, Edited, Removed};
use super::actions::Actions;
use super::{EventOutline, Interval, Prediction};
use crate::fake_atlas::Org;
use crate::simulation::changes::{CUSTOM_ROLE, OPEN_NETWORK};
use crate::simulation::oracle::truth;

impl Interval<'_> {
    pub(super) fn predict_networks_and_custom_roles(&self, prediction: &mut Prediction) {
        if self.config.has_users_only {
            return;
        }
        for project in self.after.watched.iter().filter(|project| self.follows_feed_of(Some(project))) {
            self.predict_networks(project, prediction);
            self.predict_custom_role(project, prediction);
        }
    }

    fn predict_networks(&self, project: &str, prediction: &mut Prediction) {
        let old_blocks = network_blocks(self.before.org, project);
        let new_blocks = network_blocks(self.after.org, project);
        let added_blocks = &new_blocks - &old_blocks;

        let actions = Actions::with_type_prefix(&self.entries, Some(project), "NETWORK");
        let added_by = actions.sole_actor(&[Added]);
        let removed_by = actions.sole_actor(&[Removed]);

        // The networks of a new project are covered by its `project.added`.
        if !self.is_new(project) {
            for block in &added_blocks {
                let severity = if *block == OPEN_NETWORK { "critical" } else { "warning" };
                let added = EventOutline::new("network.added", severity, block);
                prediction.required.push(added.in_project(project).by(&added_by));
            }
            for block in old_blocks.difference(&new_blocks) {
                let removed = EventOutline::new("network.removed", "info", block);
                prediction.required.push(removed.in_project(project).by(&removed_by));
            }
        }

        // The feed names no network, so one that came and went must be reported only if nothing else happened.
        let transient = EventOutline::new("access.transient", "warning", "network").in_project(project).by(&added_by);
        if old_blocks == new_blocks && actions.kinds() == [Added, Removed] {
            prediction.required.push(transient);
        } else if actions.count(&[Added]) > added_blocks.len() {
            prediction.allowed.push(transient);
        }
    }

    fn predict_custom_role(&self, project: &str, prediction: &mut Prediction) {
        let key = (project.to_owned(), CUSTOM_ROLE.to_owned());
        let old = self.before.org.custom_roles.get(&key);
        let new = self.after.org.custom_roles.get(&key);
        let actions = Actions::with_type_prefix(&self.entries, Some(project), "MONGODB_ROLE");

        if old == new {
            if !actions.0.is_empty() {
                let transient = EventOutline::new("access.transient", "warning", "custom_role");
                prediction.required.push(transient.in_project(project).by(&actions.sole_actor(&[Edited])));
            }
            return;
        }

        // The role of a new project is covered by its `project.added`, and a new role matters only once it is held.
        let is_held = self.is_custom_role_held(project);
        if self.is_new(project) || (old.is_none() && !is_held) {
            return;
        }

        let severity = if !is_held || inherits_admin(old) {
            "info"
        } else if inherits_admin(new) {
            "critical"
        } else {
            "warning"
        };
        let changed = EventOutline::new("role.changed", severity, "");
        prediction.required.push(changed.in_project(project).by(&actions.sole_actor(&[Added, Edited])));
    }

    fn is_custom_role_held(&self, project: &str) -> bool {
        let memberships = truth::memberships(self.config, self.after.org, &[project.to_owned()].into(), self.after.at);
        let prefix = format!("{CUSTOM_ROLE}@");
        memberships.values().flat_map(|membership| &membership.roles).any(|role| role.starts_with(&prefix))
    }
}

fn network_blocks<'a>(org: &'a Org, project: &str) -> BTreeSet<&'a str> {
    org.networks.iter().filter(|(id, _)| id == project).map(|(_, block)| block.as_str()).collect()
}

fn inherits_admin(definition: Option<&Vec<String>>) -> bool {
    definition.is_some_and(|roles| roles.iter().any(|role| role == "atlasAdmin"))
}
