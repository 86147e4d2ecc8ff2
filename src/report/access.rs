//! The sheets about the period's end.

use super::{Sheet, Subject};
use crate::model::{EventType, Invitation, Principal, PrincipalKind, access, role};
use crate::query::assignments::{self, Assignment};
use crate::query::{Result, invitations, log};
use crate::store::EventFilter;

macro_rules! columns {
    ($($last:literal),*) => {
        &["Organization", "Project", "Who", "Kind", "Role", "Path", "Status", "Since", "Invited by", "Last sign-in", $($last),*]
    };
}

/// Access, privileged access, organization roles and open invitations, and the assignments from the same read.
pub async fn sheets(subject: &Subject<'_>) -> Result<([Sheet; 4], Vec<Assignment>)> {
    let (Subject { store, view, clock, .. }, policy) = (*subject, &subject.config.policy);
    let sign_ins = store.read().await?.sign_ins().await?;
    let last_sign_in = |who: &Principal| match sign_ins.get(&who.id) {
        None if who.kind == PrincipalKind::User => "unknown".to_owned(),
        at => clock.show(at.copied()),
    };
    // Atlas forgets the inviter once an invitation is accepted. The log does not.
    let filter = EventFilter {
        until: Some(view.at),
        types: Some(vec![EventType::InvitationAccepted]),
        ..EventFilter::default()
    };
    let accepted = futures_util::TryStreamExt::try_concat(log::events(store, filter)).await?;
    let inviters: std::collections::HashMap<String, String> = accepted
        .into_iter()
        .filter_map(|event| {
            let change = event.data.as_access_change()?;
            Some((change.principal.id.clone(), change.invitation.clone()?.invited_by?))
        })
        .collect();
    let inviter = |who: &Principal, open: Option<&Invitation>| {
        open.and_then(|invitation| invitation.invited_by.as_ref())
            .or(inviters.get(&who.id))
            .cloned()
            .unwrap_or_default()
    };
    let who = |who: &Principal| [who.title(), who.kind.to_string().replace('_', " ")];

    let (mut all, mut privileged) = (Vec::new(), Vec::new());
    for (org, principal, held) in view.org_members() {
        for name in held.entry.roles.iter().filter(|name| policy.is_privileged(name)) {
            let mut row = vec![org.name.clone(), String::new()];
            row.extend(who(&principal));
            row.extend([
                name.console_name(),
                "organization".to_owned(),
                held.entry.status.to_string(),
                clock.show(held.role_since(name)),
            ]);
            row.extend([inviter(&principal, held.entry.invitation.as_ref()), last_sign_in(&principal)]);
            privileged.push(row);
        }
    }
    let (mut collector, mut held) = (invitations::Collector::default(), assignments::Collector::new(view, policy));
    for (org, project) in view.projects() {
        let project = view.filled(org, project).await?;
        collector.add(org, Some(&project), view.at);
        held.add(org, &project);
        for grant in access::grants(org, &project, view.at) {
            let mut row = vec![grant.organization.name.clone(), grant.project.name.clone()];
            row.extend(who(&grant.principal));
            row.extend([grant.role_name(), grant.via.label(), grant.status.to_string(), clock.show(grant.since)]);
            row.extend([inviter(&grant.principal, grant.invitation.as_ref()), last_sign_in(&grant.principal)]);
            privileged.extend(policy.is_privileged_grant(&grant).then(|| row.clone()));
            row.resize(row.len() + 3, String::new());
            all.push(row);
        }
    }
    let members = view.org_members().into_iter().map(|(org, principal, held)| {
        let held_as = [role::console_names(&held.entry.roles), held.entry.status.to_string()];
        let history = [inviter(&principal, held.entry.invitation.as_ref()), last_sign_in(&principal)];
        [org.name.clone()].into_iter().chain(who(&principal)).chain(held_as).chain(history).collect()
    });
    let invitations = collector.finish(view).into_iter().map(|open| {
        let project = open.project.map(|project| project.name).unwrap_or_default();
        let (created, expires) = (clock.show(open.invitation.created_at), clock.show(open.invitation.expires_at));
        let inviter = open.invitation.invited_by.unwrap_or_default();
        vec![
            open.organization.name,
            project,
            open.principal.name,
            role::console_names(&open.roles),
            inviter,
            created,
            expires,
        ]
    });
    let sheets = [
        Sheet {
            file: "access",
            title: "Access review",
            about: "Every role in a project at the period's end, once for each path. \"Since\" is when the audit first saw it. \
                    \"Last sign-in\" is the latest known when the report was written.",
            columns: columns!("Reviewer", "Decision", "Review date"),
            rows: all,
        },
        Sheet {
            file: "privileged",
            title: "Privileged access",
            about: "The privileged roles at the period's end: those in the organization, then those in each project.",
            columns: columns!(),
            rows: privileged,
        },
        Sheet {
            file: "organization-roles",
            title: "Organization roles",
            about: "Everyone in the organization at the period's end, with or without access to a project.",
            columns: &["Organization", "Who", "Kind", "Roles", "Status", "Invited by", "Last sign-in"],
            rows: members.collect(),
        },
        Sheet {
            file: "invitations",
            title: "Open invitations",
            about: "Invitations that could still be accepted at the period's end.",
            columns: &["Organization", "Project", "Who", "Roles", "Invited by", "Invited", "Expires"],
            rows: invitations.collect(),
        },
    ];
    Ok((sheets, held.finish()))
}
