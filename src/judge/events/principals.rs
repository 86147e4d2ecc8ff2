//! The event for a principal's change: what it gives or takes, where, and how serious that is.

use crate::model::{
    Data, Entry, Event, EventType, ListingKind, Listings, Named, OrgSnapshot, Principal, PrincipalKind, ReadOutcome,
    Role, RoleChange, Roles, ScopeSnapshot, Severity, StatusChange, StoredEntry, Team, TeamId, Via, access, role,
};
use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::judge::batch::Batch;
use crate::judge::change::Change;
use crate::judge::context::Context;
use crate::judge::freshness::WantedReads;
use crate::judge::stored::{NotLoaded, Stored};

/// Where something leads, and to which roles.
#[derive(Clone, Default)]
struct Reach {
    /// Indexes into the world's projects.
    projects: BTreeSet<usize>,
    roles: Roles,
}

/// By team id.
#[derive(Default)]
struct Teams<'a>(BTreeMap<&'a str, Reach>);

impl<'a> Teams<'a> {
    fn add(&mut self, project: usize, teams: &'a [StoredEntry]) {
        for StoredEntry { entry: team, .. } in teams {
            let reach = self.0.entry(&team.id).or_default();
            reach.projects.insert(project);
            reach.roles.extend(team.roles.iter().cloned());
        }
    }
}

pub struct PrincipalEvents<'a> {
    world: &'a OrgSnapshot,
    changes: &'a [Change],
    batch: &'a Batch,
    context: Context<'a>,
    teams: Teams<'a>,
    /// As they were before the batch, for whoever left one.
    former_teams: Teams<'a>,
    former_team_names: &'a [StoredEntry],
    /// Whoever is in a watched project's own listings, or has just been.
    in_projects: HashSet<(PrincipalKind, String)>,
}

impl<'a> PrincipalEvents<'a> {
    pub fn new(
        world: &'a OrgSnapshot,
        changes: &'a [Change],
        batch: &'a Batch,
        stored: &'a Stored,
        context: Context<'a>,
    ) -> Result<Self, NotLoaded> {
        let former = |holdings: &ScopeSnapshot, kind: ListingKind| match holdings.entries.contains_key(&kind) {
            true => stored.entries(&(holdings.scope.id.clone(), kind)),
            false => Ok(&[][..]),
        };
        let (mut teams, mut former_teams) = (Teams::default(), Teams::default());
        for (index, project) in world.projects.iter().enumerate() {
            teams.add(index, project.of(ListingKind::ProjectTeams));
            former_teams.add(index, former(project, ListingKind::ProjectTeams)?);
        }

        let changed = changes.iter().filter_map(|change| Some((change.listing.1, change.entry()?)));
        let listings = world.projects.iter().flat_map(|project| &project.entries);
        let listed = listings.flat_map(|(kind, entries)| entries.iter().map(|stored| (*kind, &stored.entry)));
        let direct = changed.chain(listed).filter(|(kind, _)| access::DIRECT.contains(kind));
        let in_projects =
            direct.filter_map(|(kind, entry)| Some(entry.principal(kind.principal()?).identity())).collect();

        let former_team_names = former(&world.org, ListingKind::OrgTeams)?;
        Ok(Self { world, changes, batch, context, teams, former_teams, former_team_names, in_projects })
    }

    /// Without its summary. None if another event tells the same.
    pub fn event(&self, kind: EventType, change: &Change) -> Option<Event> {
        let ((scope, listing), who) = (&change.listing, change.entry()?.principal(change.listing.1.principal()?));
        let [old, new] =
            [&change.before, &change.after].map(|it| it.as_ref().map(|it| it.roles.clone()).unwrap_or_default());
        let status = |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.status.to_string());
        let gained = match kind {
            EventType::RolesChanged => Some(role::gained(&old, &new)).filter(|gained| !gained.is_empty()),
            _ => opens_a_way(kind, change).then(|| new.clone()),
        };
        let mut data = Data {
            principal: Some(who.clone()),
            invitation: change.after.iter().chain(&change.before).find_map(|entry| entry.invitation.clone()),
            status: Some(StatusChange { before: status(&change.before), after: status(&change.after) }),
            previous_name: change
                .before
                .as_ref()
                .filter(|_| kind == EventType::MemberRenamed)
                .map(|it| it.name.clone()),
            expires_at: change.after.as_ref().and_then(|entry| entry.detail().until),
            roles: Some(RoleChange::new(old, new)),
            gained,
            ..Data::about(&self.world.org.scope, None)
        };
        data = match &change.team {
            Some(team) => self.in_team(data, change, team)?,
            None if listing.is_org_level() => {
                Some(self.in_org(data, change)).filter(|data| !self.is_left_to_a_project(change, &who, data))?
            }
            None => self.in_project(data, change, &who, self.world.project(scope)?)?,
        };
        let severity = match &data.gained {
            Some(gained) if self.context.settings.policy.any_privileged(gained) => Severity::Critical,
            Some(_) => Severity::Warning,
            None if matches!(kind, EventType::InvitationExpiring | EventType::StatusChanged) => Severity::Warning,
            None => Severity::Info,
        };
        Some(Event::new(kind, severity, "", data, self.context.now))
    }

    pub fn team(&self, id: &TeamId) -> Team {
        let former = || {
            self.former_team_names.iter().find(|stored| stored.entry.id == id.as_str()).map(|it| it.entry.name.clone())
        };
        let name = access::find_team(&self.world.org, id).map(|team| team.name).or_else(former);
        Team { id: id.clone(), name: name.unwrap_or_else(|| id.as_str().to_owned()) }
    }

    fn names(&self, reach: &Reach) -> Vec<Named> {
        reach.projects.iter().filter_map(|index| self.world.projects.get(*index)).map(|it| it.scope.clone()).collect()
    }

    fn in_team(&self, data: Data, change: &Change, id: &TeamId) -> Option<Data> {
        let teams = if change.takes_away() { &self.former_teams } else { &self.teams };
        let reach = teams.0.get(id.as_str()).cloned().unwrap_or_default();
        let (roles, gained) = match change.takes_away() {
            true => (RoleChange::new(reach.roles.clone(), Roles::new()), None),
            false => (RoleChange::new(Roles::new(), reach.roles.clone()), Some(reach.roles.clone())),
        };
        // With the source `teams` off, a team means nothing.
        let is_watched = self.world.org.is_tracked(ListingKind::OrgTeams) || !reach.projects.is_empty();
        let (team, affected_projects) = (Some(self.team(id)), Some(self.names(&reach)));
        is_watched.then_some(Data { roles: Some(roles), gained, team, affected_projects, ..data })
    }

    fn in_org(&self, mut data: Data, change: &Change) -> Data {
        let (mut reach, mut paths) = (Reach::default(), Vec::new());
        // Joining and leaving a team have events of their own. The teams that they keep open and close with them.
        let member = change.entry().filter(|_| !change.is(EventType::RolesChanged));
        for (id, team) in
            member.into_iter().flat_map(|it| &it.teams).filter_map(|id| Some((id, self.teams.0.get(id.as_str())?)))
        {
            reach.projects.extend(&team.projects);
            if data.gained.is_some() && change.before.as_ref().is_some_and(|old| old.teams.contains(id)) {
                reach.roles.extend(team.roles.iter().cloned());
                paths.push(access::via_team(&self.world.org, id));
            }
        }
        // A new secret opens whatever the account holds in any project.
        if let Some(account) = member.filter(|_| change.is(EventType::CredentialChanged)) {
            for (index, project) in self.world.projects.iter().enumerate() {
                for stored in
                    project.of(ListingKind::ProjectServiceAccounts).iter().filter(|it| it.entry.id == account.id)
                {
                    reach.projects.insert(index);
                    reach.roles.extend(stored.entry.roles.iter().cloned());
                }
            }
        }

        let roles = data.roles.clone().unwrap_or_default();
        let moved = if change.is(EventType::RolesChanged) {
            &roles.added | &roles.removed
        } else {
            &roles.before | &roles.after
        };
        if moved.iter().any(|org_role| !org_role.stays_out_of_projects()) {
            reach.projects.extend(0..self.world.projects.len());
        }
        if let Some(gained) = &mut data.gained {
            gained.append(&mut reach.roles);
        }
        Data {
            paths: Some(paths).filter(|paths| !paths.is_empty()),
            affected_projects: Some(self.names(&reach)),
            ..data
        }
    }

    /// Whether it is only about the organization membership that comes with being in a watched project.
    fn is_left_to_a_project(&self, change: &Change, who: &Principal, data: &Data) -> bool {
        let roles = change.before.iter().chain(&change.after).map(|entry| &entry.roles).chain(&data.gained);
        let is_plain = !change.is(EventType::CredentialChanged) && roles.into_iter().all(role::is_plain_membership);
        // The organization's listing shows their projects too, which will tell of them even if they are slow.
        let read = self.batch.results.get(&change.listing.0).and_then(|result| result.reads.get(&change.listing.1));
        let is_assigned = matches!(read.map(|it| &it.outcome), Some(ReadOutcome::Listed { assigned, .. }) if assigned.contains(&who.id));
        is_plain && (is_assigned || self.in_projects.contains(&who.identity()))
    }

    fn in_project(&self, data: Data, change: &Change, who: &Principal, project: &ScopeSnapshot) -> Option<Data> {
        let data = Data { project: Some(project.scope.clone()), ..data };
        match who.kind {
            PrincipalKind::Team => Some(Data {
                principal: Some(Principal { name: self.team(&TeamId::new(&who.id)).name, ..who.clone() }),
                ..data
            }),
            PrincipalKind::DatabaseUser => {
                let gained = data.gained.as_ref().map(|gained| gained | &access::inherited(project, gained));
                Some(Data { gained, ..data })
            }
            // The organization's listing tells of a secret once, for all projects.
            PrincipalKind::ServiceAccount if change.is(EventType::CredentialChanged) => self
                .world
                .org
                .of(ListingKind::OrgServiceAccounts)
                .iter()
                .all(|it| it.entry.id != who.id)
                .then_some(data),
            PrincipalKind::User if change.listing.1.is_fallback() => self.in_flattened_list(data, change, who, project),
            _ => Some(data),
        }
    }

    /// The flattened list repeats a project's own. It tells only of the roles that the project's own does not.
    fn in_flattened_list(&self, data: Data, change: &Change, who: &Principal, project: &ScopeSnapshot) -> Option<Data> {
        let (data, roles) = (Data { via: Some(Via::INDIRECT), ..data.clone() }, data.roles.unwrap_or_default());
        let is_direct =
            |other: &&Change| other.listing.0 == project.scope.id && other.listing.1 == ListingKind::ProjectUsers;
        let mut former = self.changes.iter().filter(is_direct).filter_map(|other| other.before.as_ref());
        let former = former.find(|old| old.has_id_or_name(&who.name));
        let is_no_direct_role = |role: &Role| former.is_none_or(|old| !old.roles.contains(role));
        let has_lost = change.is(EventType::RolesChanged) && roles.removed.iter().any(is_no_direct_role);
        let lost_only_direct_roles = change.is(EventType::RolesChanged) && !has_lost && data.gained.is_none();
        let has_left = change.after.is_none() && !change.is(EventType::InvitationExpired);
        if former.is_some() && (lost_only_direct_roles || has_left) {
            return None;
        }
        let Some(own) =
            project.of(ListingKind::ProjectUsers).iter().find(|stored| stored.entry.has_id_or_name(&who.name))
        else {
            return Some(data);
        };
        let gained = data.gained.as_ref().map(|gained| gained - &own.entry.roles).filter(|gained| !gained.is_empty());
        (gained.is_some() || has_lost).then_some(Data { gained, ..data })
    }
}

/// Whether the principal can get in where they could not, for longer, or with something new in hand.
fn opens_a_way(kind: EventType, change: &Change) -> bool {
    use EventType::*;
    match kind {
        MemberAdded | InvitationCreated | InvitationAccepted | CredentialChanged | MemberExtended => true,
        InvitationRenewed => change.before.as_ref().is_some_and(|old| !old.status.is_live()),
        StatusChanged => change.before.as_ref().is_some_and(|old| old.status.is_invitation()),
        _ => false,
    }
}

/// Asks for what a change shows to be out of date, and no feed need mention: the projects of whoever left the
/// organization, and the name of a new team.
pub fn want_follow_ups(changes: &[Change], world: &OrgSnapshot, listings: &Listings, wanted: &mut WantedReads) {
    for change @ Change { listing: (_, kind), .. } in changes {
        let mut outdated = Vec::new();
        if let (Some(gone), None, true) = (&change.before, &change.after, kind.is_org_level()) {
            for project in &world.projects {
                let lists_them = |(own, entries): &(&ListingKind, &Vec<StoredEntry>)| {
                    own.source() == kind.source() && entries.iter().any(|stored| stored.entry.id == gone.id)
                };
                outdated.extend(project.entries.iter().filter(lists_them).map(|(own, _)| (&project.scope.id, *own)));
            }
        }
        let itself =
            change.after.iter().filter(|_| *kind == ListingKind::ProjectTeams).map(|team| TeamId::new(&team.id));
        let mut teams = change.after.iter().flat_map(|entry| &entry.teams).cloned().chain(itself);
        if teams.any(|id| access::find_team(&world.org, &id).is_none()) {
            outdated.push((&world.org.scope.id, ListingKind::OrgTeams));
        }
        wanted.are_newer(listings, outdated, change.period.seen);
    }
}
