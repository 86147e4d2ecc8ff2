//! The rows that describe access reviews: their decisions, the follow-up on those, and the signatures.

use super::{optional, optional_time, scope_id, scope_name};
use crate::model::{Actor, text};
use crate::output::Row;
use crate::review::ReviewRow;
use crate::review::signed::{Signed, SignedDecision};

impl Row for ReviewRow {
    const COLUMNS: &[&str] = &[
        "state",
        "id",
        "row",
        "who",
        "type",
        "what",
        "privileged",
        "decision",
        "reviewer",
        "at",
        "by",
        "detail",
        "organization",
        "organization_id",
        "project",
        "project_id",
        "file",
    ];
    const SHOWN: &[(&str, &str)] = &[
        ("state", "STATE"),
        ("row", "ROW"),
        ("who", "WHO"),
        ("what", "WHAT"),
        ("at", "WHEN"),
        ("by", "BY"),
        ("detail", "DETAIL"),
    ];

    fn cells(&self) -> Vec<String> {
        let assignment = &self.assignment;
        vec![
            self.state.to_string(),
            assignment.id.0.clone(),
            optional(self.row),
            assignment.principal.label(),
            assignment.sort.label(),
            assignment.phrase(),
            assignment.privileged.to_string(),
            optional(self.decision),
            optional(self.reviewer.as_ref()),
            optional_time(self.at),
            optional(self.actor.as_ref().map(Actor::title)),
            self.detail.clone(),
            assignment.organization.name.clone(),
            assignment.organization.id.to_string(),
            scope_name(assignment.project.as_ref()),
            scope_id(assignment.project.as_ref()),
            optional(self.file.as_ref()),
        ]
    }
}

impl Row for Signed {
    const COLUMNS: &[&str] = &["id", "signed_at", "signer", "as_of", "kept", "revoked", "files", "chain_head"];
    const SHOWN: &[(&str, &str)] = &[
        ("signed_at", "SIGNED"),
        ("signer", "BY"),
        ("as_of", "AS OF"),
        ("kept", "KEPT"),
        ("revoked", "REVOKED"),
        ("id", "ID"),
    ];

    fn cells(&self) -> Vec<String> {
        let review = &self.review;
        vec![
            review.id.clone(),
            text::time(self.signed_at),
            review.signer.clone(),
            text::time(review.as_of),
            review.kept.to_string(),
            review.revoked.to_string(),
            self.files(),
            optional(self.chain_head.as_ref()),
        ]
    }
}

impl Row for SignedDecision {
    const COLUMNS: &[&str] = &["id", "who", "what", "decision", "reviewer", "date", "note"];
    const SHOWN: &[(&str, &str)] = &[
        ("decision", "DECISION"),
        ("who", "WHO"),
        ("what", "WHAT"),
        ("reviewer", "REVIEWER"),
        ("date", "DATE"),
        ("note", "NOTE"),
    ];

    fn cells(&self) -> Vec<String> {
        vec![
            self.id.clone(),
            self.who.clone(),
            self.what.clone(),
            self.decision.to_string(),
            self.reviewer.clone(),
            self.date.clone(),
            optional(self.note.as_ref()),
        ]
    }
}
