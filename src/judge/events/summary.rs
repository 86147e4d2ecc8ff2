//! The one line that a person reads about a change of access.

use crate::model::role::describe;
use crate::model::{Event, EventType, Principal, PrincipalKind, Role, Roles, Time, Via, text};

pub fn of(event: &Event, now: Time) -> String {
    use EventType::*;
    let data = &event.data;
    let (who, place) = (data.principal.as_ref().map(Principal::label).unwrap_or_default(), data.place());
    let is_database_user = data.principal.as_ref().is_some_and(|who| who.kind == PrincipalKind::DatabaseUser);
    let roles = data.roles.clone().unwrap_or_default();
    let [had, has, added, removed] = [&roles.before, &roles.after, &roles.added, &roles.removed].map(describe);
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
    beyond.retain(|role| role.as_database_role().is_none_or(|role| !role.is_action()));

    // Someone can become an Owner, but not a Read Only.
    let is_title =
        |role: &Role| ["_OWNER", "_ADMIN", "_MANAGER", "_MEMBER"].iter().any(|end| role.as_str().ends_with(end));
    let are_titles =
        !is_database_user && if roles.added.is_empty() { &roles.removed } else { &roles.added }.iter().all(is_title);
    // A team need not have each of its roles in each of its projects.
    let in_projects = |roles: &Roles| match roles.len().min(reach.len()) {
        0 | 1 => format!("{} in {projects}", describe(roles)),
        _ => format!("roles in {projects}: {}", describe(roles)),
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
        None if is_database_user && !beyond.is_empty() => format!(", which includes {}", describe(&beyond)),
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

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::model::EventType::*;
    use crate::model::{RoleChange, Severity};

    const OWNER: &str = "GROUP_OWNER";
    const READER: &str = "GROUP_READ_ONLY";
    const IN_TWO_DAYS: &str = "1970-01-03T00:00:00Z";

    fn named(name: &str) -> Value {
        json!({"id": name, "name": name})
    }

    /// About the user ada in the project prod, unless `data` says otherwise.
    fn line(kind: EventType, before: &str, after: &str, mut data: Value) -> String {
        let [before, after] = [before, after].map(|roles| roles.split_whitespace().map(Role::parse).collect());
        let fields = data.as_object_mut().unwrap();
        fields.entry("principal").or_insert(json!({"kind": "user", "id": "1", "name": "ada"}));
        fields.entry("project").or_insert(named("prod"));
        (data["organization"], data["roles"]) = (named("Acme"), json!(RoleChange::new(before, after)));
        let now = Time::default();
        of(&Event::new(kind, Severity::Info, "", serde_json::from_value(data).unwrap(), now), now)
    }

    #[test]
    fn one_becomes_a_title_and_is_given_any_other_role() {
        let both = "GROUP_OWNER GROUP_READ_ONLY";
        for (before, after, expected) in [
            (READER, both, "ada became Project Owner of prod"),
            (both, READER, "ada is no longer Project Owner of prod"),
            (READER, OWNER, "ada became Project Owner of prod, instead of Project Read Only"),
            (OWNER, both, "ada was given Project Read Only in prod"),
            (both, OWNER, "ada lost Project Read Only in prod"),
            (OWNER, READER, "ada now has Project Read Only in prod, instead of Project Owner"),
        ] {
            assert_eq!(line(RolesChanged, before, after, json!({})), expected);
            let invited = json!({"status": {"before": "pending", "after": "pending"}});
            assert_eq!(line(RolesChanged, before, after, invited), format!("{expected} (invitation pending)"));
        }
    }

    #[test]
    fn a_database_user_has_roles_a_password_and_perhaps_an_end() {
        for (kind, roles, expires_at, expected) in [
            (MemberAdded, "read@shop", None, "was added to prod with the role read on shop"),
            (
                MemberAdded,
                "read@shop read@logs",
                None,
                "was added to prod with the roles read on logs and read on shop",
            ),
            (
                MemberAdded,
                "read@shop",
                Some(IN_TWO_DAYS),
                "was added to prod with the role read on shop, expires in 2 days",
            ),
            (MemberRemoved, "read@shop", None, "was removed from prod, where it had read on shop"),
            (MemberExtended, "read@shop", None, "in prod was made permanent. It has read on shop"),
            (
                MemberExtended,
                "read@shop",
                Some(IN_TWO_DAYS),
                "in prod was extended, expires in 2 days. It has read on shop",
            ),
        ] {
            let principal = json!({"kind": "database_user", "id": "1", "name": "app"});
            let line = line(kind, roles, roles, json!({"principal": principal, "expires_at": expires_at}));
            assert_eq!(line, format!("Database user app {expected}"));
        }
    }

    #[test]
    fn a_team_is_told_with_what_it_gives_and_where() {
        let both = "GROUP_OWNER GROUP_READ_ONLY";
        for (kind, roles, projects, expected) in [
            (TeamMemberAdded, "", &[][..], "ada joined team sre"),
            (TeamMemberRemoved, "", &[], "ada left team sre"),
            (
                TeamMemberAdded,
                OWNER,
                &["dev", "prod"],
                "ada joined team sre, which gives Project Owner in dev and prod",
            ),
            (TeamMemberRemoved, OWNER, &["prod"], "ada left team sre, which gave Project Owner in prod"),
            (
                TeamMemberAdded,
                both,
                &["dev", "prod"],
                "ada joined team sre, which gives roles in dev and prod: Project Owner and Project Read Only",
            ),
        ] {
            let projects = Vec::from_iter(projects.iter().copied().map(named));
            let data = json!({"project": null, "team": named("sre"), "affected_projects": projects});
            assert_eq!(line(kind, roles, roles, data), expected);
        }
    }

    #[test]
    fn the_end_of_the_line_says_what_else_was_gained_and_what_remains() {
        let (sre, dev) = (json!([{"kind": "team", "name": "sre"}]), json!([named("dev")]));
        for (data, expected) in [
            (json!({"gained": [READER]}), ""),
            (json!({"affected_projects": dev}), ", affecting 1 project"),
            (json!({"affected_projects": dev, "gained": [OWNER]}), ", and has Project Owner in dev"),
            (
                json!({"affected_projects": dev, "gained": [OWNER], "paths": sre}),
                ", and through team sre has Project Owner in dev",
            ),
            (json!({"via": {"kind": "indirect"}}), ", through a team or an organization role"),
            (json!({"remaining_paths": []}), "; no other path remains"),
            (json!({"remaining_paths": sre}), "; still has access through team sre"),
        ] {
            assert_eq!(
                line(MemberAdded, "", READER, data),
                format!("ada was added to prod as Project Read Only{expected}")
            );
        }
    }

    #[test]
    fn each_turn_of_an_invitation_has_its_words() {
        for (kind, expected) in [
            (InvitationCreated, "ada was invited to prod as Project Owner, expires in 2 days"),
            (InvitationExpiring, "The invitation of ada to prod as Project Owner expires in 2 days"),
            (InvitationRenewed, "ada was invited again to prod as Project Owner, expires in 2 days"),
            (InvitationAccepted, "ada accepted the invitation to prod as Project Owner"),
            (InvitationExpired, "The invitation of ada to prod expired"),
            (InvitationRejected, "ada declined the invitation to prod"),
            (InvitationRevoked, "The invitation of ada to prod was revoked"),
        ] {
            assert_eq!(line(kind, OWNER, OWNER, json!({"invitation": {"expires_at": IN_TWO_DAYS}})), expected);
        }
    }
}
