//! The end of a full poll: how discovery went, and what the audit cannot see.

use std::collections::{BTreeMap, BTreeSet};

use super::{address, conditions};
use crate::model::{
    Cause, Condition, Coverage, Data, Event, EventType, Failure, Kind, Known, ListingId, ListingState, Listings, Named,
    Notes, Resolution, ScopeId, Settings, Severity, Time, Transaction, text,
};

const FAILED_POLLS_BEFORE_ALARM: u32 = 3;
/// What stands in the place of a credential's name for the roster. No table can be named so.
pub const ROSTER: &str = "[roster]";

/// A listing keeps its first alarm until it is read again, so that a change of symptom is not told as a recovery.
pub(super) fn count_failure(state: &mut ListingState, cause: Cause) {
    state.failures = state.failures.saturating_add(1);
    state.alarm =
        state.alarm.or((cause.needs_a_person() || state.failures >= FAILED_POLLS_BEFORE_ALARM).then_some(cause));
}

/// A listing that cannot be read now.
struct Trouble<'a> {
    org: &'a ScopeId,
    listings: &'a Listings,
    scope: &'a ScopeId,
    kind: Kind,
    reason: &'a str,
}

pub struct Checkup<'a> {
    pub settings: &'a Settings,
    pub known: &'a Known,
    /// The latest event of each condition of the audit.
    pub conditions: &'a [Condition],
    pub notes: &'a Notes,
    /// By our own clock.
    pub now: Time,
}

impl Checkup<'_> {
    /// `outcomes` has everything that belongs to no organization, each with its credential's name.
    pub fn judge(&self, outcomes: &BTreeMap<ListingId, (String, Option<Failure>)>) -> Transaction<'static> {
        let listings = self.known.get(&ScopeId::default()).cloned().unwrap_or_default();
        let mut transaction = Transaction { listings: listings.clone(), ..Transaction::default() };
        for (scope, kind, _) in listings
            .all()
            .filter(|(scope, kind, it)| it.coverage.is_watched() && !outcomes.contains_key(&((*scope).clone(), *kind)))
        {
            transaction.cover(scope, kind, Coverage::Unwatched, self.now);
        }
        for ((scope, kind), (credential, failure)) in outcomes {
            let failed = failure.as_ref().map(|it| Coverage::Failed { cause: it.cause, reason: it.reason.clone() });
            transaction.cover(scope, *kind, failed.unwrap_or(Coverage::Read), self.now);
            transaction.edit(scope, *kind).credential.clone_from(credential);
            failure.iter().for_each(|failure| count_failure(transaction.edit(scope, *kind), failure.cause));
        }

        let mut known = self.known.clone();
        known.insert(ScopeId::default(), transaction.listings.clone());
        let (holding, none) = (self.failing(&known), Listings::default());
        let listings_of =
            |event: &Event| event.data.organization.as_ref().and_then(|org| known.get(&org.id)).unwrap_or(&none);
        for (key, mut event) in holding.clone() {
            let last = self.conditions.iter().find(|condition| condition.key() == key);
            if let Some(last) = last.filter(|last| last.flaps(self.now)) {
                event.data.flapping = Some(true);
                transaction.notes.insert(last.trouble_key(), self.now.to_rfc3339());
            }
            // One that names no project is about all of them.
            let is_general = |event: &Event| event.projects().next().is_none();
            let has_spread =
                |open: &Event| !is_general(open) && (is_general(&event) || conditions::has_spread(open, &event));
            if last.is_none_or(|last| !last.is_open() || has_spread(&last.event)) {
                let listings = listings_of(&event);
                transaction.alerts.push(address(event, &BTreeSet::new(), self.settings, listings));
            }
        }
        for open in self.conditions.iter().filter(|it| it.is_open() && !holding.contains_key(it.key())) {
            let event = self.recovered(&open.event, listings_of(&open.event), &transaction.listings);
            if event.data.resolution == Some(Resolution::Unwatched) || open.has_calmed(self.notes, self.now) {
                transaction.alerts.push(address(event, &open.told, self.settings, listings_of(&open.event)));
            }
        }
        transaction
    }

    /// One `audit.failing` for each credential and cause, by condition.
    fn failing(&self, known: &Known) -> BTreeMap<String, Event> {
        let mut troubles: BTreeMap<(&str, Cause), Vec<Trouble>> = BTreeMap::new();
        for (org, listings) in known {
            for (scope, kind, state) in listings
                .all()
                .filter(|(.., it)| it.credential == ROSTER || self.settings.reader(&it.credential).is_some())
            {
                let Coverage::Failed { cause, reason } = &state.coverage else { continue };
                let causes: BTreeSet<Cause> =
                    state.alarm.into_iter().chain(Some(*cause).filter(|it| it.needs_a_person())).collect();
                for cause in causes {
                    troubles.entry((&state.credential, cause)).or_default().push(Trouble {
                        org,
                        listings,
                        scope,
                        kind,
                        reason,
                    });
                }
            }
        }
        let event = |((credential, cause), hit): ((&str, Cause), Vec<Trouble>)| {
            let key = format!("audit:{credential}:{cause}");
            let is_project = |it: &&Trouble| it.scope != it.org && !matches!(it.kind, Kind::Discovery | Kind::Roster);
            let mut projects: Vec<Named> =
                hit.iter().filter(is_project).map(|it| it.listings.named(it.scope)).collect();
            let in_order = |projects: &mut Vec<Named>| {
                projects.sort_by(|a, b| (&a.name, &a.id).cmp(&(&b.name, &b.id)));
                projects.dedup();
            };
            in_order(&mut projects);
            let organization = hit.iter().find(|it| !it.org.0.is_empty()).map(|it| it.listings.named(it.org));
            let first = hit.iter().find(|it| it.kind == Kind::Discovery).or(hit.first())?;
            let place = match &organization {
                _ if first.kind == Kind::Roster => "the roster".to_owned(),
                _ if !projects.is_empty() => text::list(projects.iter().map(|project| &project.name), 3),
                Some(org) if first.kind.source().is_some() => {
                    format!("{} of organization {}", first.kind.label(), org.name)
                }
                _ => format!("the projects of credential {credential}"),
            };
            // Trouble with the organization reaches every project, so a list that names some has to name all.
            if let Some(wide) = hit.iter().find(|it| it.scope == it.org).filter(|_| !projects.is_empty()) {
                projects.extend(wide.listings.projects());
                in_order(&mut projects);
            }
            let sources: BTreeSet<_> = hit.iter().filter_map(|it| it.kind.source()).collect();
            let data = Data {
                organization,
                affected_projects: Some(projects),
                sources: Some(sources.into_iter().collect()),
                condition: Some(key.clone()),
                detail: Some(first.reason.to_owned()),
                ..Data::default()
            };
            let summary = format!("The audit cannot read {place}: {}", first.reason);
            Some((key, Event::new(EventType::AuditFailing, Severity::Warning, &summary, data, self.now)))
        };
        troubles.into_iter().filter_map(event).collect()
    }

    fn recovered(&self, failing: &Event, listings: &Listings, unplaced: &Listings) -> Event {
        let data = &failing.data;
        let credential = data.condition.as_deref().and_then(|key| key.split(':').nth(1)).unwrap_or_default();
        let is_dropped = match credential {
            ROSTER => !unplaced.all().any(|(_, kind, state)| kind == Kind::Roster && state.coverage.counts()),
            name => self.settings.reader(name).is_none(),
        };
        let scopes = failing.projects().chain(&data.organization).map(|scope| &scope.id);
        let was_blind =
            |kind: Kind| data.sources.as_ref().is_none_or(|all| kind.source().is_some_and(|it| all.contains(&it)));
        let (place, took) =
            (data.organization.as_ref().map_or("Atlas", |org| &org.name), text::span(self.now - failing.timestamp));
        let (resolution, summary) = match is_dropped
            || conditions::has_narrowed(listings, scopes, was_blind, failing.timestamp)
        {
            true => (Resolution::Unwatched, format!("The audit no longer watches what it could not read in {place}")),
            false if credential == ROSTER => (Resolution::Fixed, format!("The roster can be used again, after {took}")),
            false => {
                (Resolution::Fixed, format!("The audit of {place} recovered, {took} after it was reported failing"))
            }
        };
        Event::new(
            EventType::AuditRecovered,
            Severity::Info,
            &summary,
            Data { resolution: Some(resolution), ..data.clone() },
            self.now,
        )
    }
}
