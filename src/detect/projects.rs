//! Events about whole projects and organizations.

use super::access;
use crate::model::{
    Data, Event, EventType, Holdings, Kind, Member, Named, Policy, PrincipalKind, Severity, Source, Time, text,
};

/// One event that lists who is in a new project, in place of one for each of them.
pub fn added(org: &Holdings, project: &Holdings, policy: &Policy, now: Time) -> Event {
    let teams = project.of(Kind::ProjectTeams).iter().map(|held| (PrincipalKind::Team, held));
    let members: Vec<Member> = access::direct(project, now)
        .chain(teams)
        .map(|(kind, held)| {
            let mut principal = held.entry.principal(kind);
            if let Some(team) = access::team(org, &principal.id).filter(|_| kind == PrincipalKind::Team) {
                principal.name = team.name;
            }
            Member { principal, status: held.entry.status.to_string(), roles: held.entry.roles.clone() }
        })
        .collect();
    let privileged = members.iter().flat_map(|member| &member.roles).any(|role| policy.is_privileged(role));
    let severity = match (privileged, members.is_empty()) {
        (true, _) => Severity::Critical,
        (_, false) => Severity::Warning,
        _ => Severity::Info,
    };
    let who = match members.as_slice() {
        [] if project.is_blind() => "; its members could not be read yet".to_owned(),
        [] => " with no members".to_owned(),
        all => format!(" with {}", text::list(all.iter().map(|member| member.principal.label()), 3)),
    };
    let summary = format!("Project {} appeared in {}{who}", project.scope.name, org.scope.name);
    let data = Data { members: Some(members), ..about(&org.scope, Some(&project.scope)) };
    Event::new(EventType::ProjectAdded, severity, &summary, data, now)
}

pub fn removed(org: &Named, project: &Named, now: Time) -> Event {
    let summary = format!("Project {} was deleted from {}", project.name, org.name);
    Event::new(EventType::ProjectRemoved, Severity::Info, &summary, about(org, Some(project)), now)
}

/// How much an organization holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    pub people: usize,
    pub invited: usize,
}

/// The one summary of a first read.
pub fn baseline(org: &Named, projects: Vec<Named>, sources: Vec<Source>, census: Census, now: Time) -> Event {
    let summary = format!(
        "Now auditing {} in {}: {}, {} (sources: {})",
        text::count(projects.len(), "project"),
        org.name,
        text::count(census.people, "person"),
        text::count(census.invited, "open invitation"),
        text::list(sources.iter().map(Source::to_string), usize::MAX),
    );
    let data = Data { affected_projects: Some(projects), sources: Some(sources), ..about(org, None) };
    Event::new(EventType::AuditBaseline, Severity::Info, &summary, data, now)
}

pub fn about(org: &Named, project: Option<&Named>) -> Data {
    Data { organization: Some(org.clone()), project: project.cloned(), ..Data::default() }
}
