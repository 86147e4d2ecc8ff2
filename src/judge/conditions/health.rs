//! The end of a full poll: whatever cannot be read is named by an open alarm.

use std::collections::{BTreeMap, BTreeSet};

use super::narrowing::has_narrowed;
use crate::model::{
    Cause, Condition, ConditionKey, Coverage, Data, Event, EventType, Failure, KnownOrgs, ListingId, ListingKind,
    Listings, Named, Notes, Resolution, ScopeId, Severity, Source, Time, Transaction, Unreadable, text,
};
use crate::settings::Settings;

/// Files that a rule needs beside Atlas. Their table's name stands in the place of a credential's.
#[derive(Clone, Copy, PartialEq, strum::Display, strum::EnumString)]
pub enum Input {
    #[strum(serialize = "[roster]")]
    Roster,
    #[strum(serialize = "[terraform]")]
    Terraform,
}

impl Input {
    fn kind(self) -> ListingKind {
        match self {
            Self::Roster => ListingKind::Roster,
            Self::Terraform => ListingKind::Terraform,
        }
    }

    fn in_words(self) -> &'static str {
        match self {
            Self::Roster => "the roster",
            Self::Terraform => "Terraform's states",
        }
    }

    /// `problem` is why they cannot be used.
    pub fn outcome(self, problem: Option<String>) -> UnplacedResults {
        let cause = match self {
            Self::Roster => Cause::Roster,
            Self::Terraform => Cause::Terraform,
        };
        [((ScopeId(self.to_string()), self.kind()), (self.to_string(), problem.map(|it| Failure::new(cause, it))))]
            .into()
    }
}

/// How it went for what belongs to no organization, each with its credential's name.
pub type UnplacedResults = BTreeMap<ListingId, (String, Option<Failure>)>;

/// A blind spot for each person with access whose row in the roster was not understood, so that another one raises the
/// alarm again.
pub fn about_unknown_people(people: impl Iterator<Item = (String, String)>) -> UnplacedResults {
    const MAX_NAMED: usize = 100;
    let outcome = |(address, why): (String, String)| {
        let failure = Failure::new(Cause::Roster, format!("it does not say whether {address} has left: {why}"));
        ((ScopeId(address), ListingKind::Roster), (Input::Roster.to_string(), Some(failure)))
    };
    people.take(MAX_NAMED).map(outcome).collect()
}

/// A listing that cannot be read now.
struct BlindSpot<'a> {
    org: &'a ScopeId,
    listings: &'a Listings,
    scope: &'a ScopeId,
    kind: ListingKind,
    reason: &'a str,
}

impl BlindSpot<'_> {
    fn is_in_a_project(&self) -> bool {
        self.scope != self.org
            && !matches!(self.kind, ListingKind::Discovery | ListingKind::Roster | ListingKind::Terraform)
    }
}

pub struct HealthCheck<'a> {
    pub settings: &'a Settings,
    pub known: &'a KnownOrgs,
    /// The latest event of each condition of the audit.
    pub conditions: &'a [Condition],
    pub notes: &'a Notes,
    /// By our own clock.
    pub now: Time,
}

impl HealthCheck<'_> {
    pub fn judge(&self, outcomes: &UnplacedResults) -> Transaction<'static> {
        let mut transaction = self.record(outcomes);
        let mut known = self.known.clone();
        known.insert(ScopeId::default(), transaction.listings.clone());
        let (alarms, none) = (self.alarms(&known), Listings::default());
        let listings_of =
            |event: &Event| event.data.organization.as_ref().and_then(|org| known.get(&org.id)).unwrap_or(&none);

        for (key, mut event) in alarms.clone() {
            let last = self.conditions.iter().find(|condition| condition.key() == key);
            if let Some(last) = last.filter(|last| last.flaps(self.now)) {
                event.data.flapping = Some(true);
                transaction.notes.insert(last.trouble_key(), self.now.to_rfc3339());
            }
            if last.is_none_or(|last| !last.is_open() || has_spread(&last.event, &event)) {
                transaction.alerts.push(self.settings.router(listings_of(&event)).alert(event));
            }
        }
        for open in self.conditions.iter().filter(|it| it.is_open() && !alarms.contains_key(it.key())) {
            let event = self.recovered(open, listings_of(&open.event), &transaction.listings);
            if event.data.resolution == Some(Resolution::Unwatched) || open.has_calmed(self.notes, self.now) {
                transaction.alerts.push(self.settings.router(listings_of(&open.event)).ending(event, &open.told));
            }
        }
        transaction
    }

    fn record(&self, outcomes: &UnplacedResults) -> Transaction<'static> {
        let listings = self.known.get(&ScopeId::default()).cloned().unwrap_or_default();
        let mut transaction = Transaction::new(&ScopeId::default(), &listings);
        for (scope, kind, state) in listings.all() {
            if state.coverage.is_watched() && !outcomes.contains_key(&(scope.clone(), kind)) {
                transaction.cover(scope, kind, Coverage::Unwatched, self.now);
            }
        }
        for ((scope, kind), (credential, failure)) in outcomes {
            let failed = failure.as_ref().map(|it| Coverage::Failed { cause: it.cause, reason: it.reason.clone() });
            transaction.cover(scope, *kind, failed.unwrap_or(Coverage::Read), self.now);
            let state = transaction.edit(scope, *kind);
            state.credential.clone_from(credential);
            failure.iter().for_each(|failure| state.count_failure(failure.cause));
        }
        transaction
    }

    /// One `audit.failing` for each credential and cause, by its condition.
    fn alarms(&self, known: &KnownOrgs) -> BTreeMap<String, Event> {
        let mut groups: BTreeMap<(&str, Cause), Vec<BlindSpot>> = BTreeMap::new();
        for (org, listings) in known {
            for (scope, kind, state) in listings.all() {
                let Coverage::Failed { cause, reason } = &state.coverage else { continue };
                let is_configured =
                    state.credential.parse::<Input>().is_ok() || self.settings.reader(&state.credential).is_some();
                let causes: BTreeSet<Cause> =
                    state.alarm.into_iter().chain(cause.needs_operator().then_some(*cause)).collect();
                let (org, listings) =
                    org.0.is_empty().then(|| former_home(known, scope)).flatten().unwrap_or((org, listings));
                for cause in causes.into_iter().filter(|_| is_configured) {
                    groups.entry((&state.credential, cause)).or_default().push(BlindSpot {
                        org,
                        listings,
                        scope,
                        kind,
                        reason,
                    });
                }
            }
        }
        groups.into_iter().filter_map(|((credential, cause), spots)| self.alarm(credential, cause, &spots)).collect()
    }

    fn alarm(&self, credential: &str, cause: Cause, spots: &[BlindSpot]) -> Option<(String, Event)> {
        let first = spots.iter().find(|spot| spot.kind == ListingKind::Discovery).or(spots.first())?;
        let in_projects = spots.iter().filter(|spot| spot.is_in_a_project());
        let mut projects = in_order(in_projects.map(|spot| spot.listings.named(spot.scope)).collect());
        let summary = format!("The audit cannot read {}: {}", in_words(spots, &projects, credential), first.reason);
        // Trouble with the organization reaches every project, so a list that names some has to name all.
        if let Some(wide) = spots.iter().find(|spot| spot.scope == spot.org).filter(|_| !projects.is_empty()) {
            projects = in_order([projects, wide.listings.projects()].concat());
        }
        let key = ConditionKey::AuditFailing { credential: credential.to_owned(), cause }.to_string();
        let sources: BTreeSet<Source> = spots.iter().filter_map(|spot| spot.kind.source()).collect();
        let data = Data {
            organization: spots.iter().find(|spot| !spot.org.0.is_empty()).map(|spot| spot.listings.named(spot.org)),
            affected_projects: Some(projects),
            sources: Some(Vec::from_iter(sources)),
            unreadable: Some(unreadable(spots)),
            condition: Some(key.clone()),
            detail: Some(first.reason.to_owned()),
            ..Data::default()
        };
        Some((key, Event::new(EventType::AuditFailing, Severity::Warning, &summary, data, self.now)))
    }

    fn recovered(&self, open: &Condition, listings: &Listings, unplaced: &Listings) -> Event {
        let (failing, data) = (&open.event, &open.event.data);
        let credential = ConditionKey::credential_in(open.key()).unwrap_or_default();
        let input = credential.parse::<Input>().ok();
        let is_dropped = match input {
            Some(input) => !unplaced.all().any(|(_, kind, state)| kind == input.kind() && state.coverage.is_tracked()),
            None => self.settings.reader(credential).is_none(),
        };
        let scopes = failing.projects().chain(&data.organization).map(|scope| &scope.id);
        let was_blind = |kind: ListingKind| {
            data.sources.as_ref().is_none_or(|all| kind.source().is_some_and(|it| all.contains(&it)))
        };
        let (place, took) =
            (data.organization.as_ref().map_or("Atlas", |org| &org.name), text::span(self.now - failing.timestamp));
        let (resolution, summary) = if is_dropped || has_narrowed(listings, scopes, was_blind, failing.timestamp) {
            (Resolution::Unwatched, format!("The audit no longer watches what it could not read in {place}"))
        } else if let Some(input) = input {
            (Resolution::Fixed, format!("The audit can use {} again, after {took}", input.in_words()))
        } else {
            (Resolution::Fixed, format!("The audit of {place} recovered, {took} after it was reported failing"))
        };
        let data = Data { resolution: Some(resolution), ..data.clone() };
        Event::new(EventType::AuditRecovered, Severity::Info, &summary, data, self.now)
    }
}

/// The organization in which a project was once watched. It has the names that people and webhooks' filters go by.
fn former_home<'a>(known: &'a KnownOrgs, project: &ScopeId) -> Option<(&'a ScopeId, &'a Listings)> {
    known
        .iter()
        .find(|(_, listings)| listings.get(project, ListingKind::Project).is_some_and(|state| !state.names.is_empty()))
}

fn in_order(mut projects: Vec<Named>) -> Vec<Named> {
    projects.sort_by(|a, b| (&a.name, &a.id).cmp(&(&b.name, &b.id)));
    projects.dedup();
    projects
}

/// The end of "The audit cannot read …".
fn in_words(spots: &[BlindSpot], projects: &[Named], credential: &str) -> String {
    let sources = |is_there: &dyn Fn(&BlindSpot) -> bool| {
        let there = spots.iter().filter(|spot| is_there(spot) && spot.kind.source().is_some());
        Some(text::list(there.map(|spot| spot.kind.label()).collect::<BTreeSet<_>>(), 3)).filter(|it| !it.is_empty())
    };
    let in_projects = (!projects.is_empty()).then(|| {
        let of = sources(&|spot| spot.is_in_a_project()).map(|sources| format!("{sources} of ")).unwrap_or_default();
        of + &text::list(projects.iter().map(|project| &project.name), 3)
    });
    let org = spots.iter().find(|spot| spot.scope == spot.org).map(|spot| spot.listings.named(spot.org).name);
    let in_org = sources(&|spot| spot.scope == spot.org)
        .zip(org)
        .map(|(sources, org)| format!("{sources} of organization {org}"));
    match Vec::from_iter(in_projects.into_iter().chain(in_org)).join(", nor ") {
        _ if let Ok(input) = credential.parse::<Input>() => input.in_words().to_owned(),
        nothing if nothing.is_empty() => format!("the projects of credential {credential}"),
        listings => listings,
    }
}

/// The scopes that have the same sources in common are one group, so that an outage of everything stays a small event.
fn unreadable(spots: &[BlindSpot]) -> Vec<Unreadable> {
    let mut by_scope: BTreeMap<&ScopeId, BTreeSet<Source>> = BTreeMap::new();
    spots.iter().for_each(|spot| by_scope.entry(spot.scope).or_default().extend(spot.kind.source()));
    let mut groups: BTreeMap<BTreeSet<Source>, Vec<ScopeId>> = BTreeMap::new();
    by_scope.into_iter().for_each(|(scope, sources)| groups.entry(sources).or_default().push(scope.clone()));
    groups.into_iter().map(|(sources, scopes)| Unreadable { scopes, sources: Vec::from_iter(sources) }).collect()
}

/// Whether something cannot be read now that the open alarm does not name.
fn has_spread(open: &Event, now: &Event) -> bool {
    let names = |scope: &ScopeId, source: Option<&Source>| match &open.data.unreadable {
        Some(groups) => {
            groups.iter().any(|it| it.scopes.contains(scope) && source.is_none_or(|source| it.sources.contains(source)))
        }
        // Earlier versions named projects and sources, and not which of them went together.
        None => {
            let is_a_project = now.projects().any(|project| project.id == *scope);
            (!is_a_project || open.projects().any(|project| project.id == *scope))
                && source.is_none_or(|source| open.data.sources.as_ref().is_none_or(|all| all.contains(source)))
        }
    };
    let is_named = |group: &Unreadable| {
        group
            .scopes
            .iter()
            .all(|scope| names(scope, None) && group.sources.iter().all(|source| names(scope, Some(source))))
    };
    !now.data.unreadable.iter().flatten().all(is_named)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alarm_of_an_earlier_version_is_raised_again_only_for_what_it_does_not_name() {
        let alarm = |project: &str, source: Source, unreadable| {
            let project = Named { id: ScopeId(project.to_owned()), name: project.to_owned() };
            let (affected_projects, sources) = (Some(vec![project]), Some(vec![source]));
            let data = Data { affected_projects, sources, unreadable, ..Data::default() };
            Event::new(EventType::AuditFailing, Severity::Warning, "", data, Time::default())
        };
        let open = alarm("prod", Source::Teams, None);
        for (project, scope, source, expected) in [
            ("prod", "prod", Source::Teams, false),
            ("prod", "the organization", Source::Teams, false),
            ("prod", "prod", Source::ApiKeys, true),
            ("dev", "dev", Source::Teams, true),
        ] {
            let unreadable = Unreadable { scopes: vec![ScopeId(scope.to_owned())], sources: vec![source] };
            assert_eq!(
                has_spread(&open, &alarm(project, source, Some(vec![unreadable]))),
                expected,
                "{scope} {source}"
            );
        }
    }
}
