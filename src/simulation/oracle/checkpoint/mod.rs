//! Checks, after a poll that has read everything, that the audit has caught up and has left nothing out.
//!
//! `Oracle::check_checkpoint` lists the checks. Each has a file of its own.

mod feed_only;
mod gains;
mod open_violations;
mod queries;
mod replay;
mod watching;

pub use queries::{CommandAnswers, ProjectAnswers, QueryAnswers};

use super::projects::ProjectBounds;
use super::{CheckResult, Checkpoint, Disturbance, Oracle};
use crate::simulation::world::World;

impl Oracle {
    /// Runs every check that applies at a checkpoint. If they pass, later checks compare with this checkpoint.
    pub fn check_checkpoint(&mut self, world: &World, answers: &QueryAnswers) -> CheckResult {
        let watched = self.watched_projects(&world.org);

        self.check_queries(world, &watched, answers)?;
        self.check_first_reads_are_reported(&watched)?;
        self.check_unwatched_projects_are_reported(world, &watched)?;
        self.check_gains_are_reported(world, self.config(), &watched.surely)?;
        self.check_feed_only_changes_are_reported(world, &watched.surely)?;
        self.check_replay(world, &watched.surely)?;
        self.check_open_violations(world, &watched)?;
        self.check_alarms_have_ended(world)?;
        self.predicted_events += self.check_prediction(world, &watched)?;

        self.record_checkpoint(world, watched);
        Ok(())
    }

    fn record_checkpoint(&mut self, world: &World, watched: ProjectBounds) {
        for id in &watched.surely {
            self.project_names.pin(id, &world.org.projects[id]);
        }

        self.ever_watched.extend(watched.possibly.iter().cloned());
        if !self.is_fault_free() {
            // A read between the two checkpoints may have watched any project that existed at the time.
            for snapshot in self.snapshots_since_checkpoint(world) {
                self.ever_watched.extend(snapshot.org.projects.keys().cloned());
            }
        }

        self.last_checkpoint = Some(Checkpoint {
            at: world.now(),
            snapshot_index: world.snapshots.len() - 1,
            event_count: self.events.len(),
            watched,
        });
        self.recent_configs = vec![self.config().clone()];
        self.disturbance = Disturbance::None;
        self.open_conditions_at_checkpoint = self.open_conditions.clone();
    }
}
