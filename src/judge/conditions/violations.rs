//! Which violations start and end.

use std::collections::BTreeMap;

use super::narrowing::has_narrowed;
use crate::judge::context::Context;
use crate::judge::freshness::WantedReads;
use crate::model::{
    Alert, Condition, Event, EventData, ListingId, ListingKind, PendingNotice, Principal, PrincipalKind, Resolution,
    Rule, ScopeId, ScopeSnapshot, Severity, Subject, Time, Violation, access, text,
};
use crate::rules::{Assessment, Finding, Findings, Occurrence, RuleContext};

/// Holds what one organization breaks against what has been told.
pub struct Evaluation<'a> {
    context: Context<'a>,
    scene: RuleContext<'a>,
    findings: Findings,
}

/// With no roster, states or reviews, which the caller adds.
pub fn scene<'a>(context: Context<'a>, org: &'a ScopeSnapshot) -> RuleContext<'a> {
    let Context { settings, listings, last_used, began, now, .. } = context;
    let (policy, muting) = (&settings.policy, settings.muting());
    RuleContext { policy, muting, org, listings, last_used, roster: None, states: None, reviews: None, began, now }
}

impl<'a> Evaluation<'a> {
    pub fn new(context: Context<'a>, assessment: Assessment<'a>) -> Self {
        Self { context, scene: assessment.scene, findings: assessment.finish() }
    }

    /// By address: those with access of whom the roster does not say whether they have left, each with why.
    pub fn unknown_people(&self) -> BTreeMap<String, String> {
        let doubts = self.findings.unjudged.values().filter(|it| it.rule == Rule::Roster);
        doubts.map(|it| (it.name.clone(), it.why.clone())).collect()
    }

    /// The starts and ends that fresh reads bear out, and the reads that anything else waits for.
    pub fn judge(self, open: &[Condition]) -> (Vec<Alert>, WantedReads) {
        let (router, mut wanted) = (self.context.settings.router(self.context.listings), WantedReads::default());
        let mut unconfirmed: BTreeMap<&str, &Condition> = open.iter().map(|it| (it.key(), it)).collect();
        let mut alerts = Vec::new();
        for (key, finding) in &self.findings.broken {
            let told = unconfirmed.remove(key.to_string().as_str()).map(|condition| &condition.event);
            alerts.extend(self.start(finding, told, &mut wanted).map(|event| router.alert(event)));
        }
        for condition in open.iter().filter(|condition| unconfirmed.contains_key(condition.key())) {
            let resolution = self.resolution(condition, &mut wanted);
            let ending = resolution.and_then(|resolution| resolved(&condition.event, resolution, self.context.now));
            alerts.extend(ending.map(|event| router.ending(event, &condition.told)));
        }
        (alerts, wanted)
    }

    /// The event for a violation that is new, has become worse, or has followed a principal to another project.
    fn start(&self, finding: &Finding, told: Option<&Event>, wanted: &mut WantedReads) -> Option<Event> {
        let Context { listings, began, now, .. } = self.context;
        let is_worse = told.is_some_and(|told| finding.severity > told.severity);
        let is_told = |sighting: &Occurrence| {
            let names =
                |told: &Event| sighting.project.iter().all(|own| told.data.projects().iter().any(|it| it.id == own.id));
            !is_worse && told.is_some_and(names)
        };
        let sure: Vec<&Occurrence> =
            finding.sightings.iter().filter(|it| is_told(it) || wanted.agree(listings, &it.basis, began)).collect();
        if sure.iter().all(|sighting| is_told(sighting)) {
            return None;
        }

        let mut violation = finding.violation(&sure);
        // Version 0.1 recorded no `paths`, and by that the Alertmanager format knows to keep that version's labels.
        let reported_subject = told.and_then(|told| told.data.as_violation()).map(|reported| &reported.subject);
        if let Some(Subject::Person { paths: None, .. }) = reported_subject
            && let Subject::Person { paths, .. } = &mut violation.subject
        {
            *paths = None;
        }
        Some(finding.event(violation, now))
    }

    /// Why a violation is no longer seen. None if an old or failed read may be hiding it.
    fn resolution(&self, condition: &Condition, wanted: &mut WantedReads) -> Option<Resolution> {
        let (Context { listings, org, began, .. }, event) = (self.context, &condition.event);
        let Some(check) = self.scene.policy.rules.get(event.data.as_violation()?.rule) else {
            return Some(Resolution::RuleRemoved);
        };
        let named: Vec<&ScopeId> = event.data.projects().iter().map(|project| &project.id).chain([org]).collect();
        // A team's roles are its members' too.
        let as_people = |kind: PrincipalKind| if kind == PrincipalKind::Team { PrincipalKind::User } else { kind };
        let sort = event.data.principal().map(|who| as_people(who.kind));
        let bears_on_it = |kind: ListingKind| {
            let listed = kind.principal().map(as_people);
            check.depends_on(kind) && sort.zip(listed).is_none_or(|(sort, listed)| sort == listed)
        };
        // Without the organization's own list, whoever left one project may be in any other.
        let is_listed_there =
            listings.of(org).any(|(kind, it)| kind.principal().is_some() && bears_on_it(kind) && it.is_known());
        let may_be_anywhere = sort.is_some() && event.data.project().is_none() && !is_listed_there;
        let watched = listings.all().filter(|(_, kind, state)| bears_on_it(*kind) && state.coverage.is_tracked());
        let concerned = watched.filter(|(scope, ..)| may_be_anywhere || named.contains(scope));
        let basis: Vec<ListingId> = concerned.map(|(scope, kind, _)| (scope.clone(), kind)).collect();

        // That the watching has ended is said first.
        let is_narrowing = listings.all().any(|(.., state)| state.pending_notice() == Some(&PendingNotice::Narrowed));
        let covers =
            |key: &str| condition.key().strip_prefix(key).is_some_and(|rest| rest.is_empty() || rest.starts_with(':'));
        let unjudged = self.findings.unjudged.iter().find(|(key, _)| covers(&key.to_string())).map(|(_, it)| it);
        let is_waiting = unjudged.is_some_and(|it| it.is_for_now) || check.obstacle(&self.scene).is_some();
        if is_narrowing || is_waiting || !wanted.agree(listings, &basis, began) {
            None
        } else if self.findings.excused.iter().any(|key| key.to_string() == condition.key()) {
            Some(Resolution::Excepted)
        } else if unjudged.is_some() || has_narrowed(listings, named, bears_on_it, event.timestamp) {
            Some(Resolution::Unwatched)
        } else {
            Some(Resolution::Fixed)
        }
    }
}

fn resolved(violated: &Event, resolution: Resolution, now: Time) -> Option<Event> {
    let violation = violated.data.as_violation()?;
    let rule = violation.rule;
    let place = violation.location.describe();
    let subject = match &violation.subject {
        Subject::Drift { drift, team: Some(team), .. } => format!("{} in team {} of {place}", drift.name, team.name),
        Subject::Drift { drift, .. } => format!("{} in {place}", drift.name),
        Subject::Credential { credential, .. } if violation.location.project().is_some() => {
            format!("{} in {place}", credential.label())
        }
        Subject::Secret { account, id: Some(id), .. } => format!("{}, with its secret {id},", account.label()),
        Subject::Person { person: principal, .. }
        | Subject::Credential { credential: principal, .. }
        | Subject::Secret { account: principal, .. } => principal.label(),
        Subject::Network(network) => format!("{} in {place}", network.entry),
        Subject::Setting { name, .. } => format!("The setting {name}"),
        Subject::Cluster { name: Some(name), .. } => format!("Cluster {name} in {place}"),
        Subject::Cluster { .. } | Subject::Owners { .. } | Subject::Organization => place,
    };
    let summary = match resolution {
        Resolution::Fixed => format!("{subject} no longer breaks the rule {rule}"),
        Resolution::Unwatched => {
            format!("{subject} may still break the rule {rule}, but the audit no longer watches where they did")
        }
        Resolution::Excepted => format!("{subject} now has an exception to the rule {rule}"),
        Resolution::RuleRemoved => format!("The rule {rule}, which {subject} broke, was taken out of the policy"),
    };
    let violation = Box::new(Violation { subject: violation.subject.clone().without_details(), ..violation.clone() });
    let data = EventData::PolicyResolved { violation, resolution: Some(resolution) };
    Some(Event::new(data, Severity::Info, &summary, now))
}

pub fn is_a_new_leaver(event: &Event) -> bool {
    let EventData::PolicyViolated(violation) = &event.data else { return false };
    violation.rule == Rule::Roster && matches!(violation.subject, Subject::Person { .. })
}

/// Adds to a leaver's violation their ways in, and the keys and accounts that they created and that may still exist.
pub fn complete_leaver(event: &mut Event, creations: &[(String, Principal)], org: &ScopeSnapshot) {
    let EventData::PolicyViolated(violation) = &mut event.data else { return };
    let Subject::Person { person, ways_in, created, .. } = &mut violation.subject else { return };
    let credentials = access::created_by(&person.name, creations, org);
    let mut summary = format!("{}. Ways in: {}", event.summary, text::list(ways_in.iter(), 4));
    if !credentials.is_empty() {
        summary += &format!(". They created {}", text::list(credentials.iter().map(Principal::label), 3));
    }
    event.summary = text::one_line(&summary);
    *created = Some(credentials);
}
