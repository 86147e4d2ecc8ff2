//! The violations of the policy. The present ones come from running the rules on what is stored, and past ones from
//! the log.

use crate::model::{
    Event, EventData, EventId, KnownOrgs, ListingKind, Listings, Named, NoteKey, OrgSnapshot, Principal, Resolution,
    Rule, Severity, Tick, Time,
};
use std::cmp::Reverse;
use std::collections::HashMap;

use serde::Serialize;

use super::Result;
use super::caveats::Caveat;
use super::rule_files::FileContents;
use super::view::{Question, View};
use crate::config::Config;
use crate::rules::{self, Advice, Assessment, Depth, Findings, Limit, Policy, Reviews, RuleContext, roster};
use crate::settings::{self, Settings};
use crate::store::Store;

#[derive(Clone, Debug, Serialize)]
pub struct Violation {
    pub rule: Option<Rule>,
    pub severity: Severity,
    pub summary: String,
    pub organization: Option<Named>,
    pub project: Option<Named>,
    pub affected_projects: Option<Vec<Named>>,
    pub principal: Option<Principal>,
    pub since: Time,
    pub condition: Option<String>,
    /// The latest `policy.violated` about it. None if the daemon has not reported it yet.
    pub event_id: Option<EventId>,
    /// The owner of the principal, if that is a credential that breaks the rule `roster`.
    pub owner: Option<String>,
    pub fix: &'static str,
    /// The page of the Atlas console on which to apply the fix.
    pub link: Option<String>,
    pub controls: Vec<String>,
    #[serde(skip)]
    pub advice: Option<Advice>,
    /// When and why it ended. None while it is open.
    #[serde(skip)]
    pub end: Option<(Time, Option<Resolution>)>,
}

impl From<Event> for Violation {
    fn from(Event { id, timestamp, severity, summary, data, link, .. }: Event) -> Self {
        let violation = data.as_violation();
        let advice = violation.map(|violation| rules::advice(violation.rule, &violation.subject));
        Self {
            rule: violation.map(|violation| violation.rule),
            severity,
            summary,
            organization: data.organization().cloned(),
            project: data.project().cloned(),
            affected_projects: if data.project().is_none() { Some(data.projects().to_vec()) } else { None },
            principal: data.principal().cloned(),
            since: timestamp,
            condition: data.condition().map(str::to_owned),
            event_id: Some(id),
            owner: violation.and_then(|violation| violation.subject.owner()).map(str::to_owned),
            fix: advice.map_or("", |advice| advice.fix),
            link,
            controls: advice.map(|advice| advice.controls()).unwrap_or_default(),
            advice,
            end: None,
        }
    }
}

impl Violation {
    pub fn place(&self) -> &str {
        self.project.as_ref().or(self.organization.as_ref()).map_or("", |scope| &scope.name)
    }
}

/// Returns every violation that had begun by a time, as it stood then, oldest first.
pub async fn until(store: &Store, until: Option<Time>) -> Result<Vec<Violation>> {
    let events = store.read().await?.condition_events("policy:", until).await?;

    let mut violations: Vec<Violation> = Vec::new();
    let mut open_indexes: HashMap<Option<String>, usize> = HashMap::new();
    for event in events {
        let condition = event.data.condition().map(str::to_owned);
        if let EventData::PolicyResolved { resolution, .. } = event.data {
            if let Some(index) = open_indexes.remove(&condition) {
                violations[index].end = Some((event.timestamp, resolution));
            }
        } else if let Some(&index) = open_indexes.get(&condition) {
            // A violation that is reported again while it is open keeps its first start.
            violations[index] = Violation { since: violations[index].since, ..event.into() };
        } else {
            open_indexes.insert(condition, violations.len());
            violations.push(event.into());
        }
    }
    Ok(violations)
}

/// Returns the present violations, most severe first, and caveats about what could hide others.
pub async fn open(store: &Store, settings: &Settings, files: &FileContents) -> Result<(Vec<Violation>, Vec<Caveat>)> {
    let policy = &settings.policy;
    let view = View::open(store, Question::default()).await?;
    let evaluator = Evaluator::new(store, &view, policy, settings.muting(), files).await?;
    let present = evaluator.present(settings).await?;

    // The log adds since when each has been open. One that cannot be judged now stays as it was last reported.
    let mut unreported: HashMap<Option<String>, usize> =
        present.violations.iter().enumerate().map(|(index, violation)| (violation.condition.clone(), index)).collect();
    let mut violations = Vec::new();
    for reported in until(store, None).await?.into_iter().filter(|violation| violation.end.is_none()) {
        if let Some(index) = unreported.remove(&reported.condition) {
            violations.push(Violation {
                since: reported.since,
                event_id: reported.event_id,
                ..present.violations[index].clone()
            });
        } else if !present.has_judged(&reported, policy) {
            violations.push(reported);
        }
    }
    for violation in present.violations.into_iter().filter(|violation| unreported.contains_key(&violation.condition)) {
        violations.push(Violation { event_id: None, ..violation });
    }
    violations.sort_by_key(|violation| Reverse(violation.severity));

    let mut caveats = view.caveats_about(|kind| policy.depends_on(kind), &present.limits).await?;
    caveats.extend(present.unjudged_orgs.iter().map(Caveat::not_judged));
    for problem in &files.problems {
        // The last poll may have met the same problem, which is then a blind spot already.
        if !caveats.iter().any(|caveat| caveat.text.ends_with(&problem.text)) {
            caveats.push(problem.clone());
        }
    }
    if violations.iter().any(|violation| violation.rule.is_some_and(|rule| policy.rules.get(rule).is_none())) {
        caveats.push(Caveat::note(
            "some of these break a rule that this config does not have, so the next poll ends them",
        ));
    }
    Ok((violations, caveats))
}

/// Counts the findings that `scan` would show, from what is stored. The rules that need a file are not judged again:
/// their `open` violations are counted instead.
pub async fn count_findings(store: &Store, view: &View, config: &Config, open: &[Event]) -> Result<usize> {
    let policy = config.policy.with_preset();
    let no_files = FileContents::default();
    let muting = settings::muting(&policy, &config.expected);
    let evaluator = Evaluator { reviews: None, ..Evaluator::new(store, view, &policy, muting, &no_files).await? };

    let open_violations = open.iter().filter_map(|event| event.data.as_violation());
    let mut count =
        open_violations.filter(|violation| matches!(violation.rule, Rule::Roster | Rule::Terraform)).count();
    for (snapshot, listings) in evaluator.organizations() {
        count += evaluator.findings(snapshot, listings, Depth::Count).await?.broken.len();
    }
    Ok(count)
}

/// What the rules say now, in all organizations.
#[derive(Default)]
struct Present {
    violations: Vec<Violation>,
    limits: Vec<Limit>,
    findings: Vec<Findings>,
    /// The organizations on which the rules could not be run, because the database has no usable working state for them.
    unjudged_orgs: Vec<Named>,
}

impl Present {
    /// Whether the subject of a reported violation was judged, so that not finding it again means something.
    fn has_judged(&self, reported: &Violation, policy: &Policy) -> bool {
        let (Some(rule), Some(condition)) = (reported.rule, &reported.condition) else { return false };
        let org_id = reported.organization.as_ref().map(|org| &org.id);
        if self.unjudged_orgs.iter().any(|org| Some(&org.id) == org_id) {
            return false;
        }
        policy.rules.get(rule).is_some() && !self.findings.iter().any(|findings| findings.is_undecided(rule, condition))
    }
}

/// Runs the rules on a view of the present.
struct Evaluator<'a> {
    store: &'a Store,
    view: &'a View,
    policy: &'a Policy,
    muting: Option<i64>,
    files: &'a FileContents,
    known: KnownOrgs,
    last_used: HashMap<String, Time>,
    reviews: Option<Reviews>,
}

impl<'a> Evaluator<'a> {
    async fn new(
        store: &'a Store,
        view: &'a View,
        policy: &'a Policy,
        muting: Option<i64>,
        files: &'a FileContents,
    ) -> Result<Self> {
        let mut conn = store.read().await?;
        let known = conn.known().await?;
        let last_used = conn.last_uses().await?;
        let last_signed = conn.note(NoteKey::LastReview).await?.and_then(|note| note.parse().ok());
        Ok(Self { store, view, policy, muting, files, known, last_used, reviews: Some(Reviews { last_signed }) })
    }

    fn organizations(&self) -> Vec<(&OrgSnapshot, &Listings)> {
        let snapshots = self.view.org_snapshots.iter();
        snapshots.filter_map(|snapshot| Some((snapshot, self.known.get(&snapshot.org.scope.id)?))).collect()
    }

    async fn findings(&self, snapshot: &OrgSnapshot, listings: &Listings, depth: Depth) -> Result<Findings> {
        let context = RuleContext {
            policy: self.policy,
            muting: self.muting,
            org: &snapshot.org,
            listings,
            last_used: &self.last_used,
            roster: self.files.roster.as_deref(),
            states: self.files.states.as_deref(),
            reviews: self.reviews,
            began: Tick::default(),
            // Time that has passed since the last read shows nothing: an invitation may have been accepted, not lapsed.
            now: self.view.moment.at,
        };
        // Some rules look at a listing only to rate or to word a violation, and those listings are small.
        let is_needed = |kind: ListingKind| {
            (kind != ListingKind::ProjectUsers || self.policy.depends_on(kind)) && depth.needs(kind, &context)
        };
        let mut assessment = Assessment::new(context);
        for project in &snapshot.projects {
            assessment.add_project(&self.view.with_entries_of_kinds(&snapshot.org, project, is_needed).await?);
        }
        Ok(assessment.finish())
    }

    async fn present(&self, settings: &Settings) -> Result<Present> {
        let mut present = Present::default();
        if !self.policy.has_rules() {
            return Ok(present);
        }
        for snapshot in &self.view.org_snapshots {
            if !self.known.contains_key(&snapshot.org.scope.id) {
                present.unjudged_orgs.push(snapshot.org.scope.clone());
            }
        }

        let mut creations = None;
        for (snapshot, listings) in self.organizations() {
            let findings = self.findings(snapshot, listings, Depth::Full).await?;
            let router = settings.router(listings);
            for mut event in findings.events(self.view.moment.at) {
                event.link = router.link(&event);
                if roster::is_about_a_leaver(&event) {
                    // This searches the whole log, so it is done only if there is a leaver.
                    if creations.is_none() {
                        creations = Some(self.store.read().await?.creations().await?);
                    }
                    roster::complete_leaver(&mut event, creations.as_deref().unwrap_or_default(), &snapshot.org);
                }
                present.violations.push(event.into());
            }
            present.limits.extend(findings.limits(self.policy, listings));
            present.findings.push(findings);
        }
        Ok(present)
    }
}
