//! Compares an organization's current findings with the violations that were already reported.

use crate::model::{
    Alert, Condition, Event, EventData, ListingId, ListingKind, NoteKey, Notes, PendingNotice, PrincipalKind,
    Resolution, Rule, ScopeId, ScopeSnapshot, Severity, Subject, Time, Violation, digest,
};
use crate::rules::{Assessment, Check, Finding, Findings, Limit, LimitEffect, Occurrence, RuleContext};
use std::collections::BTreeMap;

use super::narrowing::has_narrowed;
use crate::judge::context::Context;
use crate::judge::freshness::WantedReads;

/// The violations of an organization that have been reported and have not ended.
pub struct OpenViolations {
    pub conditions: Vec<Condition>,
    /// Their `NoteKey::RuleSettings`. One that an earlier version reported has none.
    pub notes: Notes,
}

/// What an evaluation leads to.
#[derive(Default)]
pub struct Decision {
    /// The starts and ends that fresh reads confirm.
    pub alerts: Vec<Alert>,
    pub notes: Notes,
    /// The reads that the other starts and ends wait for.
    pub wanted: WantedReads,
}

pub struct Evaluation<'a> {
    context: Context<'a>,
    rule_context: RuleContext<'a>,
    findings: Findings,
}

/// The context for the rules, without the roster, the states and the reviews, which the caller adds.
pub fn rule_context<'a>(context: Context<'a>, org: &'a ScopeSnapshot) -> RuleContext<'a> {
    let Context { settings, listings, last_used, began, now, .. } = context;
    RuleContext {
        policy: &settings.policy,
        muting: settings.muting(),
        org,
        listings,
        last_used,
        roster: None,
        states: None,
        reviews: None,
        began,
        now,
    }
}

impl<'a> Evaluation<'a> {
    pub fn new(context: Context<'a>, assessment: Assessment<'a>) -> Self {
        Self { context, rule_context: assessment.context, findings: assessment.finish() }
    }

    /// The people with access of whom the roster does not say whether they have left: each address with the reason.
    pub fn unknown_people(&self) -> BTreeMap<String, String> {
        let people = self.findings.unjudged.values().filter(|unjudged| unjudged.rule == Rule::Roster);
        people.map(|unjudged| (unjudged.name.clone(), unjudged.why.clone())).collect()
    }

    /// What the operator must be told, because it keeps a rule from being judged for good. The preset switches on rules
    /// whatever the sources and the credential are, so an alarm is raised only for a rule that the config names.
    pub fn lasting_limits(&self) -> Vec<Limit> {
        let policy = self.rule_context.policy;
        let mut limits = self.findings.limits(policy, self.context.listings);
        limits.retain(|limit| limit.effect == LimitEffect::Lasting && policy.named_rules.contains(&limit.rule));
        limits
    }

    pub fn judge(self, open: &OpenViolations) -> Decision {
        let router = self.context.settings.router(self.context.listings);
        let mut decision = Decision::default();

        let mut not_found_again: BTreeMap<&str, &Condition> =
            open.conditions.iter().map(|condition| (condition.key(), condition)).collect();
        for finding in self.findings.broken.values() {
            let reported = not_found_again.remove(finding.condition.as_str()).map(|condition| &condition.event);
            let start = self.start(finding, reported, &mut decision.wanted);

            let key = NoteKey::RuleSettings(finding.condition.clone());
            let settings = self.rule_settings(finding.rule, &finding.description.subject);
            if (start.is_some() || reported.is_some()) && open.notes.get(&key) != Some(&settings) {
                decision.notes.insert(key, settings);
            }
            if let Some(event) = start {
                decision.alerts.push(router.alert(event));
            }
        }

        for condition in open.conditions.iter().filter(|condition| not_found_again.contains_key(condition.key())) {
            if let Some(resolution) = self.resolution(&condition.event, &open.notes, &mut decision.wanted)
                && let Some(event) = resolved(&condition.event, resolution, self.context.now)
            {
                decision.alerts.push(router.ending(event, &condition.notified_webhooks));
            }
        }
        decision
    }

    /// A digest of the settings under which a rule now judges a subject.
    fn rule_settings(&self, rule: Rule, subject: &Subject) -> String {
        let policy = self.rule_context.policy;
        let settings = policy.rules.get(rule).map(|check| check.settings(policy, subject));
        digest(&settings.unwrap_or_default()).to_string()
    }

    /// The event for a violation that is new, has become worse, or has spread to another project.
    fn start(&self, finding: &Finding, reported: Option<&Event>, wanted: &mut WantedReads) -> Option<Event> {
        let Context { listings, began, now, .. } = self.context;
        // If it has become worse, none of its occurrences counts as reported.
        let reported_projects =
            reported.filter(|event| finding.severity <= event.severity).map(|event| event.data.projects());
        let is_reported = |occurrence: &Occurrence| match (reported_projects, &occurrence.project) {
            (None, _) => false,
            (Some(_), None) => true,
            (Some(projects), Some(project)) => projects.iter().any(|reported| reported.id == project.id),
        };

        let mut confirmed = Vec::new();
        let mut has_news = false;
        for occurrence in &finding.occurrences {
            if is_reported(occurrence) {
                confirmed.push(occurrence);
            } else if wanted.agree(listings, &occurrence.basis, began) {
                confirmed.push(occurrence);
                has_news = true;
            }
        }
        if !has_news {
            return None;
        }

        let mut violation = finding.violation(&confirmed);
        // Version 0.1 recorded no `paths`, and by that the Alertmanager format knows to keep that version's labels.
        let reported_subject = reported.and_then(|event| event.data.as_violation()).map(|reported| &reported.subject);
        if let Some(Subject::Person { paths: None, .. }) = reported_subject
            && let Subject::Person { paths, .. } = &mut violation.subject
        {
            *paths = None;
        }
        Some(finding.event(violation, now))
    }

    /// Why a reported violation is no longer found. None if an old or failed read may be hiding it.
    fn resolution(&self, reported: &Event, notes: &Notes, wanted: &mut WantedReads) -> Option<Resolution> {
        let Context { listings, org, began, .. } = self.context;
        let violation = reported.data.as_violation()?;
        let Some(check) = self.rule_context.policy.rules.get(violation.rule) else {
            return Some(Resolution::RuleRemoved);
        };

        // If the watching has ended, `audit.narrowed` goes out first.
        let is_narrowing = listings.all().any(|(.., state)| state.pending_notice() == Some(&PendingNotice::Narrowed));
        let unjudged = self.findings.unjudged_covering(&violation.condition);
        let must_wait = self.findings.is_undecided(violation.rule, &violation.condition);
        if is_narrowing || must_wait || !wanted.agree(listings, &self.basis_of_end(violation, check), began) {
            return None;
        }

        let scopes = violation.location.projects().iter().map(|project| &project.id).chain([org]);
        let could_show_it = |kind: ListingKind| could_show(kind, violation, check);
        let earlier_settings = notes.get(&NoteKey::RuleSettings(violation.condition.clone()));
        let was_edited =
            earlier_settings.is_some_and(|earlier| *earlier != self.rule_settings(violation.rule, &violation.subject));
        // A leaver's key that moves out of their projects is no longer found, but is no less theirs for that.
        let present_owner = self.findings.owners.get(&violation.condition);
        let has_lost_its_owner = present_owner.is_some_and(|owner| owner.as_deref() != violation.subject.owner());

        if self.findings.excused.iter().any(|key| key.to_string() == violation.condition) {
            Some(Resolution::Excepted)
        } else if unjudged.is_some() || has_narrowed(listings, scopes, could_show_it, reported.timestamp) {
            Some(Resolution::Unwatched)
        } else if was_edited {
            Some(Resolution::RuleChanged)
        } else if has_lost_its_owner {
            Some(Resolution::Unwatched)
        } else {
            Some(Resolution::Fixed)
        }
    }

    /// The listings that must be fresh before a violation is taken to have ended.
    fn basis_of_end(&self, violation: &Violation, check: &dyn Check) -> Vec<ListingId> {
        let Context { listings, org, .. } = self.context;
        // Without the organization's own list, a principal that left one project may be in any other.
        let is_listed_in_org = listings
            .of(org)
            .any(|(kind, state)| kind.principal().is_some() && could_show(kind, violation, check) && state.is_known());
        let may_be_anywhere =
            violation.subject.principal().is_some() && violation.location.project().is_none() && !is_listed_in_org;
        let is_named =
            |scope: &ScopeId| scope == org || violation.location.projects().iter().any(|project| project.id == *scope);

        let mut basis = Vec::new();
        for (scope, kind, state) in listings.all() {
            if state.coverage.is_read_or_failing()
                && could_show(kind, violation, check)
                && (may_be_anywhere || is_named(scope))
            {
                basis.push((scope.clone(), kind));
            }
        }
        basis
    }
}

/// Whether a listing of this kind could show a violation: the rule depends on it, and it does not list another kind
/// of principal than the violation's.
fn could_show(listing: ListingKind, violation: &Violation, check: &dyn Check) -> bool {
    // A team's roles are its members' too.
    let teams_as_people = |kind: PrincipalKind| if kind == PrincipalKind::Team { PrincipalKind::User } else { kind };
    let lists_other_principals = match (listing.principal(), violation.subject.principal()) {
        (Some(listed), Some(subject)) => teams_as_people(listed) != teams_as_people(subject.kind),
        _ => false,
    };
    check.depends_on(listing) && !lists_other_principals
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
        Resolution::RuleChanged => {
            format!("The settings of the rule {rule} were changed, and {subject} no longer falls under it")
        }
        Resolution::RuleRemoved => format!("The rule {rule}, which {subject} broke, was taken out of the policy"),
    };
    let violation = Box::new(Violation { subject: violation.subject.clone().without_details(), ..violation.clone() });
    let data = EventData::PolicyResolved { violation, resolution: Some(resolution) };
    Some(Event::new(data, Severity::Info, &summary, now))
}
