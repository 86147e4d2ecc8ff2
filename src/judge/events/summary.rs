//! The one line that a person reads about a change of access.

use crate::model::{AccessChange, PrincipalKind, Role, Roles, Time, Transition, Via, role, text};

/// `who` is what to call the principal.
pub fn of(change: &AccessChange, who: &str, now: Time) -> String {
    let mut line = what_happened(change, who, now);
    line += &further_reach(change);
    match change.transition.remaining_paths() {
        Some([]) => line += "; no other path remains",
        Some(paths) => line += &format!("; still has access {}", describe_paths(paths)),
        None => {}
    }
    line
}

fn what_happened(change: &AccessChange, who: &str, now: Time) -> String {
    let place = change.location.describe();
    let had = role::describe(&change.roles.before);
    let has = role::describe(&change.roles.after);
    let is_database_user = change.principal.kind == PrincipalKind::DatabaseUser;
    let affects_projects = !change.location.affected_projects().is_empty();
    let pending = pending_remark(change);

    let expiry = change.invitation.as_ref().and_then(|invitation| invitation.expires_at).or(change.expires_at);
    let time_left = expiry.filter(|at| *at > now).map(|at| text::span(at - now));
    let expires = time_left.as_ref().map(|left| format!(", expires in {left}")).unwrap_or_default();

    match &change.transition {
        Transition::Added { .. } if is_database_user && !change.roles.after.is_empty() => {
            let noun = if change.roles.after.len() > 1 { "roles" } else { "role" };
            format!("{who} was added to {place} with the {noun} {has}{expires}")
        }
        Transition::Added { .. } => format!("{who} was added to {place} as {has}"),
        Transition::Removed { .. } if is_database_user => format!("{who} was removed from {place}, where it had {had}"),
        Transition::Removed { .. } => format!("{who} was removed from {place} as {had}"),
        Transition::RolesChanged { .. } => format!("{who} {}{pending}", role_change(change, &place)),
        Transition::Renamed { previous_name } => format!("{previous_name} is now {who} in {place}"),
        Transition::StatusChanged { .. } => {
            let before = change.status.before.as_deref().unwrap_or("none");
            let after = change.status.after.as_deref().unwrap_or("none");
            format!("{who} went from status {before} to {after} in {place}")
        }
        Transition::CredentialChanged { .. } if is_database_user => {
            format!("{who} in {place} probably has a new password: an update changed nothing that shows. It has {has}")
        }
        Transition::CredentialChanged { .. } => format!("{who} got another secret. It is {has} of {place}"),
        Transition::Extended { .. } if time_left.is_none() => {
            format!("{who} in {place} was made permanent. It has {has}")
        }
        Transition::Extended { .. } => format!("{who} in {place} was extended{expires}. It has {has}"),
        Transition::Invited { .. } => format!("{who} was invited to {place} as {has}{expires}"),
        Transition::InvitationExpiring => {
            format!("The invitation of {who} to {place} as {has} expires in {}", time_left.unwrap_or_default())
        }
        Transition::InvitationAccepted { .. } => format!("{who} accepted the invitation to {place} as {has}"),
        Transition::InvitationExpired => format!("The invitation of {who} to {place} expired"),
        Transition::InvitationRejected => format!("{who} declined the invitation to {place}"),
        Transition::InvitationRevoked { .. } => format!("The invitation of {who} to {place} was revoked"),
        Transition::InvitationRenewed { .. } => format!("{who} was invited again to {place} as {has}{expires}"),
        Transition::JoinedTeam { team, .. } if affects_projects => {
            let roles = roles_in_projects(&change.roles.after, change);
            format!("{who} joined team {}{pending}, which gives {roles}", team.name)
        }
        Transition::JoinedTeam { team, .. } => format!("{who} joined team {}{pending}", team.name),
        Transition::LeftTeam { team, .. } if affects_projects => {
            format!("{who} left team {}, which gave {}", team.name, roles_in_projects(&change.roles.before, change))
        }
        Transition::LeftTeam { team, .. } => format!("{who} left team {}", team.name),
    }
}

fn pending_remark(change: &AccessChange) -> &'static str {
    if change.status.after.as_deref() == Some("pending") { " (invitation pending)" } else { "" }
}

/// The predicate of the sentence about a change of roles.
fn role_change(change: &AccessChange, place: &str) -> String {
    let roles = &change.roles;
    let added = role::describe(&roles.added);
    let removed = role::describe(&roles.removed);

    // Someone can "become" a Project Owner, but not a Project Read Only.
    let leading_roles = if roles.added.is_empty() { &roles.removed } else { &roles.added };
    let reads_as_title = change.principal.kind != PrincipalKind::DatabaseUser && leading_roles.iter().all(is_title);
    if reads_as_title {
        if roles.removed.is_empty() {
            format!("became {added} of {place}")
        } else if roles.added.is_empty() {
            format!("is no longer {removed} of {place}")
        } else {
            format!("became {added} of {place}, instead of {removed}")
        }
    } else if roles.removed.is_empty() {
        format!("was given {added} in {place}")
    } else if roles.added.is_empty() {
        format!("lost {removed} in {place}")
    } else {
        format!("now has {added} in {place}, instead of {removed}")
    }
}

fn is_title(role: &Role) -> bool {
    ["_OWNER", "_ADMIN", "_MANAGER", "_MEMBER"].iter().any(|ending| role.as_str().ends_with(ending))
}

/// A clause about what the change reaches beyond the roles already named: through teams, custom roles or other projects.
fn further_reach(change: &AccessChange) -> String {
    let gain = change.transition.gain();
    let paths = gain.map_or(&[][..], |gain| &gain.paths);
    let mut further_roles = gain.map(|gain| &gain.roles - &change.roles.after).unwrap_or_default();
    // A custom role can have dozens of actions, which would drown the line.
    further_roles.retain(|role| role.as_database_role().is_none_or(|role| !role.is_action()));
    let affected_projects = change.location.affected_projects();

    if !paths.is_empty() {
        format!(", and {} has {}", describe_paths(paths), roles_in_projects(&further_roles, change))
    } else if !further_roles.is_empty() && change.principal.kind == PrincipalKind::DatabaseUser {
        format!(", which includes {}", role::describe(&further_roles))
    } else if !further_roles.is_empty() {
        format!(", and has {}", roles_in_projects(&further_roles, change))
    } else if change.transition.team().is_none() && !affected_projects.is_empty() {
        format!(", affecting {}", text::count(affected_projects.len(), "project"))
    } else if change.is_indirect {
        ", through a team or an organization role".to_owned()
    } else {
        String::new()
    }
}

fn roles_in_projects(roles: &Roles, change: &AccessChange) -> String {
    let projects = change.location.affected_projects();
    let names = text::list(projects.iter().map(|project| &project.name), 3);
    // A team need not have each of its roles in each of its projects, so the sentence must not say that it does.
    if roles.len() > 1 && projects.len() > 1 {
        format!("roles in {names}: {}", role::describe(roles))
    } else {
        format!("{} in {names}", role::describe(roles))
    }
}

fn describe_paths(paths: &[Via]) -> String {
    text::list(paths.iter().map(Via::phrase), 3)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::model::EventType::*;
    use crate::model::{Event, EventType, RoleChange};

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
        fields.entry("status").or_insert(json!({}));
        data["organization"] = named("Acme");
        data["roles"] = json!(RoleChange::new(before, after));

        let now = Time::default();
        let payload =
            json!({"id": "1", "type": kind, "timestamp": now, "severity": "info", "summary": "", "data": data});
        let event: Event = serde_json::from_value(payload).unwrap();
        let change = event.data.as_access_change().unwrap();
        of(change, &change.principal.label(), now)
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
    fn a_team_is_reported_with_what_it_gives_and_where() {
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
        let sre = json!([{"kind": "team", "name": "sre"}]);
        let dev = json!([named("dev")]);
        for (data, expected) in [
            (json!({"gained": [READER]}), ""),
            (json!({"project": null, "affected_projects": dev}), ", affecting 1 project"),
            (json!({"project": null, "affected_projects": dev, "gained": [OWNER]}), ", and has Project Owner in dev"),
            (
                json!({"project": null, "affected_projects": dev, "gained": [OWNER], "paths": sre}),
                ", and through team sre has Project Owner in dev",
            ),
            (json!({"via": {"kind": "indirect"}}), ", through a team or an organization role"),
        ] {
            let place = if data.get("affected_projects").is_some() { "organization Acme" } else { "prod" };
            assert_eq!(
                line(MemberAdded, "", READER, data),
                format!("ada was added to {place} as Project Read Only{expected}")
            );
        }
        for (paths, expected) in [(json!([]), "no other path remains"), (sre, "still has access through team sre")] {
            let line = line(MemberRemoved, READER, "", json!({"remaining_paths": paths}));
            assert_eq!(line, format!("ada was removed from prod as Project Read Only; {expected}"));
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
