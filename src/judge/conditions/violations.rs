//! Which violations start and end.

use std::collections::BTreeMap;

use super::narrowing::has_narrowed;
use crate::judge::context::Context;
use crate::judge::freshness::WantedReads;
use crate::model::{
    Alert, Condition, Data, Event, EventType, ListingId, ListingKind, PendingNotice, Principal, PrincipalKind,
    Resolution, Rule, ScopeId, ScopeSnapshot, Severity, Time, access, text,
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
            let names = |told: &Event| sighting.project.iter().all(|own| told.projects().any(|it| it.id == own.id));
            !is_worse && told.is_some_and(names)
        };
        let sure: Vec<&Occurrence> =
            finding.sightings.iter().filter(|it| is_told(it) || wanted.agree(listings, &it.basis, began)).collect();
        if sure.iter().all(|sighting| is_told(sighting)) {
            return None;
        }

        let mut event = finding.event(&sure, now);
        // A violation that version 0.1 opened has no `paths`, by which Alertmanager's labels stay as they were.
        event.data.paths.take_if(|_| told.is_some_and(|told| told.data.paths.is_none()));
        Some(event)
    }

    /// Why a violation is no longer seen. None if an old or failed read may be hiding it.
    fn resolution(&self, condition: &Condition, wanted: &mut WantedReads) -> Option<Resolution> {
        let (Context { listings, org, began, .. }, event) = (self.context, &condition.event);
        let Some(check) = self.scene.policy.rules.get(event.data.rule?) else { return Some(Resolution::RuleRemoved) };
        let named: Vec<&ScopeId> = event.projects().map(|project| &project.id).chain([org]).collect();
        // A team's roles are its members' too.
        let as_people = |kind: PrincipalKind| if kind == PrincipalKind::Team { PrincipalKind::User } else { kind };
        let sort = event.data.principal.as_ref().map(|who| as_people(who.kind));
        let bears_on_it = |kind: ListingKind| {
            let listed = kind.principal().map(as_people);
            check.depends_on(kind) && sort.zip(listed).is_none_or(|(sort, listed)| sort == listed)
        };
        // Without the organization's own list, whoever left one project may be in any other.
        let is_listed_there =
            listings.of(org).any(|(kind, it)| kind.principal().is_some() && bears_on_it(kind) && it.is_known());
        let may_be_anywhere = sort.is_some() && event.data.project.is_none() && !is_listed_there;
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
    let (data, rule) = (&violated.data, violated.data.rule?);
    let subject = match (&data.principal, &data.network, &data.setting) {
        _ if let Some(drift) = &data.drift => format!("{} in {}", drift.name, data.place()),
        (Some(who), ..) => who.label(),
        (_, Some(network), _) => format!("{} in {}", network.entry, data.place()),
        (.., Some(setting)) => format!("The setting {}", setting.name),
        _ => data.place(),
    };
    let summary = match resolution {
        Resolution::Fixed => format!("{subject} no longer breaks the rule {rule}"),
        Resolution::Unwatched => {
            format!("{subject} may still break the rule {rule}, but the audit no longer watches where they did")
        }
        Resolution::Excepted => format!("{subject} now has an exception to the rule {rule}"),
        Resolution::RuleRemoved => format!("The rule {rule}, which {subject} broke, was taken out of the policy"),
    };
    let data = Data { detail: None, resolution: Some(resolution), ..data.clone() };
    Some(Event::new(EventType::PolicyResolved, Severity::Info, &summary, data, now))
}

pub fn is_a_new_leaver(event: &Event) -> bool {
    event.kind == EventType::PolicyViolated && event.data.rule == Some(Rule::Roster) && event.data.owner.is_none()
}

/// Adds to a leaver's violation their ways in, and the keys and accounts that they created and that may still exist.
pub fn complete_leaver(event: &mut Event, creations: &[(String, Principal)], org: &ScopeSnapshot) {
    let address = event.data.principal.as_ref().map_or("", |who| &who.name);
    let created = access::created_by(address, creations, org);
    let ways = event.data.detail.iter().flat_map(|ways| ways.split("; "));
    let mut summary = format!("{}. Ways in: {}", event.summary, text::list(ways, 4));
    if !created.is_empty() {
        summary += &format!(". They created {}", text::list(created.iter().map(Principal::label), 3));
    }
    (event.summary, event.data.created) = (text::one_line(&summary), Some(created));
}
