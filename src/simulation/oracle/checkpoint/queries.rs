//! Checks the answers of queries against the truth.
//!
//! To check another command, add its answer to `CommandAnswers`, fill that in `simulation/questions.rs`, and call its
//! check from `Oracle::check_queries`. `World::snapshots` has the truth about earlier times.

use crate::simulation::oracle::violations::condition_prefix;
use std::collections::{BTreeMap, BTreeSet};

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
    /// None in a history without a real database.
    pub commands: Option<CommandAnswers>,
}

pub struct CommandAnswers {
    /// The rows of `violations`.
    pub violations: Vec<Value>,
    /// The answers with `--project`, by the id of each project that the audit watches.
    pub projects: BTreeMap<String, ProjectAnswers>,
}

pub struct ProjectAnswers {
    /// The rows of `invitations`.
    pub invitations: Vec<Value>,
    /// The caveats that keep an empty answer of `access` from being an all-clear.
    pub access_caveats: Vec<String>,
}

impl Oracle {
    pub(super) fn check_queries(&self, world: &World, watched: &ProjectBounds, answers: &QueryAnswers) -> CheckResult {
        self.check_access(world, watched, &answers.access)?;
        let Some(commands) = &answers.commands else { return Ok(()) };
        self.check_violations_answer(world, watched, &commands.violations)?;
        for (project, answers) in commands.projects.iter().filter(|(project, _)| watched.surely.contains(*project)) {
            self.check_caveats(project, &answers.access_caveats)?;
            if !self.config().unreadable_projects().contains(project) {
                self.check_invitations(world, project, &answers.invitations)?;
            }
        }
        Ok(())
    }

    /// Checks that `violations` lists exactly what is broken, with the severity that it has now.
    fn check_violations_answer(&self, world: &World, watched: &ProjectBounds, rows: &[Value]) -> CheckResult {
        // The stored state of an unreadable project can keep a violation listed, or an exception in force.
        if !self.config().unreadable_projects().is_empty() || watched.surely.is_empty() {
            return Ok(());
        }
        let scenarios = self.violations_by_scenario(world, watched);
        let prefix = condition_prefix(&world.org);

        let mut listed = BTreeSet::new();
        for row in rows {
            let key = text(row, "/condition").strip_prefix(&prefix).unwrap();
            require!(listed.insert(key), "`violations` lists {key} twice");
            let is_critical = row["severity"] == "critical";
            let mut truths = scenarios.iter().filter_map(|violations| violations.get(key));
            require!(
                truths.any(|truth| truth.is_critical == is_critical),
                "rule 7: `violations` has the untrue row {row}"
            );
        }
        for key in scenarios[0].keys() {
            let is_certain = scenarios.iter().all(|violations| violations.contains_key(key));
            require!(!is_certain || listed.contains(key.as_str()), "rule 7: `violations` lacks {key}");
        }
        Ok(())
    }

    /// Checks that an answer about a project is limited if, and only if, some access to it is hidden from the audit.
    fn check_caveats(&self, project: &String, caveats: &[String]) -> CheckResult {
        let config = self.config();
        let is_any_hidden =
            config.has_users_only || !config.can_read_organization() || config.unreadable_projects().contains(project);
        require!(
            is_any_hidden != caveats.is_empty(),
            "rule 7: `access --project {project}` has the caveats {caveats:?}"
        );
        Ok(())
    }

    /// Checks that `invitations --project` lists exactly those who get into the project by accepting.
    fn check_invitations(&self, world: &World, project: &str, rows: &[Value]) -> CheckResult {
        let grants = truth::grants(self.config(), &world.org, &[project.to_owned()].into(), world.now());
        let expected: BTreeSet<&str> =
            grants.iter().filter(|grant| grant.status == "pending").map(|grant| grant.name.as_str()).collect();
        let actual: BTreeSet<&str> = rows.iter().map(|row| text(row, "/principal/name")).collect();
        require!(expected == actual, "rule 7: `invitations --project {project}` lists {actual:?}, not {expected:?}");
        Ok(())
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
