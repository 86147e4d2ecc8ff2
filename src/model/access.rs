//! Effective access, derived from what Atlas said about direct roles, teams and organization roles.

use std::borrow::Cow;
use std::collections::HashMap;

use super::{
    Content, Entry, Grant, ListingKind, Member, Named, Principal, PrincipalKind, Role, Roles, ScopeSnapshot, Status,
    StoredEntry, Team, TeamId, Time, Via, ViaKind,
};

/// The listings in which a project names its own members.
pub const DIRECT: [ListingKind; 5] = [
    ListingKind::ProjectUsers,
    ListingKind::LegacyInvitations,
    ListingKind::ProjectApiKeys,
    ListingKind::ProjectServiceAccounts,
    ListingKind::DatabaseUsers,
];

/// The listings in which the organization names its members.
pub const ORG_MEMBERS: [ListingKind; 3] =
    [ListingKind::OrgUsers, ListingKind::OrgApiKeys, ListingKind::OrgServiceAccounts];

/// The entries of a listing that have access at `now`, or an open invitation to it.
pub fn live(scope: &ScopeSnapshot, kind: ListingKind, now: Time) -> impl Iterator<Item = &StoredEntry> {
    scope.of(kind).iter().filter(move |stored| stored.entry.status.is_live() && !stored.entry.has_lapsed(now))
}

/// Atlas adds system users such as `charts+<project id>@mongodb.com` to projects.
pub fn is_system_user(address: &str) -> bool {
    address.starts_with("charts+") && address.ends_with("@mongodb.com")
}

/// Whether a member of the organization has a role that gives access to every project.
pub fn reaches_every_project(member: &Entry) -> bool {
    member.roles.iter().any(|role| role.in_every_project().is_some())
}

/// None if the organization's teams do not include this one, or have not been read.
pub fn find_team(org: &ScopeSnapshot, id: &TeamId) -> Option<Team> {
    let listed = org.of(ListingKind::OrgTeams).iter().find(|stored| stored.entry.id == id.as_str())?;
    Some(Team { id: id.clone(), name: listed.entry.name.clone() })
}

/// A team under its name, or under its id if the name is not known.
pub fn team(org: &ScopeSnapshot, id: &TeamId) -> Team {
    find_team(org, id).unwrap_or_else(|| Team { id: id.clone(), name: id.as_str().to_owned() })
}

pub fn via_team(org: &ScopeSnapshot, id: &TeamId) -> Via {
    Via { kind: ViaKind::Team, name: Some(team(org, id).name) }
}

/// Everything that a project's custom database roles add to `roles`, however deep the inheritance.
pub fn inherited<'a>(project: &'a ScopeSnapshot, roles: impl IntoIterator<Item = &'a Role>) -> Roles {
    let mut found = Roles::new();
    let mut to_expand: Vec<&Role> = roles.into_iter().collect();
    while let Some(role) = to_expand.pop() {
        let definitions = project.of(ListingKind::CustomRoles).iter().filter(|stored| stored.entry.name == role.name());
        for part in definitions.flat_map(|stored| &stored.entry.roles) {
            if found.insert(part.clone()) {
                to_expand.push(part);
            }
        }
    }
    found
}

/// The listings that show whether one kind of principal can reach a project.
pub struct AccessListings {
    pub in_org: Option<ListingKind>,
    pub in_project: Vec<ListingKind>,
}

pub fn listings_for(kind: PrincipalKind, project: &ScopeSnapshot) -> AccessListings {
    let mut in_project: Vec<ListingKind> =
        DIRECT.into_iter().filter(|listing| listing.principal() == Some(kind)).collect();
    // Only an owner may read legacy invitations, so an answer that had to wait for them would hardly ever come.
    if !project.is_read_or_failing(ListingKind::LegacyInvitations) {
        in_project.retain(|listing| *listing != ListingKind::LegacyInvitations);
    }

    if kind == PrincipalKind::User {
        if project.is_read_or_failing(ListingKind::IndirectUsers) {
            in_project.push(ListingKind::IndirectUsers);
            return AccessListings { in_org: None, in_project };
        }
        in_project.push(ListingKind::ProjectTeams);
    }
    let in_org = ORG_MEMBERS.into_iter().find(|listing| listing.principal() == Some(kind));
    AccessListings { in_org, in_project }
}

/// What a path into a project leads through.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Through<'a> {
    Direct,
    Team(&'a TeamId),
    OrgRole(&'a Role),
    /// A team or an organization role. Atlas's flattened list does not say which.
    Indirect,
}

/// One way in which an entry gets one role in a project.
pub struct Path<'a> {
    /// The listing that `holder` is from.
    pub listing: ListingKind,
    pub holder: &'a StoredEntry,
    /// None where Atlas lists someone without saying which role they have.
    pub role: Option<Cow<'a, Role>>,
    pub through: Through<'a>,
    pub since: Time,
}

impl<'a> Path<'a> {
    pub fn via(&self, org: &ScopeSnapshot) -> Via {
        match self.through {
            Through::Direct => Via { kind: ViaKind::Direct, name: None },
            Through::Team(id) => via_team(org, id),
            Through::OrgRole(role) => Via { kind: ViaKind::Organization, name: Some(role.to_string()) },
            Through::Indirect => Via::INDIRECT,
        }
    }

    pub fn team(&self) -> Option<&'a TeamId> {
        if let Through::Team(id) = self.through { Some(id) } else { None }
    }

    pub fn org_role(&self) -> Option<&'a Role> {
        if let Through::OrgRole(role) = self.through { Some(role) } else { None }
    }
}

/// Every path into `project`.
pub fn paths<'a>(org: &'a ScopeSnapshot, project: &'a ScopeSnapshot, now: Time) -> Vec<Path<'a>> {
    let mut paths = Vec::new();
    for listing in DIRECT {
        for holder in live(project, listing, now) {
            paths.extend(own_paths(listing, holder, Through::Direct));
        }
    }

    let has_flattened_list = project.is_read_or_failing(ListingKind::IndirectUsers);
    if has_flattened_list {
        paths.extend(flattened_paths(project, now));
    }

    let teams: HashMap<&str, &StoredEntry> =
        project.of(ListingKind::ProjectTeams).iter().map(|team| (team.entry.id.as_str(), team)).collect();
    let project_since = exists_since(project);
    for listing in ORG_MEMBERS {
        // The flattened list is read only while the organization's users are denied, so those are out of date.
        if has_flattened_list && listing == ListingKind::OrgUsers {
            continue;
        }
        for holder in live(org, listing, now) {
            for id in &holder.entry.teams {
                let Some(team) = teams.get(id.as_str()) else { continue };
                for role in &team.entry.roles {
                    let since = team.role_since(role).max(holder.since(id.as_str()));
                    let role = Some(Cow::Borrowed(role));
                    paths.push(Path { listing, holder, role, through: Through::Team(id), since });
                }
            }
            for org_role in &holder.entry.roles {
                let Some(project_role) = org_role.in_every_project() else { continue };
                let since = project_since.max(holder.role_since(org_role));
                let role = Some(Cow::Owned(Role::named(project_role)));
                paths.push(Path { listing, holder, role, through: Through::OrgRole(org_role), since });
            }
        }
    }
    paths
}

/// The paths that the flattened list shows beyond the project's own list of users, which it repeats.
fn flattened_paths(project: &ScopeSnapshot, now: Time) -> Vec<Path<'_>> {
    let direct_users: HashMap<String, &Entry> = project
        .of(ListingKind::ProjectUsers)
        .iter()
        .map(|stored| (stored.entry.name.to_lowercase(), &stored.entry))
        .collect();

    let mut paths = Vec::new();
    for holder in live(project, ListingKind::IndirectUsers, now) {
        let direct_user = direct_users.get(&holder.entry.name.to_lowercase());
        for path in own_paths(ListingKind::IndirectUsers, holder, Through::Indirect) {
            let is_direct =
                direct_user.is_some_and(|user| path.role.as_deref().is_none_or(|role| user.roles.contains(role)));
            if !is_direct {
                paths.push(path);
            }
        }
    }
    paths
}

/// A path for each of an entry's own roles, or one without a role if Atlas names none.
fn own_paths<'a>(
    listing: ListingKind,
    holder: &'a StoredEntry,
    through: Through<'a>,
) -> impl Iterator<Item = Path<'a>> {
    let with_role = move |role: &'a Role| Path {
        listing,
        holder,
        role: Some(Cow::Borrowed(role)),
        through,
        since: holder.role_since(role),
    };
    let without_role = Path { listing, holder, role: None, through, since: holder.from };
    holder.entry.roles.iter().map(with_role).chain(holder.entry.roles.is_empty().then_some(without_role))
}

/// One grant for each path into `project`, ordered by principal.
pub fn grants(org: &ScopeSnapshot, project: &ScopeSnapshot, now: Time) -> Vec<Grant> {
    let mut grants: Vec<Grant> =
        paths(org, project, now).into_iter().filter_map(|path| grant(path, org, project)).collect();
    grants.sort_by_cached_key(|grant| (grant.principal.kind, grant.principal.name.to_lowercase(), grant.via.kind));
    grants
}

fn grant(path: Path, org: &ScopeSnapshot, project: &ScopeSnapshot) -> Option<Grant> {
    let entry = &path.holder.entry;
    let is_database_user = path.listing == ListingKind::DatabaseUsers;
    Some(Grant {
        organization: org.scope.clone(),
        project: project.scope.clone(),
        principal: entry.principal(path.listing.principal()?),
        status: if entry.status == Status::Pending { Status::Pending } else { Status::Active },
        inherits: if is_database_user { inherited(project, path.role.as_deref()) } else { Roles::new() },
        via: path.via(org),
        since: path.since,
        owner: None,
        invitation: entry.invitation.clone(),
        team_id: path.team().cloned(),
        role: path.role.map(Cow::into_owned),
    })
}

/// When the audit first saw a project.
pub fn exists_since(project: &ScopeSnapshot) -> Time {
    project.of(ListingKind::Project).first().map(StoredEntry::scope_since).unwrap_or_default()
}

/// The entry that records a project's or organization's name.
pub fn scope_entry(scope: &Named) -> Entry {
    Entry::new(&scope.id.0, &scope.name).with_content(Content::ScopeName)
}

/// The keys and accounts that a person created and that may still exist. `creations` pairs each credential with its
/// creator's address.
pub fn created_by(address: &str, creations: &[(String, Principal)], org: &ScopeSnapshot) -> Vec<Principal> {
    let created = creations.iter().filter(|(creator, _)| creator.eq_ignore_ascii_case(address));
    created.map(|(_, credential)| credential).filter(|credential| may_exist(credential, org)).cloned().collect()
}

/// False only if the organization's listing of such credentials is read, and lacks this one.
fn may_exist(credential: &Principal, org: &ScopeSnapshot) -> bool {
    let listing =
        ORG_MEMBERS.into_iter().find(|kind| kind.principal() == Some(credential.kind) && org.is_read_or_failing(*kind));
    listing.is_none_or(|kind| org.of(kind).iter().any(|stored| stored.entry.id == credential.id))
}

/// An entry of one of a scope's listings as an event names it. None unless it has access, or an open invitation.
pub fn member(kind: ListingKind, entry: &Entry, scope: &ScopeSnapshot, org: &ScopeSnapshot) -> Option<Member> {
    if !entry.status.is_live() {
        return None;
    }
    let project = if kind.is_org_level() { None } else { Some(&scope.scope) };
    let mut member = Member::new(kind.principal()?, entry, project);
    // A project lists its teams by id only.
    if kind == ListingKind::ProjectTeams {
        member.principal.name = team(org, &TeamId::new(&entry.id)).name;
    }
    Some(member)
}
