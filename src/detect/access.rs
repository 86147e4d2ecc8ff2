//! Effective access, derived from what Atlas said about direct roles, teams and organization roles.

use std::collections::HashMap;

use crate::model::{
    Entry, Grant, Held, Holdings, Kind, Named, PrincipalKind, ScopeId, Status, Time, Via, ViaKind, role,
};

const DIRECT: [Kind; 5] = [
    Kind::ProjectUsers,
    Kind::LegacyInvitations,
    Kind::ProjectApiKeys,
    Kind::ProjectServiceAccounts,
    Kind::DatabaseUsers,
];
pub const ORG_MEMBERS: [Kind; 3] = [Kind::OrgUsers, Kind::OrgApiKeys, Kind::OrgServiceAccounts];

/// The entries of a listing that have access at `now`, or an open invitation to it.
pub fn live(holdings: &Holdings, kind: Kind, now: Time) -> impl Iterator<Item = &Held> {
    holdings.of(kind).iter().filter(move |held| held.entry.status.is_live() && !held.entry.has_lapsed(now))
}

/// Everyone whom the project lists directly, with the kind of principal that they are.
pub fn direct(project: &Holdings, now: Time) -> impl Iterator<Item = (PrincipalKind, &Held)> {
    DIRECT
        .into_iter()
        .flat_map(move |kind| live(project, kind, now).filter_map(move |held| Some((kind.principal()?, held))))
}

pub fn team(org: &Holdings, id: &str) -> Option<Named> {
    let found = org.of(Kind::OrgTeams).iter().find(|held| held.entry.id == id)?;
    Some(Named { id: ScopeId(id.to_owned()), name: found.entry.name.clone() })
}

/// One grant for each role and path into `project`, ordered by principal.
pub fn grants(org: &Holdings, project: &Holdings, now: Time) -> Vec<Grant> {
    let mut found = Vec::new();
    let mut add = |kind: PrincipalKind,
                   entry: &Entry,
                   role: Option<&str>,
                   (via, team_id): (Via, Option<&String>),
                   since: Time| {
        found.push(Grant {
            organization: org.scope.clone(),
            project: project.scope.clone(),
            principal: entry.principal(kind),
            status: if entry.status == Status::Pending { Status::Pending } else { Status::Active },
            role: role.map(str::to_owned),
            via,
            since,
            invitation: entry.invitation.clone(),
            team_id: team_id.cloned(),
        });
    };

    for (kind, held) in direct(project, now) {
        if held.entry.roles.is_empty() {
            add(kind, &held.entry, None, (Via::DIRECT, None), held.from);
        }
        for role in &held.entry.roles {
            add(kind, &held.entry, Some(role), (Via::DIRECT, None), held.since(role));
        }
    }

    // While Atlas's own flattened list stands in for the organization's users, what is stored of those is stale.
    let flattened = project.counts(Kind::IndirectUsers);
    if flattened {
        let own: HashMap<String, &Entry> =
            project.of(Kind::ProjectUsers).iter().map(|held| (held.entry.name.to_lowercase(), &held.entry)).collect();
        for held in live(project, Kind::IndirectUsers, now) {
            let own = own.get(&held.entry.name.to_lowercase());
            if own.is_none() && held.entry.roles.is_empty() {
                add(PrincipalKind::User, &held.entry, None, (Via::INDIRECT, None), held.from);
            }
            for role in held.entry.roles.iter().filter(|role| own.is_none_or(|entry| !entry.roles.contains(*role))) {
                add(PrincipalKind::User, &held.entry, Some(role), (Via::INDIRECT, None), held.since(role));
            }
        }
    }

    let team_roles: HashMap<&str, &Held> =
        project.of(Kind::ProjectTeams).iter().map(|held| (held.entry.id.as_str(), held)).collect();
    for listing in ORG_MEMBERS.into_iter().filter(|listing| !(flattened && *listing == Kind::OrgUsers)) {
        let Some(kind) = listing.principal() else { continue };
        for held in live(org, listing, now) {
            for (id, assigned) in held.entry.teams.iter().filter_map(|id| Some((id, team_roles.get(id.as_str())?))) {
                let via = Via { kind: ViaKind::Team, name: Some(team(org, id).map_or_else(|| id.clone(), |t| t.name)) };
                for role in &assigned.entry.roles {
                    add(
                        kind,
                        &held.entry,
                        Some(role),
                        (via.clone(), Some(id)),
                        held.since(id).max(assigned.since(role)),
                    );
                }
            }
            for (org_role, role) in held.entry.roles.iter().filter_map(|r| Some((r, role::in_every_project(r)?))) {
                let project_since = project.of(Kind::Project).first().map(|own| own.since(EXISTS));
                let via = Via { kind: ViaKind::Organization, name: Some(org_role.clone()) };
                add(
                    kind,
                    &held.entry,
                    Some(role),
                    (via, None),
                    held.since(org_role).max(project_since.unwrap_or_default()),
                );
            }
        }
    }
    found.sort_by_cached_key(|grant| (grant.principal.kind, grant.principal.name.to_lowercase(), grant.via.kind));
    found
}

/// A scope's own entry holds this one role, so that `Held::since` survives a change of name.
const EXISTS: &str = "exists";

/// The entry that records a project's or organization's name.
pub fn scope_entry(scope: &Named) -> Entry {
    Entry { roles: [EXISTS.to_owned()].into(), ..Entry::new(&scope.id.0, &scope.name) }
}
