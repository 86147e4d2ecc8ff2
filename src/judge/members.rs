//! Turns findings into events: what each one gives or takes, where, and how serious that is.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::actors::Deed;
use super::change::Change;
use super::remaining::Remaining;
use super::{Diff, summary};
use crate::model::{
    Data, Entry, Event, EventType, Holdings, Kind, Named, Outcome, PrincipalKind, RoleChange, Roles, ScopeId, Severity,
    StatusChange, Via, World, access, role,
};

/// Where something leads, and to which roles.
#[derive(Default)]
struct Reach {
    projects: BTreeSet<usize>,
    roles: Roles,
}

/// The events for a batch's findings, less those that only repeat another. `before` has the teams as they were.
pub fn tell(diff: &mut Diff, findings: &[Change], before: &World, world: &World) -> Vec<Deed> {
    let direct = findings.iter().filter(|it| !it.listing.is_org_level() && it.listing != Kind::IndirectUsers);
    let mut in_projects: HashSet<_> = direct.map(|finding| finding.principal.identity()).collect();
    for (kind, held) in
        world.projects.iter().flat_map(|it| &it.entries).filter(|(kind, _)| access::DIRECT.contains(kind))
    {
        in_projects.extend(held.iter().filter_map(|held| Some(held.entry.principal(kind.principal()?).identity())));
    }
    let (teller, mut remaining, mut deeds) = (Teller::new(before, world), Remaining::new(world), Vec::new());
    for finding in findings {
        if finding.listing == Kind::IndirectUsers && is_direct_loss(finding, diff) {
            continue;
        }
        let Some(mut event) = teller.event(diff, finding) else { continue };
        let is_told_by_a_project = in_projects.contains(&finding.principal.identity()) || is_assigned(diff, finding);
        if is_plain_membership(finding, &event) && is_told_by_a_project {
            continue;
        }
        remaining.add_to(&mut event.data, finding, diff);
        event.summary = summary::of(&event, diff.context.now);
        deeds.push(Deed::new(
            event,
            &(finding.scope.clone(), finding.listing),
            finding.after.as_ref().or(finding.before.as_ref()),
        ));
    }
    follow_up(diff, world);
    deeds
}

/// The event for one finding that does not come from a listing.
pub fn event(diff: &Diff, finding: &Change, world: &World) -> Option<Event> {
    let event = Teller::new(world, world).event(diff, finding)?;
    Some(Event { summary: summary::of(&event, diff.context.now), ..event })
}

/// Whether it is only about the organization membership that comes with being in any project.
fn is_plain_membership(finding: &Change, event: &Event) -> bool {
    let is_plain = |entry: &Entry| role::is_plain_membership(&entry.roles);
    finding.listing.is_org_level()
        && finding.team.is_none()
        && finding.kind != EventType::CredentialChanged
        && finding.before.iter().chain(&finding.after).all(is_plain)
        && event.data.gained.iter().all(role::is_plain_membership)
}

/// Whether the organization's listing puts them in a watched project, which will tell of them even if it is slow.
fn is_assigned(diff: &Diff, finding: &Change) -> bool {
    let reading = diff.batch.results.get(&finding.scope).and_then(|result| result.readings.get(&finding.listing));
    reading.is_some_and(
        |it| matches!(&it.outcome, Outcome::Listed { assigned, .. } if assigned.contains(&finding.principal.id)),
    )
}

/// Asks for what a change in the organization shows to be out of date, and no feed need mention: the projects of
/// whoever left it, and the name of a new team.
fn follow_up(diff: &mut Diff, world: &World) {
    for ((_, kind), found) in diff.found.iter().filter(|((scope, _), _)| scope == diff.context.org) {
        let mut stale = Vec::new();
        for gone in
            found.changes.iter().filter(|change| change.after.is_none()).filter_map(|change| change.before.as_ref())
        {
            let listed = world
                .projects
                .iter()
                .flat_map(|it| it.entries.iter().map(move |(kind, held)| (&it.scope.id, *kind, held)));
            stale.extend(
                listed
                    .filter(|(_, own, held)| {
                        own.source() == kind.source() && held.iter().any(|it| it.entry.id == gone.id)
                    })
                    .map(|(id, own, _)| (id, own)),
            );
        }
        let mut teams = found.changes.iter().flat_map(|change| &change.after).flat_map(|entry| &entry.teams);
        stale.extend(
            teams.any(|id| access::team(&world.org, id).is_none()).then_some((diff.context.org, Kind::OrgTeams)),
        );
        diff.wanted.are_newer(&diff.transaction.listings, stale, found.seen);
    }
}

struct Teller<'a> {
    before: &'a World,
    world: &'a World,
    /// By team id, before the batch and after it.
    teams: [BTreeMap<&'a str, Reach>; 2],
}

impl<'a> Teller<'a> {
    fn new(before: &'a World, world: &'a World) -> Self {
        let reach = |world: &'a World| {
            let mut teams: BTreeMap<&str, Reach> = BTreeMap::new();
            for (index, project) in world.projects.iter().enumerate() {
                for held in project.of(Kind::ProjectTeams) {
                    let team = teams.entry(&held.entry.id).or_default();
                    team.projects.insert(index);
                    team.roles.extend(held.entry.roles.iter().cloned());
                }
            }
            teams
        };
        Self { before, world, teams: [reach(before), reach(world)] }
    }

    fn team(&self, id: &str) -> Named {
        let known = access::team(&self.world.org, id).or_else(|| access::team(&self.before.org, id));
        known.unwrap_or_else(|| Named::unnamed(&ScopeId(id.to_owned())))
    }

    /// Without its summary. None if another listing tells the same.
    fn event(&self, diff: &Diff, finding: &Change) -> Option<Event> {
        let [old, new] =
            [&finding.before, &finding.after].map(|it| it.as_ref().map(|it| it.roles.clone()).unwrap_or_default());
        let status = |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.status.to_string());
        let gained = match finding.kind {
            EventType::RolesChanged => Some(role::gained(&old, &new)).filter(|gained| !gained.is_empty()),
            _ => opens_a_way(finding).then(|| new.clone()),
        };
        let mut data = Data {
            principal: Some(finding.principal.clone()),
            invitation: finding.after.iter().chain(&finding.before).find_map(|entry| entry.invitation.clone()),
            status: Some(StatusChange { before: status(&finding.before), after: status(&finding.after) }),
            previous_name: finding
                .before
                .as_ref()
                .filter(|_| finding.kind == EventType::MemberRenamed)
                .map(|it| it.name.clone()),
            expires_at: finding.after.as_ref().and_then(|entry| entry.detail().until),
            roles: Some(RoleChange::new(old, new)),
            gained,
            ..Data::about(&self.world.org.scope, None)
        };
        match &finding.team {
            Some(team) => self.in_team(&mut data, finding, team)?,
            None if finding.listing.is_org_level() => self.in_org(&mut data, finding),
            None => self.in_project(&mut data, finding, self.world.project(&finding.scope)?)?,
        }
        let severity = match &data.gained {
            Some(gained) if diff.context.settings.policy.any_privileged(gained) => Severity::Critical,
            Some(_) => Severity::Warning,
            None if matches!(finding.kind, EventType::InvitationExpiring | EventType::StatusChanged) => {
                Severity::Warning
            }
            None => Severity::Info,
        };
        Some(Event::new(finding.kind, severity, "", data, diff.context.now))
    }

    fn names(&self, projects: impl IntoIterator<Item = usize>) -> Vec<Named> {
        projects.into_iter().filter_map(|index| self.world.projects.get(index)).map(|it| it.scope.clone()).collect()
    }

    fn in_team(&self, data: &mut Data, finding: &Change, id: &str) -> Option<()> {
        let (joins, none) = (finding.kind == EventType::TeamMemberAdded, Reach::default());
        let reach = self.teams[usize::from(joins)].get(id).unwrap_or(&none);
        let roles = reach.roles.clone();
        data.roles = Some(if joins {
            RoleChange::new(Roles::new(), roles.clone())
        } else {
            RoleChange::new(roles.clone(), Roles::new())
        });
        (data.gained, data.team) = (joins.then_some(roles), Some(self.team(id)));
        data.affected_projects = Some(self.names(reach.projects.iter().copied()));
        // With the source `teams` off, a team means nothing.
        (self.world.org.counts(Kind::OrgTeams) || !reach.projects.is_empty()).then_some(())
    }

    fn in_org(&self, data: &mut Data, finding: &Change) {
        let (mut reach, mut paths) = (Reach::default(), Vec::new());
        // Joining and leaving a team have events of their own. The teams that they keep open and close with them.
        let held =
            finding.after.iter().chain(&finding.before).next().filter(|_| finding.kind != EventType::RolesChanged);
        for id in held.into_iter().flat_map(|entry| &entry.teams) {
            let Some(team) = self.teams[1].get(id.as_str()) else { continue };
            reach.projects.extend(&team.projects);
            if data.gained.is_some() && finding.before.as_ref().is_some_and(|old| old.teams.contains(id)) {
                reach.roles.extend(team.roles.iter().cloned());
                paths.push(access::via_team(&self.world.org, id));
            }
        }
        // A new secret opens whatever the account holds in any project.
        for (index, project) in
            self.world.projects.iter().enumerate().filter(|_| finding.kind == EventType::CredentialChanged)
        {
            for held in
                project.of(Kind::ProjectServiceAccounts).iter().filter(|held| held.entry.id == finding.principal.id)
            {
                reach.projects.insert(index);
                reach.roles.extend(held.entry.roles.iter().cloned());
            }
        }

        let change = data.roles.clone().unwrap_or_default();
        let moved = if finding.kind == EventType::RolesChanged {
            &change.added | &change.removed
        } else {
            &change.before | &change.after
        };
        if moved.iter().any(|org_role| !role::stays_out_of_projects(org_role)) {
            reach.projects.extend(0..self.world.projects.len());
        }
        data.gained.iter_mut().for_each(|gained| gained.append(&mut reach.roles));
        data.paths = Some(paths).filter(|paths| !paths.is_empty());
        data.affected_projects = Some(self.names(reach.projects));
    }

    fn in_project(&self, data: &mut Data, finding: &Change, project: &Holdings) -> Option<()> {
        data.project = Some(project.scope.clone());
        match finding.principal.kind {
            PrincipalKind::Team => data.principal.as_mut()?.name = self.team(&finding.principal.id).name,
            PrincipalKind::DatabaseUser => {
                data.gained.iter_mut().for_each(|it| it.extend(access::inherited(project, &it.clone())))
            }
            // The organization's listing tells of a secret once, for all projects.
            PrincipalKind::ServiceAccount if finding.kind == EventType::CredentialChanged => {
                let org = self.world.org.of(Kind::OrgServiceAccounts);
                return org.iter().all(|held| held.entry.id != finding.principal.id).then_some(());
            }
            _ if finding.listing == Kind::IndirectUsers => return in_flattened_list(data, finding, project),
            _ => {}
        }
        Some(())
    }
}

/// Whether the principal can get in where they could not, for longer, or with something new in hand.
fn opens_a_way(finding: &Change) -> bool {
    use EventType::*;
    match finding.kind {
        MemberAdded | InvitationCreated | InvitationAccepted | CredentialChanged | MemberExtended => true,
        InvitationRenewed => finding.before.as_ref().is_some_and(|old| !old.status.is_live()),
        StatusChanged => finding.before.as_ref().is_some_and(|old| old.status.is_invitation()),
        _ => false,
    }
}

/// The flattened list repeats a project's own. It tells only of the roles that the project's own does not.
fn in_flattened_list(data: &mut Data, finding: &Change, project: &Holdings) -> Option<()> {
    data.via = Some(Via::INDIRECT);
    let Some(own) = project.of(Kind::ProjectUsers).iter().find(|held| held.entry.goes_by(&finding.principal.name))
    else {
        return Some(());
    };
    data.gained = data.gained.take().map(|gained| &gained - &own.entry.roles).filter(|gained| !gained.is_empty());
    let has_lost =
        finding.kind == EventType::RolesChanged && data.roles.as_ref().is_some_and(|roles| !roles.removed.is_empty());
    (data.gained.is_some() || has_lost).then_some(())
}

/// Whether the flattened list has only lost what the project's own list has lost.
fn is_direct_loss(finding: &Change, diff: &Diff) -> bool {
    let changes =
        diff.found.get(&(finding.scope.clone(), Kind::ProjectUsers)).into_iter().flat_map(|found| &found.changes);
    let Some(own) =
        changes.filter_map(|change| change.before.as_ref()).find(|old| old.goes_by(&finding.principal.name))
    else {
        return false;
    };
    match (&finding.before, &finding.after) {
        (Some(old), Some(new)) if finding.kind == EventType::RolesChanged => {
            (&old.roles - &new.roles).is_subset(&own.roles) && role::gained(&old.roles, &new.roles).is_empty()
        }
        _ => finding.takes_away(),
    }
}
