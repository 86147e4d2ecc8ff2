//! The end of a full poll: whatever cannot be read must be named by an open `audit.failing`.

use crate::rules::Limit;
use std::collections::{BTreeMap, BTreeSet};

use super::narrowing::has_narrowed;
use crate::model::{
    Cause, Condition, ConditionKey, Coverage, EmailAddress, Event, EventData, KnownOrgs, ListingId, ListingKind,
    Listings, Named, Notes, Outage, Resolution, RuleInput, ScopeId, Severity, Source, Time, Transaction, Unplaced,
    UnplacedResults, Unreadable, text,
};
use crate::settings::Settings;

/// A failure for each person with access whose row in the roster was not understood, given with the reason. Each is a
/// blind spot of its own, so that one more such person raises the alarm again.
pub fn about_unknown_people(people: impl Iterator<Item = (String, String)>) -> UnplacedResults {
    const MAX_NAMED: usize = 100;
    let mut results = UnplacedResults::new();
    for (address, reason) in people.take(MAX_NAMED) {
        let problem = format!("it does not say whether {address} has left: {reason}");
        results.insert(Unplaced::RosterRow(EmailAddress(address)), RuleInput::Roster.result(Some(problem)));
    }
    results
}

/// A failure for each rule that has a lasting limit.
pub fn about_unjudged_rules<'a>(limits: impl Iterator<Item = &'a Limit>) -> UnplacedResults {
    let mut results = UnplacedResults::new();
    for Limit { rule, text, .. } in limits {
        let problem = format!("the rule {rule} is switched on and is not judged: {text}");
        results.entry(Unplaced::Rule(*rule)).or_insert(RuleInput::Policy.result(Some(problem)));
    }
    results
}

/// A listing that cannot be read now.
struct BlindSpot<'a> {
    org: &'a ScopeId,
    /// The listings of that organization.
    listings: &'a Listings,
    scope: &'a ScopeId,
    kind: ListingKind,
    reason: &'a str,
}

impl BlindSpot<'_> {
    fn is_in_the_organization(&self) -> bool {
        self.scope == self.org
    }

    fn is_in_a_project(&self) -> bool {
        !self.is_in_the_organization()
            && !matches!(
                self.kind,
                ListingKind::Discovery | ListingKind::Roster | ListingKind::Terraform | ListingKind::Policy
            )
    }
}

/// An `audit.failing` that would be true now.
struct Alarm {
    summary: String,
    outage: Outage,
}

pub struct HealthCheck<'a> {
    pub settings: &'a Settings,
    pub known: &'a KnownOrgs,
    /// The latest event of each condition of the audit.
    pub conditions: &'a [Condition],
    pub notes: &'a Notes,
    /// The time by our own clock.
    pub now: Time,
}

impl HealthCheck<'_> {
    /// Records the results, raises the alarms that are new or have spread, and ends those that no longer hold.
    pub fn judge(&self, results: &UnplacedResults) -> Transaction<'static> {
        let mut transaction = self.record(results);
        let mut known = self.known.clone();
        known.insert(Unplaced::ORG, transaction.listings.clone());
        let no_listings = Listings::default();
        let listings_of = |outage: &Outage| {
            outage.organization.as_ref().and_then(|organization| known.get(&organization.id)).unwrap_or(&no_listings)
        };

        let alarms = self.alarms(&known);
        for (key, alarm) in &alarms {
            let mut outage = alarm.outage.clone();
            let latest = self.conditions.iter().find(|condition| condition.key() == key);
            if let Some(latest) = latest
                && latest.flaps(self.now)
            {
                outage.is_flapping = true;
                transaction.notes.insert(latest.last_failure_key(), self.now.to_rfc3339());
            }
            if latest.and_then(open_outage).is_none_or(|reported| has_spread(reported, &outage)) {
                let router = self.settings.router(listings_of(&outage));
                let event = Event::new(EventData::AuditFailing(outage), Severity::Warning, &alarm.summary, self.now);
                transaction.alerts.push(router.alert(event));
            }
        }

        for condition in self.conditions.iter().filter(|condition| !alarms.contains_key(condition.key())) {
            let Some(outage) = open_outage(condition) else { continue };
            let listings = listings_of(outage);
            let (resolution, summary) =
                self.recovery(outage, condition.event.timestamp, listings, &transaction.listings);
            if resolution == Resolution::Unwatched || condition.has_stopped_flapping(self.notes, self.now) {
                let data = EventData::AuditRecovered { outage: outage.clone(), resolution: Some(resolution) };
                let event = Event::new(data, Severity::Info, &summary, self.now);
                transaction.alerts.push(self.settings.router(listings).ending(event, &condition.notified_webhooks));
            }
        }
        transaction
    }

    /// Stores the results as the coverage of what is unplaced. Whatever has no result is no longer watched.
    fn record(&self, results: &UnplacedResults) -> Transaction<'static> {
        let listings = self.known.get(&Unplaced::ORG).cloned().unwrap_or_default();
        let mut transaction = Transaction::new(&Unplaced::ORG, &listings);
        let attempted: BTreeSet<ListingId> = results.keys().map(Unplaced::listing).collect();
        for (key, kind, state) in listings.all() {
            if state.coverage.is_watched() && !attempted.contains(&(key.clone(), kind)) {
                transaction.set_coverage(key, kind, Coverage::Unwatched, self.now);
            }
        }

        for (subject, result) in results {
            let (key, kind) = subject.listing();
            let coverage = match &result.failure {
                Some(failure) => Coverage::Failed { cause: failure.cause, reason: failure.reason.clone() },
                None => Coverage::Read,
            };
            transaction.set_coverage(&key, kind, coverage, self.now);
            let state = transaction.edit(&key, kind);
            state.credential.clone_from(&result.reader);
            if let Some(failure) = &result.failure {
                state.count_failure(failure.cause);
            }
        }
        transaction
    }

    /// One alarm for each credential and cause, by the key of its condition.
    fn alarms(&self, known: &KnownOrgs) -> BTreeMap<String, Alarm> {
        let mut groups: BTreeMap<(&str, Cause), Vec<BlindSpot>> = BTreeMap::new();
        for (org, listings) in known {
            for (scope, kind, state) in listings.all() {
                let Coverage::Failed { cause, reason } = &state.coverage else { continue };
                let is_configured =
                    state.credential.parse::<RuleInput>().is_ok() || self.settings.reader(&state.credential).is_some();
                if !is_configured {
                    continue;
                }

                // A listing keeps the cause of its first alarm. A new cause that needs the operator is reported too.
                let mut causes = BTreeSet::from_iter(state.alarm);
                if cause.needs_operator() {
                    causes.insert(*cause);
                }
                let former_org = if *org == Unplaced::ORG { former_org(known, scope) } else { None };
                let (org, listings) = former_org.unwrap_or((org, listings));
                for cause in causes {
                    let spot = BlindSpot { org, listings, scope, kind, reason };
                    groups.entry((&state.credential, cause)).or_default().push(spot);
                }
            }
        }
        let alarms = groups.into_iter().filter_map(|((credential, cause), spots)| alarm(credential, cause, &spots));
        alarms.map(|alarm| (alarm.outage.condition.clone(), alarm)).collect()
    }

    /// Why an outage that was reported at `since` has ended, and the summary that says so.
    fn recovery(&self, outage: &Outage, since: Time, listings: &Listings, unplaced: &Listings) -> (Resolution, String) {
        let credential = ConditionKey::credential_in(&outage.condition).unwrap_or_default();
        let input = credential.parse::<RuleInput>().ok();
        let is_configured = match input {
            Some(RuleInput::Policy) => self.settings.policy.has_rules(),
            Some(input) => unplaced
                .all()
                .any(|(_, kind, state)| kind == input.listing_kind() && state.coverage.is_read_or_failing()),
            None => self.settings.reader(credential).is_some(),
        };
        let scopes = outage.projects.iter().chain(&outage.organization).map(|scope| &scope.id);
        let was_unreadable = |kind: ListingKind| match &outage.sources {
            Some(sources) => kind.source().is_some_and(|source| sources.contains(&source)),
            None => true,
        };

        let place = outage.organization.as_ref().map_or("Atlas", |organization| &organization.name);
        if !is_configured || has_narrowed(listings, scopes, was_unreadable, since) {
            return (Resolution::Unwatched, format!("The audit no longer watches what it could not read in {place}"));
        }
        let duration = text::span(self.now - since);
        let summary = match input {
            Some(input) => format!("The audit can use {} again, after {duration}", input.describe()),
            None => format!("The audit of {place} recovered, {duration} after it was reported failing"),
        };
        (Resolution::Fixed, summary)
    }
}

fn open_outage(condition: &Condition) -> Option<&Outage> {
    if let EventData::AuditFailing(outage) = &condition.event.data { Some(outage) } else { None }
}

/// The organization in which a project was once watched. It has the names that people and webhook filters use.
fn former_org<'a>(known: &'a KnownOrgs, project: &ScopeId) -> Option<(&'a ScopeId, &'a Listings)> {
    known
        .iter()
        .find(|(_, listings)| listings.get(project, ListingKind::Project).is_some_and(|state| !state.names.is_empty()))
}

fn alarm(credential: &str, cause: Cause, spots: &[BlindSpot]) -> Option<Alarm> {
    // If the credential's projects cannot even be listed, that is the likely cause of every other failure.
    let main_spot = spots.iter().find(|spot| spot.kind == ListingKind::Discovery).or(spots.first())?;
    let in_projects = spots.iter().filter(|spot| spot.is_in_a_project());
    let mut projects = sorted(in_projects.map(|spot| spot.listings.named(spot.scope)).collect());
    let summary = format!("The audit cannot read {}: {}", describe(spots, &projects, credential), main_spot.reason);

    // Trouble with the organization affects every project, so a list that names some of them has to name all.
    if !projects.is_empty()
        && let Some(org_spot) = spots.iter().find(|spot| spot.is_in_the_organization())
    {
        projects = sorted([projects, org_spot.listings.projects()].concat());
    }
    let sources: BTreeSet<Source> = spots.iter().filter_map(|spot| spot.kind.source()).collect();
    let outage = Outage {
        organization: spots.iter().find(|spot| *spot.org != Unplaced::ORG).map(|spot| spot.listings.named(spot.org)),
        projects,
        sources: Some(Vec::from_iter(sources)),
        unreadable: Some(unreadable(spots)),
        condition: ConditionKey::AuditFailing { credential: credential.to_owned(), cause }.to_string(),
        reason: main_spot.reason.to_owned(),
        is_flapping: false,
    };
    Some(Alarm { summary, outage })
}

fn sorted(mut projects: Vec<Named>) -> Vec<Named> {
    projects.sort_by(|a, b| (&a.name, &a.id).cmp(&(&b.name, &b.id)));
    projects.dedup();
    projects
}

/// The end of the sentence "The audit cannot read …".
fn describe(spots: &[BlindSpot], projects: &[Named], credential: &str) -> String {
    if let Ok(input) = credential.parse::<RuleInput>() {
        return input.describe().to_owned();
    }

    let mut parts = Vec::new();
    if !projects.is_empty() {
        let names = text::list(projects.iter().map(|project| &project.name), 3);
        parts.push(match describe_sources(spots.iter().filter(|spot| spot.is_in_a_project())) {
            Some(sources) => format!("{sources} of {names}"),
            None => names,
        });
    }
    let in_organization = spots.iter().filter(|spot| spot.is_in_the_organization());
    if let Some(spot) = in_organization.clone().next()
        && let Some(sources) = describe_sources(in_organization)
    {
        parts.push(format!("{sources} of organization {}", spot.listings.named(spot.org).name));
    }
    if parts.is_empty() { format!("the projects of credential {credential}") } else { parts.join(", nor ") }
}

fn describe_sources<'a>(spots: impl Iterator<Item = &'a BlindSpot<'a>>) -> Option<String> {
    let labels: BTreeSet<String> =
        spots.filter(|spot| spot.kind.source().is_some()).map(|spot| spot.kind.label()).collect();
    (!labels.is_empty()).then(|| text::list(labels, 3))
}

/// Scopes with the same unreadable sources form one group, so that an outage of everything stays a small event.
fn unreadable(spots: &[BlindSpot]) -> Vec<Unreadable> {
    let mut by_scope: BTreeMap<&ScopeId, BTreeSet<Source>> = BTreeMap::new();
    for spot in spots {
        by_scope.entry(spot.scope).or_default().extend(spot.kind.source());
    }
    let mut groups: BTreeMap<BTreeSet<Source>, Vec<String>> = BTreeMap::new();
    for (scope, sources) in by_scope {
        groups.entry(sources).or_default().push(scope.to_string());
    }
    groups.into_iter().map(|(sources, scopes)| Unreadable { scopes, sources: Vec::from_iter(sources) }).collect()
}

/// Whether something cannot be read now that the reported outage does not name.
fn has_spread(reported: &Outage, current: &Outage) -> bool {
    for group in current.unreadable.iter().flatten() {
        for scope in &group.scopes {
            let is_named = |source: Option<&Source>| names(reported, scope, source, current);
            if !is_named(None) || !group.sources.iter().all(|source| is_named(Some(source))) {
                return true;
            }
        }
    }
    false
}

/// Whether the reported outage names a scope, and a source in it if one is given.
fn names(reported: &Outage, scope: &String, source: Option<&Source>, current: &Outage) -> bool {
    let has_source = |sources: &Vec<Source>| source.is_none_or(|source| sources.contains(source));
    if let Some(groups) = &reported.unreadable {
        return groups.iter().any(|group| group.scopes.contains(scope) && has_source(&group.sources));
    }

    // Versions up to 0.2 named projects and sources, but not which of them went together.
    let has_project = |outage: &Outage| outage.projects.iter().any(|project| project.id.0 == *scope);
    (!has_project(current) || has_project(reported)) && reported.sources.as_ref().is_none_or(has_source)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outage(project: &str, source: Source, unreadable: Option<Vec<Unreadable>>) -> Outage {
        Outage {
            organization: None,
            projects: vec![Named { id: ScopeId(project.to_owned()), name: project.to_owned() }],
            sources: Some(vec![source]),
            unreadable,
            condition: String::new(),
            reason: String::new(),
            is_flapping: false,
        }
    }

    #[test]
    fn an_alarm_of_an_earlier_version_is_raised_again_only_for_what_it_does_not_name() {
        let reported = outage("prod", Source::Teams, None);
        for (project, scope, source, expected) in [
            ("prod", "prod", Source::Teams, false),
            ("prod", "the organization", Source::Teams, false),
            ("prod", "prod", Source::ApiKeys, true),
            ("dev", "dev", Source::Teams, true),
        ] {
            let unreadable = Unreadable { scopes: vec![scope.to_owned()], sources: vec![source] };
            let current = outage(project, source, Some(vec![unreadable]));
            assert_eq!(has_spread(&reported, &current), expected, "{scope} {source}");
        }
    }
}
