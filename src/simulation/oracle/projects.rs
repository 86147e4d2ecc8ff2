//! Works out which projects are watched and which are muted.
//!
//! Both depend on the names under which the audit has read a project, because a rename in Atlas must neither end the
//! watching nor mute anything (rule 4). The oracle does not always know whether the audit saw a short-lived name, so
//! each answer has a lower and an upper bound.

use std::collections::{BTreeMap, BTreeSet};

use super::{Oracle, ProjectIds};
use crate::fake_atlas::Org;
use crate::simulation::config::MUTED_PROJECT;
use crate::simulation::world::Snapshot;

/// A set of projects that is not known exactly. `possibly` includes `surely`.
#[derive(Clone, Default)]
pub struct ProjectBounds {
    pub surely: ProjectIds,
    pub possibly: ProjectIds,
}

impl ProjectBounds {
    pub fn is_exact(&self) -> bool {
        self.surely == self.possibly
    }
}

/// A set of names for each project id.
#[derive(Default)]
pub struct NamesByProject(BTreeMap<String, BTreeSet<String>>);

impl NamesByProject {
    fn insert(&mut self, id: &str, name: &str) {
        self.0.entry(id.to_owned()).or_default().insert(name.to_owned());
    }

    pub fn of(&self, id: &str) -> Vec<&str> {
        let Some(names) = self.0.get(id) else {
            return Vec::new();
        };
        names.iter().map(String::as_str).collect()
    }
}

/// The names under which the audit has read each project.
#[derive(Default)]
pub struct ProjectNames {
    /// The names that a project had at a checkpoint.
    pub surely_seen: NamesByProject,
    /// The names that a project had while Atlas answered any request.
    pub possibly_seen: NamesByProject,
    /// The names that a project may have had when it was first read under the current muting rules.
    first_names: NamesByProject,
    /// The projects that a checkpoint has read under the current muting rules, so that their first name is fixed.
    pinned: ProjectIds,
}

impl ProjectNames {
    /// Starts afresh after an edit of the muting rules, which then apply to the names that the projects have next.
    pub fn reset_muting(&mut self) {
        self.first_names = NamesByProject::default();
        self.pinned.clear();
    }

    /// Records the names in those snapshots that the audit may have read.
    pub fn observe(&mut self, snapshots: &[Snapshot]) {
        for snapshot in snapshots.iter().filter(|snapshot| snapshot.was_observed) {
            for (id, name) in &snapshot.org.projects {
                self.possibly_seen.insert(id, name);
                if !self.pinned.contains(id) {
                    self.first_names.insert(id, name);
                }
            }
        }
    }

    /// Records that a checkpoint has read a project under this name.
    pub fn pin(&mut self, id: &str, name: &str) {
        self.surely_seen.insert(id, name);
        self.pinned.insert(id.to_owned());
    }

    pub fn is_pinned(&self, id: &str) -> bool {
        self.pinned.contains(id)
    }

    /// Whether the muting rules must cover a project: it has the muted name, and it had no other at its first read.
    pub fn is_surely_muted(&self, id: &str, name: &str) -> bool {
        name == MUTED_PROJECT && self.first_names.of(id).iter().all(|first_name| *first_name == MUTED_PROJECT)
    }

    /// Whether the muting rules may cover a project: it has the muted name, and may have had it at its first read.
    pub fn is_possibly_muted(&self, id: &str, name: &str) -> bool {
        let first_names = self.first_names.of(id);
        name == MUTED_PROJECT && (first_names.is_empty() || first_names.contains(&MUTED_PROJECT))
    }
}

impl Oracle {
    /// Returns the projects that the config selects, and those that it selected before they were renamed.
    pub(super) fn watched_projects(&self, org: &Org) -> ProjectBounds {
        let config = self.config();
        let before = self.watched_at_checkpoint();

        let mut watched = ProjectBounds::default();
        for (id, name) in org.projects.iter().filter(|(id, _)| config.can_read_project(id)) {
            let is_still_watched = self.is_config_unchanged() && before.surely.contains(id);
            let is_surely_watched = config.selects(id, name) || is_still_watched;

            let may_have_been_read = !self.is_fault_free() || before.possibly.contains(id);
            let former_names = self.project_names.possibly_seen.of(id);
            let had_selected_name = former_names.iter().any(|former_name| config.selects(id, former_name));

            if is_surely_watched {
                watched.surely.insert(id.clone());
            }
            if is_surely_watched || (may_have_been_read && had_selected_name) {
                watched.possibly.insert(id.clone());
            }
        }
        watched
    }

    /// Returns the projects to which the policy's exceptions apply.
    pub(super) fn excepted_projects(&self, org: &Org) -> ProjectBounds {
        let mut excepted = ProjectBounds::default();
        if self.alerting.muting.is_none() {
            return excepted;
        }

        for (id, name) in &org.projects {
            if self.project_names.is_surely_muted(id, name) {
                excepted.surely.insert(id.clone());
            }
            if self.project_names.is_possibly_muted(id, name) {
                excepted.possibly.insert(id.clone());
            }
        }
        excepted
    }
}
