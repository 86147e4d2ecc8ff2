//! The sheet that reviewers fill in, with one row for each assignment that can be revoked.

use std::collections::HashMap;

use chrono::TimeDelta;

use super::{Inputs, Sheet};
use crate::model::{Employment, PrincipalKind, ScopeId, Time};
use crate::query::Result;
use crate::query::assignments::{Assignment, AssignmentId, AssignmentKind, Baselines};
use crate::review::returned::AsOf;
use crate::review::signed::{self, SignedDecision};
use crate::store::Store;

pub const DECISION_COLUMN: &str = "Decision";
pub const LINK_COLUMN: &str = "Revoke at";

const COLUMNS: &[&str] = &[
    "Id",
    "Who",
    "Type",
    "Organization",
    "Project",
    "What",
    "Reaches",
    "Privileged",
    "Last use",
    "Hints",
    LINK_COLUMN,
    "Reviewer",
    DECISION_COLUMN,
    "Review date",
    "As of",
    "Note",
    "Owner",
    "Last decision",
];

/// The hint "dormant" uses this limit if the policy does not set `dormant_after`, or `unused_key_after` for a key.
const DEFAULT_DORMANT_AFTER: TimeDelta = TimeDelta::days(90);
/// The column "Reaches" names this many projects for each role, and counts the rest.
const MAX_NAMED_PROJECTS: usize = 8;

pub async fn sheet(inputs: &Inputs<'_>, assignments: &[Assignment]) -> Result<Sheet> {
    let builder = RowBuilder::read(inputs).await?;
    Ok(Sheet {
        file_stem: "assignments",
        title: "Assignments",
        description: "One row for each thing that can be taken away in Atlas, the privileged first. Write keep or \
                      revoke under \"Decision\" in report.xlsx or assignments.csv, with your address and the date. To \
                      keep your own access, say why under \"Note\". The command \"atlas-audit review FILE\" then \
                      shows what has been revoked.",
        columns: COLUMNS,
        rows: assignments.iter().map(|assignment| builder.row(assignment)).collect(),
    })
}

/// Holds what the rows need from the store, besides the assignments themselves.
struct RowBuilder<'a> {
    inputs: &'a Inputs<'a>,
    novelty: Baselines,
    /// The name of the `[organizations.NAME]` table that last read each organization.
    watch_names: HashMap<ScopeId, String>,
    /// When each principal was last used, by its id.
    last_uses: HashMap<String, Time>,
    last_decisions: HashMap<AssignmentId, SignedDecision>,
    /// The commit and time that the sheet shows. `review` reads them back from the filled-in sheet.
    as_of: String,
}

impl<'a> RowBuilder<'a> {
    async fn read(inputs: &'a Inputs<'a>) -> Result<Self> {
        let Inputs { store, view, .. } = *inputs;
        let novelty = Baselines::read(store).await?;
        let watch_names = store.read().await?.credentials().await?;
        let last_uses = read_last_uses(store).await?;
        let last_decisions = signed::last_decisions(store).await?;
        let as_of = AsOf(view.moment.seq, view.at).show();
        Ok(Self { inputs, novelty, watch_names, last_uses, last_decisions, as_of })
    }

    fn row(&self, assignment: &Assignment) -> Vec<String> {
        let last_use = self.last_use(assignment);
        vec![
            assignment.id.0.clone(),
            assignment.principal.title(),
            assignment.sort.label(),
            assignment.organization.name.clone(),
            assignment.project.as_ref().map(|project| project.name.clone()).unwrap_or_default(),
            assignment.what(),
            assignment.reach(MAX_NAMED_PROJECTS),
            if assignment.privileged { "yes" } else { "no" }.to_owned(),
            self.last_use_cell(assignment, last_use),
            self.hints(assignment, last_use).join("; "),
            self.console_link(assignment).unwrap_or_default(),
            String::new(), // Reviewer
            String::new(), // Decision
            String::new(), // Review date
            self.as_of.clone(),
            String::new(), // Note
            assignment.owner.clone().unwrap_or_default(),
            self.last_decisions.get(&assignment.id).map(SignedDecision::in_words).unwrap_or_default(),
        ]
    }

    fn last_use(&self, assignment: &Assignment) -> Option<Time> {
        if assignment.sort == AssignmentKind::Invitation {
            return None;
        }
        self.last_uses.get(&assignment.principal.id).copied()
    }

    fn last_use_cell(&self, assignment: &Assignment, last_use: Option<Time>) -> String {
        let can_be_used =
            assignment.principal.kind != PrincipalKind::Team && assignment.sort != AssignmentKind::Invitation;
        match last_use {
            Some(time) => self.inputs.times.format(time),
            None if can_be_used => "unknown".to_owned(),
            None => String::new(),
        }
    }

    /// Returns the reasons for which a reviewer should look at an assignment more closely.
    fn hints(&self, assignment: &Assignment, last_use: Option<Time>) -> Vec<&'static str> {
        let mut hints = Vec::new();
        if last_use.is_some_and(|time| self.inputs.view.at - time > self.dormant_after(assignment.principal.kind)) {
            hints.push("dormant");
        }
        if self.is_outsider(assignment) {
            hints.push("outsider");
        }
        if let Some(hint) = self.roster_hint(assignment) {
            hints.push(hint);
        }

        let needs_owner = !matches!(assignment.principal.kind, PrincipalKind::User | PrincipalKind::Team);
        if assignment.privileged && needs_owner && assignment.owner.is_none() {
            hints.push("privileged without an owner");
        }
        if assignment.since >= self.inputs.from && self.novelty.was_seen_to_begin(assignment) {
            hints.push("new in this period");
        }
        hints
    }

    fn dormant_after(&self, kind: PrincipalKind) -> TimeDelta {
        let rules = &self.inputs.config.policy.rules;
        let limit = if kind == PrincipalKind::ApiKey {
            rules.unused_key_after.as_ref().map(|rule| rule.0)
        } else {
            rules.dormant_after.as_ref().map(|rule| rule.0)
        };
        limit.unwrap_or(DEFAULT_DORMANT_AFTER)
    }

    fn is_outsider(&self, assignment: &Assignment) -> bool {
        let Some(allowed_domains) = &self.inputs.config.policy.rules.allowed_domains else { return false };
        assignment.is_held_by_a_person() && allowed_domains.is_outsider(&assignment.principal.name)
    }

    fn roster_hint(&self, assignment: &Assignment) -> Option<&'static str> {
        let (employment, _left_at) = self.inputs.roster?.look_up(&assignment.person()?);
        match employment {
            Employment::Absent => Some("not in the roster"),
            Employment::Disabled => Some("disabled in the roster"),
            Employment::Unknown => Some("unknown in the roster"),
            Employment::Active => None,
        }
    }

    /// Returns the URL of the console page on which the assignment is revoked. The console's address comes from the
    /// `[organizations.NAME]` table that last read the organization, or from the first table if that one is gone.
    fn console_link(&self, assignment: &Assignment) -> Option<String> {
        let organizations = &self.inputs.config.organizations;
        let watch_name = self.watch_names.get(&assignment.organization.id);
        let last_reader = organizations.iter().find(|organization| Some(&organization.watch.name) == watch_name);
        let organization = last_reader.or(organizations.first())?;
        Some(format!("{}{}", organization.watch.console, assignment.page()))
    }
}

/// Returns when each principal was last used. The store records a service account's use for each of its secrets,
/// under `<account id>/<secret>`, so the latest of those counts.
async fn read_last_uses(store: &Store) -> Result<HashMap<String, Time>> {
    let uses = store.read().await?.last_uses().await?;

    let mut last_uses = HashMap::new();
    for (key, time) in uses {
        let principal_id = key.split('/').next().unwrap_or(&key);
        let latest = last_uses.entry(principal_id.to_owned()).or_insert(time);
        *latest = time.max(*latest);
    }
    Ok(last_uses)
}
