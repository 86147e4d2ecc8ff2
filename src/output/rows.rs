//! The columns of each kind of answer. CSV columns are a contract: new ones go at the end.

use super::Row;
use crate::model::{Event, Grant, Named, Roles, Time, role, text};
use crate::query::assignments::Assignment;
use crate::query::diff::Difference;
use crate::query::drift::DriftRow;
use crate::query::inventory;
use crate::query::invitations::Open;
use crate::query::leavers::Leaver;
use crate::query::status::Item;
use crate::query::violations::Violation;
use crate::review::Followup;
use crate::review::signed::{Decided, Signed};
use crate::store::Delivery;

fn time(at: Option<Time>) -> String {
    at.map(text::time).unwrap_or_default()
}

fn or_blank(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn scope(scope: Option<&Named>) -> [String; 2] {
    [or_blank(scope.map(|scope| &scope.name)), or_blank(scope.map(|scope| &scope.id))]
}

fn codes(roles: &Roles) -> String {
    joined(roles.iter().map(ToString::to_string))
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join("; ")
}

macro_rules! grant_columns {
    ($($first:literal)?) => {
        &[
            $($first,)? "organization", "organization_id", "project", "project_id", "principal", "principal_kind",
            "principal_id", "status", "role", "role_name", "via", "via_name", "path", "since", "principal_description", "who",
            "owner", "who_and_owner",
        ]
    };
}

impl Row for Grant {
    const COLUMNS: &[&str] = grant_columns!();
    const SHOWN: &[(&str, &str)] = &[
        ("project", "PROJECT"),
        ("who_and_owner", "WHO"),
        ("principal_kind", "KIND"),
        ("role_name", "ROLE"),
        ("path", "VIA"),
        ("status", "STATUS"),
    ];

    fn cells(&self) -> Vec<String> {
        let who = [
            self.principal.name.clone(),
            self.principal.kind.to_string(),
            self.principal.id.clone(),
            self.status.to_string(),
        ];
        let role = [or_blank(self.role.as_ref()), self.role_name()];
        let path =
            [self.via.kind.to_string(), or_blank(self.via.name.as_ref()), self.via.label(), text::time(self.since)];
        [scope(Some(&self.organization)), scope(Some(&self.project))]
            .into_iter()
            .flatten()
            .chain(who)
            .chain(role)
            .chain(path)
            .chain([
                or_blank(self.principal.description.as_ref()),
                self.principal.title(),
                or_blank(self.owner.as_ref()),
                self.holder(),
            ])
            .collect()
    }
}

impl Row for Difference {
    const COLUMNS: &[&str] = grant_columns!("change");
    const SHOWN: &[(&str, &str)] = &[
        ("change", "CHANGE"),
        ("project", "PROJECT"),
        ("who", "WHO"),
        ("role_name", "ROLE"),
        ("path", "VIA"),
        ("status", "STATUS"),
    ];

    fn cells(&self) -> Vec<String> {
        [self.change.to_string()].into_iter().chain(self.grant.cells()).collect()
    }
}

impl Row for Event {
    const COLUMNS: &[&str] = &[
        "timestamp",
        "id",
        "type",
        "severity",
        "summary",
        "organization",
        "organization_id",
        "project",
        "project_id",
        "principal",
        "principal_kind",
        "roles_added",
        "roles_removed",
        "actor",
        "actor_address",
        "by",
        "expected",
    ];
    const SHOWN: &[(&str, &str)] = &[
        ("timestamp", "TIME"),
        ("severity", "SEVERITY"),
        ("type", "TYPE"),
        ("summary", "SUMMARY"),
        ("by", "BY"),
        ("expected", "EXPECTED"),
    ];

    fn cells(&self) -> Vec<String> {
        let (data, actor) = (&self.data, self.actor.as_ref());
        let head = [
            text::time(self.timestamp),
            self.id.0.clone(),
            self.kind().to_string(),
            self.severity.to_string(),
            self.summary.clone(),
        ];
        let pairs = [
            scope(data.organization()),
            scope(data.project()),
            data.principal().map(|who| [who.name.clone(), who.kind.to_string()]).unwrap_or_default(),
            data.roles().map(|roles| [codes(&roles.added), codes(&roles.removed)]).unwrap_or_default(),
            actor.map(|actor| [actor.name.clone(), or_blank(actor.address.as_ref())]).unwrap_or_default(),
            [or_blank(actor.map(|actor| actor.title())), or_blank(self.expected.as_ref())],
        ];
        head.into_iter().chain(pairs.into_iter().flatten()).collect()
    }
}

impl Row for Open {
    const COLUMNS: &[&str] = &[
        "organization",
        "organization_id",
        "project",
        "project_id",
        "principal",
        "roles",
        "role_names",
        "invited_by",
        "created_at",
        "expires_at",
        "time_left",
    ];
    const SHOWN: &[(&str, &str)] = &[
        ("time_left", "EXPIRES IN"),
        ("principal", "WHO"),
        ("project", "PROJECT"),
        ("role_names", "ROLES"),
        ("invited_by", "INVITED BY"),
    ];

    fn cells(&self) -> Vec<String> {
        let invitation = &self.invitation;
        let rest = [
            self.principal.name.clone(),
            codes(&self.roles),
            role::console_names(&self.roles),
            or_blank(invitation.invited_by.as_ref()),
            time(invitation.created_at),
            time(invitation.expires_at),
            or_blank(invitation.expires_at.map(|at| text::span(at - self.as_of))),
        ];
        [scope(Some(&self.organization)), scope(self.project.as_ref())].into_iter().flatten().chain(rest).collect()
    }
}

impl Row for Delivery {
    const COLUMNS: &[&str] = &[
        "id",
        "webhook",
        "state",
        "event_id",
        "type",
        "summary",
        "queued_at",
        "attempts",
        "last_attempt_at",
        "last_error",
    ];
    const SHOWN: &[(&str, &str)] = &[
        ("queued_at", "QUEUED"),
        ("webhook", "WEBHOOK"),
        ("state", "STATE"),
        ("attempts", "ATTEMPTS"),
        ("summary", "ALERT"),
        ("last_error", "LAST ERROR"),
    ];

    fn cells(&self) -> Vec<String> {
        let head = [
            self.id.to_string(),
            self.webhook.clone(),
            self.state.to_string(),
            self.event_id.0.clone(),
            self.kind.to_string(),
        ];
        let tries = [
            text::time(self.queued_at),
            self.attempts.to_string(),
            time(self.last_attempt_at),
            or_blank(self.last_error.as_ref()),
        ];
        head.into_iter().chain([self.summary.clone()]).chain(tries).collect()
    }
}

impl Row for Item {
    const COLUMNS: &[&str] = &["kind", "name", "state", "detail", "at", "pending", "set_aside"];
    const SHOWN: &[(&str, &str)] = &[("kind", "KIND"), ("name", "NAME"), ("state", "STATE"), ("detail", "DETAIL")];

    fn cells(&self) -> Vec<String> {
        let words = [self.kind, &self.name, &self.state, &self.detail].map(str::to_owned);
        words.into_iter().chain([time(self.at), or_blank(self.pending), or_blank(self.set_aside)]).collect()
    }
}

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
        let head = [text::time(self.since), self.severity.to_string(), or_blank(self.rule), self.summary.clone()];
        let rest = [
            or_blank(self.principal.as_ref().map(|who| &who.name)),
            joined(self.affected_projects.iter().flatten().map(|project| project.name.clone())),
            or_blank(self.condition.as_ref()),
            self.event_id.0.clone(),
            self.fix.to_owned(),
            or_blank(self.link.as_ref()),
            self.controls.join("; "),
        ];
        [&head[..], &scope(self.organization.as_ref()), &scope(self.project.as_ref()), &rest].concat()
    }
}

impl Row for Leaver {
    const COLUMNS: &[&str] = &[
        "organization",
        "organization_id",
        "principal",
        "roster",
        "left_at",
        "privileged",
        "paths",
        "created",
        "owns",
        "detail",
    ];
    const SHOWN: &[(&str, &str)] = &[
        ("principal", "WHO"),
        ("roster", "ROSTER"),
        ("privileged", "PRIVILEGED"),
        ("paths", "WAYS IN"),
        ("owns", "OWNS"),
        ("created", "CREATED"),
    ];

    fn cells(&self) -> Vec<String> {
        let rest = [
            self.principal.name.clone(),
            self.roster.to_string(),
            time(self.left_at),
            self.privileged.to_string(),
            joined(self.paths.iter().map(Assignment::phrase)),
            joined(self.created.iter().map(|made| made.label())),
            joined(self.owns.iter().map(|it| format!("{}: {}", it.principal.label(), it.phrase()))),
            or_blank(self.detail.as_ref()),
        ];
        scope(Some(&self.organization)).into_iter().chain(rest).collect()
    }
}

impl Row for Followup {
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
        let it = &self.assignment;
        let head = [
            self.state.to_string(),
            it.id.0.clone(),
            or_blank(self.row),
            it.principal.label(),
            it.sort.label(),
            it.phrase(),
            it.privileged.to_string(),
            or_blank(self.decision),
            or_blank(self.reviewer.as_ref()),
            time(self.at),
            or_blank(self.actor.as_ref().map(|actor| actor.title())),
            self.detail.clone(),
        ];
        [&head[..], &scope(Some(&it.organization)), &scope(it.project.as_ref()), &[or_blank(self.file.as_ref())]]
            .concat()
    }
}

impl Row for inventory::Item {
    const COLUMNS: &[&str] = &[
        "kind",
        "organization",
        "organization_id",
        "project",
        "project_id",
        "name",
        "place",
        "detail",
        "since",
        "until",
        "last_used",
    ];
    const SHOWN: &[(&str, &str)] = &[("kind", "KIND"), ("place", "WHERE"), ("name", "NAME"), ("detail", "DETAIL")];

    fn cells(&self) -> Vec<String> {
        let rest = [
            self.name.clone(),
            self.place().to_owned(),
            self.detail(),
            text::time(self.since),
            time(self.until),
            time(self.last_used),
        ];
        [&[self.kind.to_string()][..], &scope(Some(&self.organization)), &scope(self.project.as_ref()), &rest].concat()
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
        let it = &self.review;
        let head = [it.id.clone(), text::time(self.signed_at), it.signer.clone(), text::time(it.as_of)];
        [head, [it.kept.to_string(), it.revoked.to_string(), self.files(), or_blank(self.chain_head.as_ref())]].concat()
    }
}

impl Row for Decided {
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
        let words = [&self.id, &self.who, &self.what, &self.decision.to_string(), &self.reviewer, &self.date];
        words.into_iter().cloned().chain([or_blank(self.note.as_ref())]).collect()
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
        let drift = &self.drift;
        let sides = [("has", &self.extra), ("lacks", &self.lacking)].into_iter().filter(|(_, roles)| !roles.is_empty());
        [drift.state.to_string(), drift.kind.to_string(), drift.name.clone(), or_blank(drift.address.as_ref())]
            .into_iter()
            .chain(scope(Some(&self.organization)))
            .chain(scope(self.project.as_ref()))
            .chain([
                or_blank(self.team.as_ref().map(|team| &team.name)),
                self.privileged.to_string(),
                codes(&self.declared),
                codes(&self.extra),
                codes(&self.lacking),
                time(self.since),
                or_blank(self.actor.as_ref().map(|actor| actor.title())),
                self.summary.clone(),
                self.project.as_ref().unwrap_or(&self.organization).name.clone(),
                self.label.clone(),
                joined(sides.map(|(verb, roles)| format!("{verb} {}", role::describe(roles)))),
            ])
            .collect()
    }
}
