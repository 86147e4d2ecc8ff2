//! Checks that the violations which are open are exactly the rules that are broken (rule 5).

use crate::simulation::oracle::projects::ProjectBounds;
use crate::simulation::oracle::violations::{Violation, Violations, condition_prefix};
use crate::simulation::oracle::{CheckResult, Oracle, require};
use crate::simulation::world::World;

impl Oracle {
    /// A violation must be open if it exists in every scenario, and may be open if it exists in any.
    pub(super) fn check_open_violations(&self, world: &World, watched: &ProjectBounds) -> CheckResult {
        let scenarios = self.violations_by_scenario(world, watched);
        let prefix = condition_prefix(&world.org);

        // The stored state of an unreadable project can keep a violation open, or an exception in force.
        let is_everything_read = self.config().unreadable_projects().is_empty() && !watched.surely.is_empty();

        for (key, violation) in &scenarios[0] {
            let is_certain = scenarios.iter().all(|violations| violations.contains_key(key));
            if is_certain && (is_everything_read || !violation.projects.is_empty()) {
                let is_open = self.is_open_in_full(&format!("{prefix}{key}"), violation);
                require!(is_open, "rule 5: {key} is not open for {violation:?}");
            }
        }

        if is_everything_read {
            for key in self.open_conditions.keys().filter_map(|condition| condition.strip_prefix(&prefix)) {
                let is_possible = scenarios.iter().any(|violations| violations.contains_key(key));
                require!(is_possible, "rule 5: {key} is still open");
            }
        }
        Ok(())
    }

    /// Returns the violations for each combination of the bounds on the watched and the excepted projects. The first
    /// scenario watches the fewest projects and excepts the most.
    pub(super) fn violations_by_scenario(&self, world: &World, watched: &ProjectBounds) -> Vec<Violations> {
        let snapshot = world.snapshots.last().unwrap();
        let excepted = self.excepted_projects(&snapshot.org);

        let mut scenarios = Vec::new();
        for watched in [&watched.surely, &watched.possibly] {
            for excepted in [&excepted.possibly, &excepted.surely] {
                scenarios.push(self.policy_scope(watched, excepted).violations(snapshot, world.now()));
            }
        }
        scenarios
    }

    /// Whether a violation is open and, if it is about a principal, has been reported for all of its projects.
    fn is_open_in_full(&self, condition: &str, violation: &Violation) -> bool {
        let Some(start) = self.open_conditions.get(condition) else {
            return false;
        };
        !violation.is_about_principal || violation.projects.is_subset(&start.project_ids())
    }
}
