//! The one line that a person reads.

use crate::model::role::console_names;
use crate::model::{Data, EventType, Principal, RoleChange, Time, Via, ViaKind, text};

pub fn of(kind: EventType, data: &Data, now: Time) -> String {
    use EventType::*;
    let who = data.principal.as_ref().map(Principal::label).unwrap_or_default();
    let place = match (&data.project, &data.organization) {
        (Some(project), _) => project.name.clone(),
        (None, org) => format!("organization {}", org.as_ref().map_or("", |org| &org.name)),
    };
    let no_roles = RoleChange::default();
    let roles = data.roles.as_ref().unwrap_or(&no_roles);
    let (had, has) = (console_names(&roles.before), console_names(&roles.after));
    let (added, removed) = (console_names(&roles.added), console_names(&roles.removed));
    let expiry = data.invitation.as_ref().and_then(|invitation| invitation.expires_at).filter(|at| *at > now);
    let left = expiry.map(|at| text::span(at - now));
    let expires = left.as_ref().map(|left| format!(", expires in {left}")).unwrap_or_default();
    let team = data.team.as_ref().map_or("", |team| &team.name);
    let reach = data.affected_projects.as_deref().unwrap_or_default();
    let projects = text::list(reach.iter().map(|project| &project.name), 3);
    let (was, is) = data.status.as_ref().map(|s| (s.before.as_deref(), s.after.as_deref())).unwrap_or_default();
    let pending = if is == Some("pending") { " (invitation pending)" } else { "" };

    let mut line = match kind {
        MemberAdded => format!("{who} was added to {place} as {has}"),
        MemberRemoved => format!("{who} was removed from {place} as {had}"),
        RolesChanged if roles.removed.is_empty() => format!("{who} became {added} of {place}{pending}"),
        RolesChanged if roles.added.is_empty() => format!("{who} is no longer {removed} of {place}{pending}"),
        RolesChanged => format!("{who} became {added} of {place}, instead of {removed}{pending}"),
        MemberRenamed => format!("{} is now {who} in {place}", data.previous_name.as_deref().unwrap_or_default()),
        InvitationCreated => format!("{who} was invited to {place} as {has}{expires}"),
        InvitationExpiring => {
            format!("The invitation of {who} to {place} as {has} expires in {}", left.unwrap_or_default())
        }
        InvitationAccepted => format!("{who} accepted the invitation to {place} as {has}"),
        InvitationExpired => format!("The invitation of {who} to {place} expired"),
        InvitationRejected => format!("{who} declined the invitation to {place}"),
        InvitationRevoked => format!("The invitation of {who} to {place} was revoked"),
        InvitationRenewed => format!("{who} was invited again to {place} as {has}{expires}"),
        TeamMemberAdded if reach.is_empty() => format!("{who} joined team {team}{pending}"),
        TeamMemberAdded => format!("{who} joined team {team}{pending}, which gives {has} in {projects}"),
        TeamMemberRemoved if reach.is_empty() => format!("{who} left team {team}"),
        TeamMemberRemoved => format!("{who} left team {team}, which gave {had} in {projects}"),
        _ => format!("{who} went from status {} to {} in {place}", was.unwrap_or("none"), is.unwrap_or("none")),
    };
    if data.team.is_none() && !reach.is_empty() {
        line += &format!(", affecting {}", text::count(reach.len(), "project"));
    }
    if data.via.is_some() {
        line += ", through a team or an organization role";
    }
    match data.remaining_paths.as_deref() {
        Some([]) => line + "; no other path remains",
        Some(paths) => line + "; still has access " + &text::list(paths.iter().map(path), 3),
        None => line,
    }
}

fn path(via: &Via) -> String {
    match via.kind {
        ViaKind::Direct => "directly".to_owned(),
        ViaKind::Indirect => "indirectly".to_owned(),
        ViaKind::Team => format!("through {}", via.label()),
        ViaKind::Organization => format!("as {}", via.label()),
    }
}
