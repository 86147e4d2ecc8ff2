//! Checks the answers of queries against the truth.
//!
//! To check another query, add its answer to `QueryAnswers`, fill that in `run_queries` in `run/mod.rs`, and call its
//! check from `Oracle::check_queries`. `World::snapshots` has the truth about earlier times.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::simulation::oracle::event::text;
use crate::simulation::oracle::projects::ProjectBounds;
use crate::simulation::oracle::truth::{self, Grant};
use crate::simulation::oracle::{CheckResult, Oracle, ProjectIds, require};
use crate::simulation::world::World;

/// What the audit's database answers about one organization at a checkpoint, as JSON.
pub struct QueryAnswers {
    /// The rows of the `access` command.
    pub access: Vec<Value>,
}

impl Oracle {
    pub(super) fn check_queries(&self, world: &World, watched: &ProjectBounds, answers: &QueryAnswers) -> CheckResult {
        self.check_access(world, watched, &answers.access)
    }

    /// Checks that `access` lists exactly the grants in the watched projects.
    fn check_access(&self, world: &World, watched: &ProjectBounds, rows: &[Value]) -> CheckResult {
        // A project that is only possibly watched may be missing, but it must be complete if it is listed.
        let listed: ProjectIds = rows.iter().map(|row| text(row, "/project/id").to_owned()).collect();
        let mut projects = watched.surely.clone();
        projects.extend(listed.intersection(&watched.possibly).cloned());

        let grants = truth::grants(self.config(), &world.org, &projects, world.now());
        let expected: BTreeSet<AccessRow> = grants.iter().map(AccessRow::from_grant).collect();

        // The rows of an unreadable project show its last known state, which may be out of date.
        let unreadable = self.config().unreadable_projects();
        let actual: BTreeSet<AccessRow> =
            rows.iter().map(AccessRow::from_json).filter(|row| !unreadable.contains(row.project)).collect();

        require!(expected == actual, "`access` lacks {:?} and invents {:?}", &expected - &actual, &actual - &expected);
        Ok(())
    }
}

/// The fields of a row of `access` that are compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct AccessRow<'a> {
    project: &'a str,
    kind: &'a str,
    name: &'a str,
    role: &'a str,
    path: &'a str,
    status: &'a str,
}

impl<'a> AccessRow<'a> {
    fn from_grant(grant: &'a Grant) -> Self {
        let Grant { project, kind, name, role, path, status } = grant;
        Self { project, kind, name, role, path, status }
    }

    fn from_json(row: &'a Value) -> Self {
        let path_pointer = if row["via"]["name"].is_null() { "/via/kind" } else { "/via/name" };
        Self {
            project: text(row, "/project/id"),
            kind: text(row, "/principal/kind"),
            name: text(row, "/principal/name"),
            role: text(row, "/role"),
            path: text(row, path_pointer),
            status: text(row, "/status"),
        }
    }
}
