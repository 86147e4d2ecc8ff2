//! Which webhook wants which event, and which events were expected.

use wildmatch::WildMatch;

use crate::model::{Event, EventType, Listings, Named, PrincipalKind, Selector, Severity, Time};

/// A webhook's filters.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    pub webhook: String,
    pub events: Option<Vec<EventType>>,
    pub projects: Option<Selector>,
    pub min_severity: Option<Severity>,
    pub include_expected: bool,
    /// The receiver keeps a condition open until it is told that it ended.
    pub tracks_conditions: bool,
    /// Without `events` and `min_severity`, it wants only what is worth waking someone for.
    pub is_pager: bool,
}

impl Route {
    /// A project also matches by the names that it used to have, which `listings` knows.
    pub fn wants(&self, event: &Event, listings: &Listings) -> bool {
        // Such a receiver has a use for an end only where it would have had the start.
        let (kind, severity) = match event.kind().closes().filter(|_| self.tracks_conditions) {
            Some(start) => (start, Severity::Warning),
            None => (event.kind(), event.severity),
        };
        let only_urgent = self.is_pager && self.events.is_none() && self.min_severity.is_none();
        // What is about the audit itself and names no project concerns every project.
        let is_general = event.data.projects().iter().next().is_none()
            && (event.data.principal().is_none() || event.kind() == EventType::CredentialExpiring);
        let covers = |selector: &Selector| {
            event.data.projects().iter().any(|it| selector.matches_any(it, listings.names(&it.id)))
        };
        event.data.webhook() != Some(&self.webhook)
            && (self.include_expected || event.expected.is_none())
            && (!only_urgent || severity == Severity::Critical || kind == EventType::AuditFailing)
            && self.events.as_ref().is_none_or(|types| types.contains(&kind))
            && self.min_severity.is_none_or(|least| severity >= least)
            && self.projects.as_ref().is_none_or(|selector| is_general || covers(selector))
    }
}

/// An `[[expected]]` rule. Its globs are in lower case.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Expected {
    pub reason: String,
    pub kind: Option<PrincipalKind>,
    pub principal: Option<Vec<String>>,
    pub actor: Option<Vec<String>>,
    pub projects: Option<Selector>,
    pub events: Option<Vec<EventType>>,
    pub roles: Option<Vec<String>>,
    pub until: Option<Time>,
}

impl Expected {
    /// `names` gives the names under which a project has to fit.
    pub fn fits(&self, event: &Event, names: impl Fn(&Named) -> [Named; 2]) -> bool {
        let who = event.data.principal();
        let added = event.data.roles().map(|roles| roles.added);
        let gained = || event.data.gained().or(added.as_ref()).into_iter().flatten();
        let covers_the_gain = match &self.roles {
            // A critical event that names no role, such as an open network, is covered only by a glob for all.
            Some(globs) if event.severity == Severity::Critical && gained().next().is_none() => {
                globs.iter().any(|glob| glob == "*")
            }
            Some(_) => gained().all(|role| any_fits(&self.roles, [role.as_str(), role.name()])),
            None => event.severity != Severity::Critical,
        };
        let covers_the_projects = |selector: &Selector| {
            event.data.projects().iter().next().is_some()
                && event.data.projects().iter().flat_map(&names).all(|it| selector.matches(&it))
        };
        event.kind().is_change()
            && covers_the_gain
            && self.until.is_none_or(|until| event.timestamp < until)
            && self.kind.is_none_or(|kind| who.is_some_and(|who| who.kind == kind))
            && any_fits(&self.principal, who.into_iter().flat_map(|who| [who.name.as_str(), &who.id]))
            && any_fits(&self.actor, event.actor.iter().map(|actor| actor.name.as_str()))
            && self.projects.as_ref().is_none_or(covers_the_projects)
            && self.events.as_ref().is_none_or(|types| types.contains(&event.kind()))
    }

    /// Whether neither `principal` nor `actor` narrows it down.
    pub fn fits_everyone(&self) -> bool {
        let is_open = |globs: &Vec<String>| globs.iter().any(|glob| glob.chars().all(|c| "*?".contains(c)));
        [&self.principal, &self.actor].into_iter().flatten().all(is_open)
    }
}

/// True without globs.
fn any_fits<'a>(globs: &Option<Vec<String>>, names: impl IntoIterator<Item = &'a str>) -> bool {
    let Some(globs) = globs else { return true };
    names.into_iter().any(|name| globs.iter().any(|glob| WildMatch::new(glob).matches(&name.to_lowercase())))
}
