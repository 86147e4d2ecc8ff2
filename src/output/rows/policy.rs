//! The rows that compare Atlas with what is intended: policy violations and drift from Terraform.

use super::{join, optional, optional_time, role_codes, scope_id, scope_name};
use crate::model::{Actor, role, text};
use crate::output::Row;
use crate::query::drift::DriftRow;
use crate::query::violations::Violation;

impl Row for Violation {
    const COLUMNS: &[&str] = &[
        "since",
        "severity",
        "rule",
        "summary",
        "organization",
        "organization_id",
        "project",
        "project_id",
        "principal",
        "affected_projects",
        "condition",
        "event_id",
        "fix",
        "link",
        "controls",
    ];
    const SHOWN: &[(&str, &str)] =
        &[("since", "SINCE"), ("severity", "SEVERITY"), ("rule", "RULE"), ("summary", "SUMMARY")];

    fn cells(&self) -> Vec<String> {
        let affected_projects = self.affected_projects.as_deref().unwrap_or_default();
        vec![
            text::time(self.since),
            self.severity.to_string(),
            optional(self.rule),
            self.summary.clone(),
            scope_name(self.organization.as_ref()),
            scope_id(self.organization.as_ref()),
            scope_name(self.project.as_ref()),
            scope_id(self.project.as_ref()),
            optional(self.principal.as_ref().map(|principal| &principal.name)),
            join(affected_projects.iter().map(|project| project.name.clone())),
            optional(self.condition.as_ref()),
            self.event_id.as_ref().map(|id| id.0.clone()).unwrap_or_default(),
            self.fix.to_owned(),
            optional(self.link.as_ref()),
            self.controls.join("; "),
        ]
    }
}

impl Row for DriftRow {
    const COLUMNS: &[&str] = &[
        "state",
        "kind",
        "name",
        "address",
        "organization",
        "organization_id",
        "project",
        "project_id",
        "team",
        "privileged",
        "declared",
        "extra",
        "lacking",
        "since",
        "actor",
        "summary",
        "place",
        "what",
        "difference",
    ];
    const SHOWN: &[(&str, &str)] = &[
        ("state", "STATE"),
        ("place", "IN"),
        ("what", "WHAT"),
        ("difference", "DIFFERENCE"),
        ("since", "SINCE"),
        ("actor", "BY"),
        ("address", "ADDRESS"),
    ];

    fn cells(&self) -> Vec<String> {
        let place = self.project.as_ref().unwrap_or(&self.organization);
        vec![
            self.drift.state.to_string(),
            self.drift.kind.to_string(),
            self.drift.name.clone(),
            optional(self.drift.address.as_ref()),
            self.organization.name.clone(),
            self.organization.id.to_string(),
            scope_name(self.project.as_ref()),
            scope_id(self.project.as_ref()),
            optional(self.team.as_ref().map(|team| &team.name)),
            self.privileged.to_string(),
            role_codes(&self.declared),
            role_codes(&self.extra),
            role_codes(&self.lacking),
            optional_time(self.since),
            optional(self.actor.as_ref().map(Actor::title)),
            self.summary.clone(),
            place.name.clone(),
            self.label.clone(),
            describe_role_difference(self),
        ]
    }
}

/// Says which roles Atlas has beyond the declared ones, and which of the declared ones it lacks.
fn describe_role_difference(row: &DriftRow) -> String {
    let mut parts = Vec::new();
    if !row.extra.is_empty() {
        parts.push(format!("has {}", role::describe(&row.extra)));
    }
    if !row.lacking.is_empty() {
        parts.push(format!("lacks {}", role::describe(&row.lacking)));
    }
    parts.join("; ")
}
