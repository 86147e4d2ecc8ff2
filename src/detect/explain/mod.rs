//! Turns findings into events: what each one grants or takes, where, and how serious that is.

mod summary;

use std::collections::HashSet;

use super::access;
use super::transition::Finding;
use crate::model::{
    Data, Entry, Event, EventType, Holdings, Kind, Named, Policy, PrincipalKind, RoleChange, Roles, ScopeId, Severity,
    StatusChange, Time, Via, World, role,
};

/// The organization around a commit. Each world needs only the teams and the principals that `subjects` names.
pub struct Context<'a> {
    pub before: &'a World,
    pub after: &'a World,
    pub policy: &'a Policy,
    pub now: Time,
}

/// The lower-case names whose other entries bear on these findings.
pub fn subjects(findings: &[Finding]) -> Vec<String> {
    let needs = |f: &&Finding| f.listing.is_org_level() || f.listing == Kind::IndirectUsers || takes_away(f.kind);
    let names: HashSet<String> = findings.iter().filter(needs).map(|f| f.principal.name.to_lowercase()).collect();
    names.into_iter().collect()
}

fn takes_away(kind: EventType) -> bool {
    matches!(kind, EventType::MemberRemoved | EventType::TeamMemberRemoved | EventType::InvitationRevoked)
}

/// The events for one commit's findings, less those that only repeat another.
pub fn events(findings: &[Finding], context: &Context) -> Vec<Event> {
    let direct = findings.iter().filter(|f| !f.listing.is_org_level() && f.listing != Kind::IndirectUsers);
    let told: HashSet<_> = direct.clone().map(|f| f.principal.identity()).collect();
    let told_in: HashSet<_> = direct.map(|f| (&f.scope, f.principal.identity())).collect();
    let repeats = |finding: &Finding| {
        let identity = finding.principal.identity();
        let lists = |project: &Holdings| {
            let mut listed = project.entries.iter().filter(|(kind, _)| **kind != Kind::IndirectUsers);
            listed.any(|(kind, all)| {
                kind.principal().is_some_and(|kind| all.iter().any(|h| h.entry.principal(kind).identity() == identity))
            })
        };
        if finding.listing == Kind::IndirectUsers {
            let Some(project) = context.after.project(&finding.scope) else { return true };
            told_in.contains(&(&finding.scope, identity.clone()))
                || lists(project) && !changes_indirect_roles(finding, project)
        } else if finding.team.is_some() {
            !context.after.org.counts(Kind::OrgTeams)
        } else {
            // A project that lists them has told of it, or will when it is read.
            finding.is_plain_membership() && (told.contains(&identity) || context.after.projects.iter().any(lists))
        }
    };
    findings.iter().filter(|finding| !repeats(finding)).map(|finding| event(finding, context)).collect()
}

/// For someone who is also a direct member: whether the flattened list moved by a role that is not their own.
fn changes_indirect_roles(finding: &Finding, project: &Holdings) -> bool {
    let own = project.of(Kind::ProjectUsers).iter().filter(|held| held.entry.id == finding.principal.id);
    let own: Roles = own.flat_map(|held| held.entry.roles.clone()).collect();
    let change = RoleChange::new(roles(&finding.before), roles(&finding.after));
    finding.kind == EventType::RolesChanged && !(&change.added | &change.removed).is_subset(&own)
}

fn roles(entry: &Option<Entry>) -> Roles {
    entry.as_ref().map(|entry| entry.roles.clone()).unwrap_or_default()
}

/// The projects in which any of `teams` has a role, and those roles.
fn team_reach<'a>(world: &World, teams: impl IntoIterator<Item = &'a String> + Copy) -> (Vec<Named>, Roles) {
    let (mut projects, mut all) = (Vec::new(), Roles::new());
    for project in &world.projects {
        let assigned = project.of(Kind::ProjectTeams).iter().filter(|h| teams.into_iter().any(|id| *id == h.entry.id));
        let held: Roles = assigned.flat_map(|held| held.entry.roles.clone()).collect();
        if !held.is_empty() {
            projects.push(project.scope.clone());
            all.extend(held);
        }
    }
    (projects, all)
}

fn event(finding: &Finding, context: &Context) -> Event {
    use EventType::*;
    let Context { before, after, policy, now } = *context;
    let team = |id: &str| {
        let known = access::team(&after.org, id).or_else(|| access::team(&before.org, id));
        known.unwrap_or_else(|| Named::unnamed(&ScopeId(id.to_owned())))
    };
    let mut data = Data {
        organization: Some(after.org.scope.clone()),
        principal: Some(finding.principal.clone()),
        invitation: finding.after.iter().chain(&finding.before).find_map(|entry| entry.invitation.clone()),
        via: (finding.listing == Kind::IndirectUsers).then_some(Via::INDIRECT),
        ..Data::default()
    };
    if let Some(principal) = data.principal.as_mut().filter(|p| p.kind == PrincipalKind::Team) {
        principal.name = team(&principal.id).name;
    }
    if finding.kind == MemberRenamed {
        data.previous_name = finding.before.as_ref().map(|entry| entry.name.clone());
    }

    let mut change = RoleChange::new(roles(&finding.before), roles(&finding.after));
    let mut granted = if finding.kind == RolesChanged { change.added.clone() } else { change.after.clone() };
    if let Some(id) = &finding.team {
        let joins = finding.kind == TeamMemberAdded;
        let (projects, held) = team_reach(if joins { after } else { before }, [id]);
        granted = held.clone();
        change = if joins { RoleChange::new(Roles::new(), held) } else { RoleChange::new(held, Roles::new()) };
        data.team = Some(team(id));
        data.affected_projects = Some(projects);
    } else if finding.listing.is_org_level() {
        let moved =
            if finding.kind == RolesChanged { &change.added | &change.removed } else { &change.before | &change.after };
        let member = finding.after.as_ref().or(finding.before.as_ref()).filter(|_| finding.kind != RolesChanged);
        let (by_team, team_roles) = member.map(|entry| team_reach(after, &entry.teams)).unwrap_or_default();
        if matches!(finding.kind, InvitationAccepted | InvitationRenewed) {
            granted.extend(team_roles);
        }
        let everywhere = moved.iter().any(|org_role| !role::stays_out_of_projects(org_role));
        let all = || after.projects.iter().map(|project| project.scope.clone()).collect();
        data.affected_projects = Some(if everywhere { all() } else { by_team });
    } else {
        data.project =
            Some(after.project(&finding.scope).map_or_else(|| Named::unnamed(&finding.scope), |p| p.scope.clone()));
    }

    let status = |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.status.to_string());
    data.status = Some(StatusChange { before: status(&finding.before), after: status(&finding.after) });
    let gains = match finding.kind {
        MemberAdded | InvitationCreated | InvitationAccepted | TeamMemberAdded => true,
        RolesChanged => !granted.is_empty(),
        InvitationRenewed => finding.before.as_ref().is_some_and(|old| !old.status.is_live()),
        StatusChanged => finding.before.as_ref().is_some_and(|old| old.status.is_invitation()),
        _ => false,
    };
    let severity = match finding.kind {
        _ if gains && granted.iter().any(|role| policy.is_privileged(role)) => Severity::Critical,
        _ if gains => Severity::Warning,
        InvitationExpiring | StatusChanged => Severity::Warning,
        _ => Severity::Info,
    };
    let loses_org_role = finding.kind == RolesChanged && finding.listing.is_org_level() && !change.removed.is_empty();
    data.roles = Some(change);
    if takes_away(finding.kind) || loses_org_role {
        add_remaining_access(&mut data, finding, after, now);
    }
    Event::new(finding.kind, severity, &summary::of(finding.kind, &data, now), data, now)
}

/// Says by which paths the principal still reaches the projects concerned. "None" is claimed only when every path
/// could be read.
fn add_remaining_access(data: &mut Data, finding: &Finding, world: &World, now: Time) {
    let (in_org, in_project): (Kind, &[Kind]) = match finding.principal.kind {
        PrincipalKind::User => (Kind::OrgUsers, &[Kind::ProjectUsers, Kind::ProjectTeams]),
        PrincipalKind::ApiKey => (Kind::OrgApiKeys, &[Kind::ProjectApiKeys]),
        PrincipalKind::ServiceAccount => (Kind::OrgServiceAccounts, &[Kind::ProjectServiceAccounts]),
        PrincipalKind::DatabaseUser | PrincipalKind::Team => return,
    };
    let identity = finding.principal.identity();
    let concerned = data.project.iter().chain(data.affected_projects.iter().flatten());
    let projects: Vec<&Holdings> = concerned.filter_map(|named| world.project(&named.id)).collect();
    if projects.is_empty() {
        return;
    }
    let grants = projects.iter().flat_map(|project| access::grants(&world.org, project, now));
    let mut paths: Vec<Via> = grants.filter(|grant| grant.principal.identity() == identity).map(|g| g.via).collect();
    paths.sort();
    paths.dedup();
    let derived = |project: &Holdings| {
        !world.org.is_blind() && world.org.counts(in_org) && in_project.iter().all(|kind| project.counts(*kind))
    };
    let flattened =
        |project: &Holdings| finding.principal.kind == PrincipalKind::User && project.counts(Kind::IndirectUsers);
    if !paths.is_empty()
        || projects.iter().all(|project| !project.is_blind() && (derived(project) || flattened(project)))
    {
        data.still_has_access = Some(!paths.is_empty());
        data.remaining_paths = Some(paths);
    }
}
