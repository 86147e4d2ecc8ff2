//! The sheets of who had access, or an invitation, at the period's end.

use std::collections::HashMap;

use futures_util::TryStreamExt;

use super::{Inputs, Sheet, TimeFormat};
use crate::model::{EventType, Grant, Invitation, Principal, PrincipalKind, Time, access, role};
use crate::query::assignments::{self, Assignment};
use crate::query::invitations::{self, OpenInvitation};
use crate::query::{Result, log};
use crate::store::EventFilter;

/// The columns of a sheet with one row for each role, followed by any further ones.
macro_rules! role_columns {
    ($($further:literal),*) => {
        &[
            "Organization",
            "Project",
            "Who",
            "Kind",
            "Role",
            "Path",
            "Status",
            "Since",
            "Invited by",
            "Last sign-in",
            $($further),*
        ]
    };
}

const PROJECT_ROLE_COLUMNS: &[&str] = role_columns!("Reviewer", "Decision", "Review date");
const PRIVILEGED_ROLE_COLUMNS: &[&str] = role_columns!();

/// Everything that is derived from the projects' entries. It is made in one pass, so that each project is read once.
pub struct Access {
    pub project_roles: Sheet,
    pub privileged_roles: Sheet,
    pub organization_roles: Sheet,
    pub invitations: Sheet,
    pub assignments: Vec<Assignment>,
}

pub async fn read(inputs: &Inputs<'_>) -> Result<Access> {
    let view = inputs.view;
    let policy = &inputs.config.policy;
    let builder = RowBuilder::read(inputs).await?;

    let mut project_rows = Vec::new();
    let mut privileged_rows = builder.privileged_organization_rows();
    let mut invitations = invitations::Collector::default();
    let mut assignments = assignments::Collector::new(view, policy);
    for (org, project) in view.projects() {
        let project = view.with_entries(org, project).await?;
        invitations.add(org, Some(&project), view.at);
        assignments.add(org, &project);

        for grant in access::grants(org, &project, view.at) {
            let mut row = builder.grant_row(&grant);
            if policy.is_privileged_grant(&grant) {
                privileged_rows.push(row.clone());
            }
            // The remaining columns are left empty for the reviewer.
            row.resize(PROJECT_ROLE_COLUMNS.len(), String::new());
            project_rows.push(row);
        }
    }

    Ok(Access {
        project_roles: project_roles_sheet(project_rows),
        privileged_roles: privileged_roles_sheet(privileged_rows),
        organization_roles: organization_roles_sheet(builder.organization_member_rows()),
        invitations: invitations_sheet(invitations.finish(view), inputs.times),
        assignments: assignments.finish(),
    })
}

fn project_roles_sheet(rows: Vec<Vec<String>>) -> Sheet {
    Sheet {
        file_stem: "access",
        title: "Access review",
        description: "Every role in a project at the period's end, once for each path. \"Since\" is when the audit \
                      first saw it. \"Last sign-in\" is the latest known when the report was written.",
        columns: PROJECT_ROLE_COLUMNS,
        rows,
    }
}

fn privileged_roles_sheet(rows: Vec<Vec<String>>) -> Sheet {
    Sheet {
        file_stem: "privileged",
        title: "Privileged access",
        description: "The privileged roles at the period's end: those in the organization, then those in each project.",
        columns: PRIVILEGED_ROLE_COLUMNS,
        rows,
    }
}

fn organization_roles_sheet(rows: Vec<Vec<String>>) -> Sheet {
    Sheet {
        file_stem: "organization-roles",
        title: "Organization roles",
        description: "Everyone in the organization at the period's end, with or without access to a project.",
        columns: &["Organization", "Who", "Kind", "Roles", "Status", "Invited by", "Last sign-in"],
        rows,
    }
}

fn invitations_sheet(invitations: Vec<OpenInvitation>, times: TimeFormat) -> Sheet {
    Sheet {
        file_stem: "invitations",
        title: "Open invitations",
        description: "Invitations that could still be accepted at the period's end.",
        columns: &["Organization", "Project", "Who", "Roles", "Invited by", "Invited", "Expires"],
        rows: invitations.into_iter().map(|open| invitation_row(open, times)).collect(),
    }
}

fn invitation_row(open: OpenInvitation, times: TimeFormat) -> Vec<String> {
    vec![
        open.organization.name,
        open.project.map(|project| project.name).unwrap_or_default(),
        open.principal.name,
        role::console_names(&open.roles),
        open.invitation.invited_by.unwrap_or_default(),
        times.format_optional(open.invitation.created_at),
        times.format_optional(open.invitation.expires_at),
    ]
}

/// Holds what the rows say about a principal beyond its roles. Both maps are keyed by the principal's id.
struct RowBuilder<'a> {
    inputs: &'a Inputs<'a>,
    last_uses: HashMap<String, Time>,
    past_inviters: HashMap<String, String>,
}

impl<'a> RowBuilder<'a> {
    async fn read(inputs: &'a Inputs<'a>) -> Result<Self> {
        let last_uses = inputs.store.read().await?.last_uses().await?;
        let past_inviters = read_past_inviters(inputs).await?;
        Ok(Self { inputs, last_uses, past_inviters })
    }

    fn grant_row(&self, grant: &Grant) -> Vec<String> {
        vec![
            grant.organization.name.clone(),
            grant.project.name.clone(),
            grant.principal.title(),
            kind_label(&grant.principal),
            grant.role_name(),
            grant.via.label(),
            grant.status.to_string(),
            self.inputs.times.format(grant.since),
            self.inviter(&grant.principal, grant.invitation.as_ref()),
            self.last_sign_in(&grant.principal),
        ]
    }

    /// Returns a row for each privileged role in an organization itself, with the same columns as a grant's row.
    fn privileged_organization_rows(&self) -> Vec<Vec<String>> {
        let Inputs { view, config, times, .. } = *self.inputs;
        let mut rows = Vec::new();
        for (org, principal, stored) in view.org_members() {
            for role in stored.entry.roles.iter().filter(|role| config.policy.is_privileged(role)) {
                rows.push(vec![
                    org.name.clone(),
                    String::new(), // Project
                    principal.title(),
                    kind_label(&principal),
                    role.console_name(),
                    "organization".to_owned(),
                    stored.entry.status.to_string(),
                    times.format(stored.role_since(role)),
                    self.inviter(&principal, stored.entry.invitation.as_ref()),
                    self.last_sign_in(&principal),
                ]);
            }
        }
        rows
    }

    fn organization_member_rows(&self) -> Vec<Vec<String>> {
        let mut rows = Vec::new();
        for (org, principal, stored) in self.inputs.view.org_members() {
            rows.push(vec![
                org.name.clone(),
                principal.title(),
                kind_label(&principal),
                role::console_names(&stored.entry.roles),
                stored.entry.status.to_string(),
                self.inviter(&principal, stored.entry.invitation.as_ref()),
                self.last_sign_in(&principal),
            ]);
        }
        rows
    }

    fn inviter(&self, principal: &Principal, open_invitation: Option<&Invitation>) -> String {
        let current_inviter = open_invitation.and_then(|invitation| invitation.invited_by.as_ref());
        current_inviter.or(self.past_inviters.get(&principal.id)).cloned().unwrap_or_default()
    }

    fn last_sign_in(&self, principal: &Principal) -> String {
        match self.last_uses.get(&principal.id) {
            Some(time) => self.inputs.times.format(*time),
            None if principal.kind == PrincipalKind::User => "unknown".to_owned(),
            None => String::new(),
        }
    }
}

/// Returns who sent the invitation that each person last accepted. Atlas stops naming the inviter once an invitation
/// is accepted, so this reads the event log.
async fn read_past_inviters(inputs: &Inputs<'_>) -> Result<HashMap<String, String>> {
    let filter = EventFilter {
        until: Some(inputs.view.at),
        types: Some(vec![EventType::InvitationAccepted]),
        ..EventFilter::default()
    };

    let mut inviters = HashMap::new();
    for event in log::events(inputs.store, filter).try_concat().await? {
        if let Some(change) = event.data.as_access_change()
            && let Some(invitation) = &change.invitation
            && let Some(inviter) = &invitation.invited_by
        {
            inviters.insert(change.principal.id.clone(), inviter.clone());
        }
    }
    Ok(inviters)
}

fn kind_label(principal: &Principal) -> String {
    principal.kind.to_string().replace('_', " ")
}
