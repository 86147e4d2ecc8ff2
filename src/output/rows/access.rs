//! The rows that describe access at one moment: grants, invitations, leavers and the inventory.

use super::{join, optional, optional_time, role_codes, scope_id, scope_name};
use crate::model::{Grant, Principal, role, text};
use crate::output::Row;
use crate::query::assignments::Assignment;
use crate::query::diff::Difference;
use crate::query::inventory;
use crate::query::invitations::OpenInvitation;
use crate::query::leavers::Leaver;

/// The columns of a grant, after an optional first column.
macro_rules! grant_columns {
    ($($first:literal)?) => {
        &[
            $($first,)?
            "organization",
            "organization_id",
            "project",
            "project_id",
            "principal",
            "principal_kind",
            "principal_id",
            "status",
            "role",
            "role_name",
            "via",
            "via_name",
            "path",
            "since",
            "principal_description",
            "who",
            "owner",
            "who_and_owner",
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
        vec![
            self.organization.name.clone(),
            self.organization.id.to_string(),
            self.project.name.clone(),
            self.project.id.to_string(),
            self.principal.name.clone(),
            self.principal.kind.to_string(),
            self.principal.id.clone(),
            self.status.to_string(),
            optional(self.role.as_ref()),
            self.role_name(),
            self.via.kind.to_string(),
            optional(self.via.name.as_ref()),
            self.via.label(),
            text::time(self.since),
            optional(self.principal.description.as_ref()),
            self.principal.title(),
            optional(self.owner.as_ref()),
            self.holder(),
        ]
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
        let mut cells = vec![self.change.to_string()];
        cells.extend(self.grant.cells());
        cells
    }
}

impl Row for OpenInvitation {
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
        let time_left = invitation.expires_at.map(|expiry| text::span(expiry - self.as_of));
        vec![
            self.organization.name.clone(),
            self.organization.id.to_string(),
            scope_name(self.project.as_ref()),
            scope_id(self.project.as_ref()),
            self.principal.name.clone(),
            role_codes(&self.roles),
            role::console_names(&self.roles),
            optional(invitation.invited_by.as_ref()),
            optional_time(invitation.created_at),
            optional_time(invitation.expires_at),
            time_left.unwrap_or_default(),
        ]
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
        let owned_credentials =
            self.owns.iter().map(|owned| format!("{}: {}", owned.principal.label(), owned.phrase()));
        vec![
            self.organization.name.clone(),
            self.organization.id.to_string(),
            self.principal.name.clone(),
            self.roster.to_string(),
            optional_time(self.left_at),
            self.privileged.to_string(),
            join(self.paths.iter().map(Assignment::phrase)),
            join(self.created.iter().map(Principal::label)),
            join(owned_credentials),
            optional(self.detail.as_ref()),
        ]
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
        vec![
            self.kind.to_string(),
            self.organization.name.clone(),
            self.organization.id.to_string(),
            scope_name(self.project.as_ref()),
            scope_id(self.project.as_ref()),
            self.name.clone(),
            self.place().to_owned(),
            self.detail(),
            text::time(self.since),
            optional_time(self.until),
            optional_time(self.last_used),
        ]
    }
}
