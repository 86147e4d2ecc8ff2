//! Checks that the audit reports when it starts to watch a project (rule 3), and when it stops (rule 4).

use crate::simulation::oracle::projects::ProjectBounds;
use crate::simulation::oracle::{CheckResult, Oracle, require};
use crate::simulation::world::World;

impl Oracle {
    pub(super) fn check_first_reads_are_reported(&self, watched: &ProjectBounds) -> CheckResult {
        let before = self.watched_at_checkpoint();
        for project in watched.surely.difference(&before.possibly) {
            // A project stays watched while it is unreadable, so the next read of it need not be the first.
            if self.all_configs.iter().any(|config| config.unreadable_projects().contains(project)) {
                continue;
            }
            let is_reported =
                self.was_reported("project.added", project) || self.was_reported("audit.baseline", project);
            require!(is_reported, "rule 3: the first read of {project} was not reported");
        }
        Ok(())
    }

    pub(super) fn check_unwatched_projects_are_reported(&self, world: &World, watched: &ProjectBounds) -> CheckResult {
        let before = self.watched_at_checkpoint();
        let unreadable = self.config().unreadable_projects();
        for project in before.surely.difference(&watched.possibly).filter(|id| !unreadable.contains(*id)) {
            let was_narrowed = !self.is_config_unchanged() && self.was_reported("audit.narrowed", project);
            let was_removed =
                !world.org.projects.contains_key(project) && self.was_reported("project.removed", project);
            require!(was_narrowed || was_removed, "rule 4: the end of {project} was not reported");
        }
        Ok(())
    }

    /// Whether an event of this type has named the project since the last checkpoint.
    fn was_reported(&self, event_type: &str, project: &str) -> bool {
        self.events_since_checkpoint().iter().any(|event| event.is(event_type) && event.names_project(project))
    }
}
