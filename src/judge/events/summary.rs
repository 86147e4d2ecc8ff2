//! The one line that a person reads about a change of access.

use crate::model::role::{self, in_words};
use crate::model::{Event, EventType, Principal, PrincipalKind, Roles, Time, Via, text};

pub fn of(event: &Event, now: Time) -> String {
    use EventType::*;
    let data = &event.data;
    let (who, place) = (data.principal.as_ref().map(Principal::label).unwrap_or_default(), data.place());
    let is_database_user = data.principal.as_ref().is_some_and(|who| who.kind == PrincipalKind::DatabaseUser);
    let roles = data.roles.clone().unwrap_or_default();
    let [had, has, added, removed] = [&roles.before, &roles.after, &roles.added, &roles.removed].map(in_words);
    let expiry = data.invitation.as_ref().and_then(|invitation| invitation.expires_at).or(data.expires_at);
    let left = expiry.filter(|at| *at > now).map(|at| text::span(at - now));
    let expires = left.as_ref().map(|left| format!(", expires in {left}")).unwrap_or_default();
    let team = data.team.as_ref().map_or("", |team| &team.name);
    let reach = data.affected_projects.as_deref().unwrap_or_default();
    let projects = text::list(reach.iter().map(|project| &project.name), 3);
    let (was, is) = data.status.as_ref().map(|s| (s.before.as_deref(), s.after.as_deref())).unwrap_or_default();
    let pending = if is == Some("pending") { " (invitation pending)" } else { "" };
    // What they get beyond the roles that the line names: through teams, custom roles or other projects.
    let mut beyond = data.gained.as_ref().map(|gained| gained - &roles.after).unwrap_or_default();
    beyond.retain(|role| !role::bare(role).chars().all(|c| c.is_ascii_uppercase() || c == '_') || !role.contains('@'));

    // Someone can become an Owner, but not a Read Only.
    let is_title = |role: &String| ["_OWNER", "_ADMIN", "_MANAGER", "_MEMBER"].iter().any(|end| role.ends_with(end));
    let are_titles =
        !is_database_user && if roles.added.is_empty() { &roles.removed } else { &roles.added }.iter().all(is_title);
    // A team need not have each of its roles in each of its projects.
    let in_projects = |roles: &Roles| match roles.len().min(reach.len()) {
        0 | 1 => format!("{} in {projects}", in_words(roles)),
        _ => format!("roles in {projects}: {}", in_words(roles)),
    };

    let mut line = match event.kind {
        MemberAdded if is_database_user && !roles.after.is_empty() => {
            format!(
                "{who} was added to {place} with the role{} {has}{expires}",
                if roles.after.len() > 1 { "s" } else { "" }
            )
        }
        MemberRemoved if is_database_user => format!("{who} was removed from {place}, where it had {had}"),
        RolesChanged if !are_titles && roles.removed.is_empty() => {
            format!("{who} was given {added} in {place}{pending}")
        }
        RolesChanged if !are_titles && roles.added.is_empty() => format!("{who} lost {removed} in {place}{pending}"),
        RolesChanged if !are_titles => format!("{who} now has {added} in {place}, instead of {removed}{pending}"),
        CredentialChanged if is_database_user => {
            format!("{who} in {place} probably has a new password: an update changed nothing that shows. It has {has}")
        }
        CredentialChanged => format!("{who} got another secret. It is {has} of {place}"),
        MemberExtended if left.is_none() => format!("{who} in {place} was made permanent. It has {has}"),
        MemberExtended => format!("{who} in {place} was extended{expires}. It has {has}"),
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
        TeamMemberAdded => format!("{who} joined team {team}{pending}, which gives {}", in_projects(&roles.after)),
        TeamMemberRemoved if reach.is_empty() => format!("{who} left team {team}"),
        TeamMemberRemoved => format!("{who} left team {team}, which gave {}", in_projects(&roles.before)),
        _ => format!("{who} went from status {} to {} in {place}", was.unwrap_or("none"), is.unwrap_or("none")),
    };
    let through = |paths: &[Via]| text::list(paths.iter().map(Via::phrase), 3);
    line += &match &data.paths {
        Some(paths) => format!(", and {} has {}", through(paths), in_projects(&beyond)),
        None if is_database_user && !beyond.is_empty() => format!(", which includes {}", in_words(&beyond)),
        None if !beyond.is_empty() => format!(", and has {}", in_projects(&beyond)),
        None if data.team.is_none() && !reach.is_empty() => {
            format!(", affecting {}", text::count(reach.len(), "project"))
        }
        None if data.via.is_some() => ", through a team or an organization role".to_owned(),
        None => String::new(),
    };
    line += &match data.remaining_paths.as_deref() {
        Some([]) => "; no other path remains".to_owned(),
        Some(paths) => format!("; still has access {}", through(paths)),
        None => String::new(),
    };
    text::one_line(&line)
}
