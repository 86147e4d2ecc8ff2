//! Effective access, derived from what Atlas said about direct roles, teams and organization roles.

use std::collections::HashMap;

use super::{
    Entry, Grant, ListingKind, Named, PrincipalKind, Roles, ScopeId, ScopeSnapshot, Status, StoredEntry, Time, Via,
    ViaKind, role,
};

/// The listings in which a project names its own members.
pub const DIRECT: [ListingKind; 5] = [
    ListingKind::ProjectUsers,
    ListingKind::LegacyInvitations,
    ListingKind::ProjectApiKeys,
    ListingKind::ProjectServiceAccounts,
    ListingKind::DatabaseUsers,
];
pub const ORG_MEMBERS: [ListingKind; 3] =
    [ListingKind::OrgUsers, ListingKind::OrgApiKeys, ListingKind::OrgServiceAccounts];

/// The entries of a listing that have access at `now`, or an open invitation to it.
pub fn live(holdings: &ScopeSnapshot, kind: ListingKind, now: Time) -> impl Iterator<Item = &StoredEntry> {
    holdings.of(kind).iter().filter(move |held| held.entry.status.is_live() && !held.entry.has_lapsed(now))
}

/// Atlas adds system users such as `charts+<project id>@mongodb.com` to projects.
pub fn is_system_user(address: &str) -> bool {
    address.starts_with("charts+") && address.ends_with("@mongodb.com")
}

pub fn team(org: &ScopeSnapshot, id: &str) -> Option<Named> {
    let found = org.of(ListingKind::OrgTeams).iter().find(|held| held.entry.id == id)?;
    Some(Named { id: ScopeId(id.to_owned()), name: found.entry.name.clone() })
}

pub fn via_team(org: &ScopeSnapshot, id: &str) -> Via {
    Via { kind: ViaKind::Team, name: Some(team(org, id).map_or_else(|| id.to_owned(), |team| team.name)) }
}

/// Everything that a project's custom database roles add to `roles`, however deep the inheritance.
pub fn inherited<'a>(project: &'a ScopeSnapshot, roles: impl IntoIterator<Item = &'a String>) -> Roles {
    let (mut found, mut open): (Roles, Vec<&String>) = (Roles::new(), roles.into_iter().collect());
    while let Some(role) = open.pop() {
        let custom = project.of(ListingKind::CustomRoles).iter().filter(|held| held.entry.name == role::bare(role));
        open.extend(custom.flat_map(|held| &held.entry.roles).filter(|parent| found.insert((*parent).clone())));
    }
    found
}

/// The listings on which it depends whether a kind of principal can reach a project: the organization's, and the
/// project's own.
pub fn basis(kind: PrincipalKind, project: &ScopeSnapshot) -> (Option<ListingKind>, Vec<ListingKind>) {
    let listed = DIRECT.into_iter().filter(|listing| listing.principal() == Some(kind));
    // Only an owner may read legacy invitations, so an answer that had to wait for them would hardly ever come.
    let mut own: Vec<ListingKind> =
        listed.filter(|it| *it != ListingKind::LegacyInvitations || project.is_tracked(*it)).collect();
    if kind == PrincipalKind::User && project.is_tracked(ListingKind::IndirectUsers) {
        own.push(ListingKind::IndirectUsers);
        return (None, own);
    }
    own.extend((kind == PrincipalKind::User).then_some(ListingKind::ProjectTeams));
    (ORG_MEMBERS.into_iter().find(|listing| listing.principal() == Some(kind)), own)
}

/// One way in which an entry leads into a project.
pub struct Path<'a> {
    /// Where `held` is listed.
    pub listing: ListingKind,
    pub held: &'a StoredEntry,
    pub role: Option<&'a str>,
    pub via: ViaKind,
    /// The team's id, or the organization role.
    pub through: Option<&'a String>,
    pub since: Time,
}

impl Path<'_> {
    pub fn via(&self, org: &ScopeSnapshot) -> Via {
        match self.through {
            Some(id) if self.via == ViaKind::Team => via_team(org, id),
            name => Via { kind: self.via, name: name.cloned() },
        }
    }
}

/// Every role and path into `project`.
pub fn paths<'a>(org: &'a ScopeSnapshot, project: &'a ScopeSnapshot, now: Time) -> Vec<Path<'a>> {
    let mut found = Vec::new();
    for listing in DIRECT {
        live(project, listing, now).for_each(|held| found.extend(listed(listing, held, ViaKind::Direct)));
    }

    // While Atlas's own flattened list stands in for the organization's users, what is stored of those is stale.
    let flattened = project.is_tracked(ListingKind::IndirectUsers);
    if flattened {
        let own: HashMap<String, &Entry> = project
            .of(ListingKind::ProjectUsers)
            .iter()
            .map(|held| (held.entry.name.to_lowercase(), &held.entry))
            .collect();
        for held in live(project, ListingKind::IndirectUsers, now) {
            let own = own.get(&held.entry.name.to_lowercase());
            let is_own = |path: &Path| own.is_some_and(|own| path.role.is_none_or(|role| own.roles.contains(role)));
            found.extend(listed(ListingKind::IndirectUsers, held, ViaKind::Indirect).filter(|path| !is_own(path)));
        }
    }

    let teams: HashMap<&str, &StoredEntry> =
        project.of(ListingKind::ProjectTeams).iter().map(|held| (held.entry.id.as_str(), held)).collect();
    let project_since = exists_since(project);
    for listing in ORG_MEMBERS.into_iter().filter(|listing| !(flattened && *listing == ListingKind::OrgUsers)) {
        for held in live(org, listing, now) {
            let mut add = |role, via, through, since: Time| {
                let since = since.max(held.since(String::as_str(through)));
                found.push(Path { listing, held, role: Some(role), via, through: Some(through), since });
            };
            for (id, team) in held.entry.teams.iter().filter_map(|id| Some((id, teams.get(id.as_str())?))) {
                team.entry.roles.iter().for_each(|role| add(role.as_str(), ViaKind::Team, id, team.since(role)));
            }
            for (org_role, role) in held.entry.roles.iter().filter_map(|r| Some((r, role::in_every_project(r)?))) {
                add(role, ViaKind::Organization, org_role, project_since);
            }
        }
    }
    found
}

/// A path for each of an entry's own roles, or one without a role if Atlas names none.
fn listed(listing: ListingKind, held: &StoredEntry, via: ViaKind) -> impl Iterator<Item = Path<'_>> {
    let roles = held.entry.roles.iter().map(|role| (Some(role.as_str()), held.since(role)));
    let unknown = held.entry.roles.is_empty().then_some((None, held.from));
    roles.chain(unknown).map(move |(role, since)| Path { listing, held, role, via, through: None, since })
}

/// One grant for each role and path into `project`, ordered by principal.
pub fn grants(org: &ScopeSnapshot, project: &ScopeSnapshot, now: Time) -> Vec<Grant> {
    let grant = |path: Path| {
        let (entry, role) = (&path.held.entry, path.role.map(str::to_owned));
        Some(Grant {
            organization: org.scope.clone(),
            project: project.scope.clone(),
            principal: entry.principal(path.listing.principal()?),
            status: if entry.status == Status::Pending { Status::Pending } else { Status::Active },
            inherits: inherited(project, role.iter().filter(|_| path.listing == ListingKind::DatabaseUsers)),
            role,
            via: path.via(org),
            since: path.since,
            owner: None,
            invitation: entry.invitation.clone(),
            team_id: path.through.filter(|_| path.via == ViaKind::Team).cloned(),
        })
    };
    let mut found: Vec<Grant> = paths(org, project, now).into_iter().filter_map(grant).collect();
    found.sort_by_cached_key(|grant| (grant.principal.kind, grant.principal.name.to_lowercase(), grant.via.kind));
    found
}

/// A scope's own entry holds this one role, so that `StoredEntry::since` survives a change of name.
const EXISTS: &str = "exists";

/// When the audit first saw a project.
pub fn exists_since(project: &ScopeSnapshot) -> Time {
    project.of(ListingKind::Project).first().map(|own| own.since(EXISTS)).unwrap_or_default()
}

/// The entry that records a project's or organization's name.
pub fn scope_entry(scope: &Named) -> Entry {
    Entry { roles: [EXISTS.to_owned()].into(), ..Entry::new(&scope.id.0, &scope.name) }
}

/// The keys and accounts among `creations` that someone added, less those that the organization no longer lists.
pub fn created_by(
    address: &str,
    creations: &[(String, super::Principal)],
    org: &ScopeSnapshot,
) -> Vec<super::Principal> {
    let may_exist = |made: &&super::Principal| {
        let listing = ORG_MEMBERS.into_iter().find(|kind| kind.principal() == Some(made.kind) && org.is_tracked(*kind));
        listing.is_none_or(|kind| org.of(kind).iter().any(|held| held.entry.id == made.id))
    };
    creations
        .iter()
        .filter(|(actor, _)| actor.eq_ignore_ascii_case(address))
        .map(|(_, made)| made)
        .filter(may_exist)
        .cloned()
        .collect()
}

/// An entry of one of a scope's listings as an event names it. None unless it has access, or an open invitation.
pub fn member(kind: ListingKind, entry: &Entry, scope: &ScopeSnapshot, org: &ScopeSnapshot) -> Option<super::Member> {
    let mut member = super::Member::new(kind.principal()?, entry, (!kind.is_org_level()).then_some(&scope.scope));
    if let Some(team) = team(org, &entry.id).filter(|_| kind == ListingKind::ProjectTeams) {
        member.principal.name = team.name;
    }
    entry.status.is_live().then_some(member)
}

/// For a member of the organization.
pub fn reaches_every_project(member: &Entry) -> bool {
    member.roles.iter().any(|org_role| role::in_every_project(org_role).is_some())
}
