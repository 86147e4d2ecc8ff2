//! Access that came and went between two polls, which only the activity feed shows.

use std::collections::HashMap;

use chrono::{SubsecRound, TimeDelta};

use super::Once;
use crate::model::{
    Activity, ActivityKind, Data, Effect, Event, EventType, Kind, Named, Principal, PrincipalKind, Severity, Time, text,
};

/// A grant and the removal that followed it.
pub struct Visit<'a> {
    pub came: &'a Activity,
    pub went: &'a Activity,
    pub subject: String,
}

/// Pairs each removal with the first open grant to the same subject. `feed` is one scope's, newest first.
pub fn visits(feed: &[Activity]) -> Vec<Visit<'_>> {
    let mut ordered: Vec<&Activity> = feed.iter().rev().collect();
    ordered.sort_by_key(|entry| entry.at);
    let mut open: HashMap<(Option<PrincipalKind>, String), &Activity> = HashMap::new();
    let mut found = Vec::new();
    for entry in ordered {
        let kind = match entry.kind {
            ActivityKind::Access(kind) => Some(kind),
            ActivityKind::TeamMembership => None,
            ActivityKind::Team | ActivityKind::Project => continue,
        };
        let Some(subject) = entry.subject.as_ref().map(|subject| subject.to_lowercase()) else { continue };
        match entry.effect {
            Effect::Invited | Effect::Granted => drop(open.entry((kind, subject)).or_insert(entry)),
            Effect::Removed => {
                found.extend(open.remove(&(kind, subject.clone())).map(|came| Visit { came, went: entry, subject }))
            }
            Effect::Changed => {}
        }
    }
    found
}

impl Visit<'_> {
    fn principal_kind(&self) -> PrincipalKind {
        if let ActivityKind::Access(kind) = self.came.kind { kind } else { PrincipalKind::User }
    }

    /// The listings in which a snapshot would have seen the visitor, the main one first.
    pub fn listings(&self, org_level: bool) -> &'static [Kind] {
        match (self.principal_kind(), org_level) {
            (PrincipalKind::User, true) => &[Kind::OrgUsers],
            (PrincipalKind::User, false) => &[Kind::ProjectUsers, Kind::LegacyInvitations],
            (PrincipalKind::ApiKey, true) => &[Kind::OrgApiKeys],
            (PrincipalKind::ApiKey, false) => &[Kind::ProjectApiKeys],
            (PrincipalKind::Team, false) => &[Kind::ProjectTeams],
            (PrincipalKind::DatabaseUser, false) => &[Kind::DatabaseUsers],
            _ => &[],
        }
    }

    /// Whether it fell within the watched time and no snapshot saw any part of it. `watched` runs from the
    /// listing's first read to the start of its latest. `endings` says when each stored version of the subject's
    /// entry ended, if it has.
    pub fn was_unseen(&self, watched: (Time, Time), endings: &[Option<Time>]) -> bool {
        let came = self.came.at;
        if came < watched.0.trunc_subsecs(0) || endings.iter().flatten().any(|ended| *ended >= came) {
            return false;
        }
        match self.came.kind {
            // The feed may not name the team, so "joined one, left another" looks the same. Only a later snapshot
            // in which the person is unchanged tells them apart.
            ActivityKind::TeamMembership => self.went.at + TimeDelta::seconds(1) <= watched.1,
            _ => !endings.contains(&None),
        }
    }

    pub fn event(&self, org: &Named, project: Option<&Named>, team: Option<Named>, now: Time) -> Once {
        let subject = self.came.subject.clone().unwrap_or_default();
        let kind = self.principal_kind();
        let name =
            team.as_ref().filter(|_| kind == PrincipalKind::Team).map_or(subject.clone(), |team| team.name.clone());
        let principal = Principal { kind, id: subject, name };
        let place = match (project, self.came.kind) {
            (Some(project), _) => project.name.clone(),
            (None, ActivityKind::TeamMembership) => {
                team.as_ref().map_or("a team".to_owned(), |t| format!("team {}", t.name))
            }
            (None, _) => format!("organization {}", org.name),
        };
        let verb = if self.came.effect == Effect::Invited { "was invited to" } else { "was added to" };
        let stay =
            if self.went.at == self.came.at { "moments".to_owned() } else { text::span(self.went.at - self.came.at) };
        let summary = format!("{} {verb} {place} and removed {stay} later, between two polls", principal.label());
        let data = Data {
            principal: Some(principal),
            actor: self.came.actor.clone(),
            affected_projects: project.is_none().then(Vec::new),
            team: team.filter(|_| kind != PrincipalKind::Team),
            detail: Some(format!("from {} to {}", text::time(self.came.at), text::time(self.went.at))),
            ..super::projects::about(org, project)
        };
        let event = Event::new(EventType::AccessTransient, Severity::Warning, &summary, data, now);
        Once { key: format!("transient:{}", self.went.id), event }
    }
}
