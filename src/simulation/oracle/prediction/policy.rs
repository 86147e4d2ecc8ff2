//! Predicts the starts and ends of violations, by comparing the broken rules with those open at the last checkpoint.

use super::{EventOutline, NO_PROJECTS};
use crate::simulation::oracle::violations::{Violation, condition_prefix};
use crate::simulation::oracle::{Event, Oracle, ProjectIds};
use crate::simulation::world::World;

impl Oracle {
    /// Returns `None` if it is uncertain which projects have exceptions.
    pub(super) fn predict_policy_events(&self, world: &World, watched: &ProjectIds) -> Option<Vec<EventOutline>> {
        let excepted = self.excepted_projects(&world.org);
        if !excepted.is_exact() {
            return None;
        }

        let snapshot = world.snapshots.last().unwrap();
        let violations = self.policy_scope(watched, &excepted.surely).violations(snapshot, world.now());
        let without_exceptions = self.policy_scope(watched, &NO_PROJECTS).violations(snapshot, world.now());
        let prefix = condition_prefix(&world.org);
        let open_before = &self.open_conditions_at_checkpoint;
        let mut outlines = Vec::new();

        for (key, violation) in &violations {
            let start = open_before.get(&format!("{prefix}{key}"));
            if start.is_none_or(|start| has_spread(violation, start)) {
                let severity = if violation.is_critical { "critical" } else { "warning" };
                outlines
                    .push(EventOutline::new("policy.violated", severity, key).affecting(violation.projects.clone()));
            }
        }

        for key in open_before.keys().filter_map(|condition| condition.strip_prefix(&prefix)) {
            if violations.contains_key(key) {
                continue;
            }
            let resolution = if key.starts_with("roster") && !self.alerting.has_roster {
                "rule_removed"
            } else if without_exceptions.contains_key(key) {
                "excepted"
            } else {
                "fixed"
            };
            outlines.push(EventOutline::new("policy.resolved", "info", &format!("{key} {resolution}")));
        }
        Some(outlines)
    }
}

/// Whether an open violation must be raised again, because it has reached another project or has become critical.
fn has_spread(violation: &Violation, start: &Event) -> bool {
    let has_new_project = violation.is_about_principal && !violation.projects.is_subset(&start.project_ids());
    has_new_project || (violation.is_critical && !start.is_critical())
}
