//! What every rule has, and how it reports what it finds.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use chrono::TimeDelta;

use crate::model::{
    ConditionKey, Entry, Event, EventData, Extent, ListingId, ListingKind, Listings, Location, Named, Roster, Rule,
    ScopeSnapshot, Severity, Subject, Tick, Time, Violation,
};
use crate::rules::{Policy, States};

/// A rule's key in the config. Each method gives None if it is not set, or is `false`.
pub trait Key {
    type Error;
    fn flag(&self) -> Result<Option<bool>, Self::Error>;
    fn count(&self) -> Result<Option<usize>, Self::Error>;
    fn span(&self) -> Result<Option<TimeDelta>, Self::Error>;
    fn list(&self, parse: fn(&str) -> Result<String, String>) -> Result<Option<Vec<String>>, Self::Error>;
    fn values(&self) -> Result<Option<BTreeMap<String, serde_json::Value>>, Self::Error>;
    fn is_set(&self) -> bool;
    /// Whether the config has a table of this name.
    fn has_table(&self) -> bool;
}

pub trait Definition: Check + Sized {
    /// It is switched on by a table of its name, and not by a key in `[policy]`.
    const HAS_OWN_TABLE: bool = false;

    /// None if the config does not switch it on.
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error>;

    /// None if it is not in the preset.
    fn recommended() -> Option<Self>;

    /// For one violation.
    fn advice(subject: &Subject) -> Advice;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Advice {
    /// What is wrong, as a heading.
    pub title: &'static str,
    pub why: &'static str,
    pub fix: &'static str,
    /// The controls that it bears on, by number: of SOC 2, of ISO 27001:2022 Annex A, and of PCI DSS 4.0.1.
    pub controls: [&'static [&'static str]; 3],
}

impl Advice {
    /// Such as "SOC 2 CC6.1".
    pub fn controls(&self) -> Vec<String> {
        let frameworks = ["SOC 2", "ISO 27001", "PCI DSS"].into_iter().zip(self.controls);
        frameworks
            .flat_map(|(framework, numbers)| numbers.iter().map(move |number| format!("{framework} {number}")))
            .collect()
    }
}

pub trait Check {
    /// What it is set to, for the report. Empty for a rule that is only on or off.
    fn limit(&self) -> String;

    /// Whether a violation can show in a listing of this kind.
    fn depends_on(&self, kind: ListingKind) -> bool;

    /// Why it cannot be judged at all, if something other than a listing is missing. No violation then starts or ends.
    fn obstacle(&self, _: &RuleContext) -> Option<&'static str> {
        None
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot);

    /// Called after all projects.
    fn in_organization(&self, inspection: &mut Inspection);
}

/// What the rules are held against, beside one project at a time.
#[derive(Clone, Copy)]
pub struct RuleContext<'a> {
    pub policy: &'a Policy,
    /// `Settings::muting`.
    pub muting: Option<i64>,
    pub org: &'a ScopeSnapshot,
    pub listings: &'a Listings,
    /// By the id of a user, an account or a secret.
    pub last_used: &'a HashMap<String, Time>,
    /// None while it can't be believed.
    pub roster: Option<&'a Roster>,
    /// None while they can't be used.
    pub states: Option<&'a dyn States>,
    /// None for a scan, which has no history.
    pub reviews: Option<Reviews>,
    /// A read that began after this is a fresh one.
    pub began: Tick,
    pub now: Time,
}

#[derive(Clone, Copy)]
pub struct Reviews {
    pub last_signed: Option<Time>,
}

impl RuleContext<'_> {
    /// The organization's listing of this kind, or else the project's.
    pub fn listing(&self, kind: ListingKind, project: &ScopeSnapshot) -> ListingId {
        (if kind.is_org_level() { &self.org.scope.id } else { &project.scope.id }.clone(), kind)
    }

    pub fn org_listing(&self, kind: ListingKind) -> ListingId {
        (self.org.scope.id.clone(), kind)
    }
}

/// One place in which a rule is broken.
#[derive(Clone)]
pub struct Occurrence {
    /// None for the organization itself.
    pub project: Option<Named>,
    /// The listings that must agree before it is believed.
    pub basis: Vec<ListingId>,
}

/// What a rule says about one subject that breaks it.
pub struct Description {
    pub summary: String,
    pub subject: Subject,
    /// None if it affects the projects in which it occurs.
    pub extent: Option<Extent>,
}

impl Description {
    pub fn in_project(summary: String, subject: Subject, project: &Named) -> Self {
        Self { summary, subject, extent: Some(Extent::Project(project.clone())) }
    }

    pub fn in_organization(summary: String, subject: Subject, affected_projects: Vec<Named>) -> Self {
        Self { summary, subject, extent: Some(Extent::Organization(affected_projects)) }
    }

    pub fn wherever_it_occurs(summary: String, subject: Subject) -> Self {
        Self { summary, subject, extent: None }
    }
}

/// A rule that the stored listings show to be broken for one subject.
pub struct Finding {
    pub rule: Rule,
    pub condition: String,
    pub organization: Named,
    pub severity: Severity,
    pub description: Description,
    pub sightings: Vec<Occurrence>,
}

impl Finding {
    /// The violation as far as some of its occurrences show it.
    pub fn violation(&self, occurrences: &[&Occurrence]) -> Violation {
        let extent = self.description.extent.clone().unwrap_or_else(|| {
            let mut projects: Vec<Named> =
                occurrences.iter().filter_map(|occurrence| occurrence.project.clone()).collect();
            projects.dedup();
            Extent::Organization(projects)
        });
        Violation {
            rule: self.rule,
            condition: self.condition.clone(),
            location: Location { organization: self.organization.clone(), extent },
            subject: self.description.subject.clone(),
        }
    }

    pub fn event(&self, violation: Violation, now: Time) -> Event {
        Event::new(EventData::PolicyViolated(Box::new(violation)), self.severity, &self.description.summary, now)
    }

    /// Under the preset, what bears on privileged access is critical.
    pub fn bears_on_privilege(&mut self, policy: &Policy) {
        if policy.has_preset {
            self.severity = Severity::Critical;
        }
    }
}

/// Where a key, a service account or a team has roles.
pub struct Place {
    pub project: Option<Named>,
    pub listing: ListingId,
    pub entry: Entry,
}

/// A subject of which a rule can say nothing.
pub struct Unjudged {
    pub rule: Rule,
    pub name: String,
    /// It follows the names of all such subjects, after a colon.
    pub why: String,
    /// A later read will tell, so an open violation stays open.
    pub is_for_now: bool,
}

#[derive(Default)]
pub struct Findings {
    pub unjudged: BTreeMap<ConditionKey, Unjudged>,
    /// For each rule that was on: why it could not be judged at all.
    pub obstacles: BTreeMap<Rule, Option<&'static str>>,
    /// For each rule: the listings that it rests on and that were not read, each with why.
    pub unread: BTreeMap<Rule, Vec<(ListingId, &'static str)>>,
    /// `Inspection::places`.
    pub(super) places: BTreeMap<Rule, BTreeMap<String, Vec<Place>>>,
    pub broken: BTreeMap<ConditionKey, Finding>,
    /// What would be broken somewhere but for an exception.
    pub excused: BTreeSet<ConditionKey>,
}

/// What an exception is held against.
#[derive(Clone, Copy, Default)]
pub struct Case<'a> {
    pub who: Option<&'a Entry>,
    /// A setting's name, or an entry of an IP access list.
    pub item: Option<&'a str>,
    pub project: Option<&'a Named>,
}

/// One rule at work.
pub struct Inspection<'a> {
    pub rule: Rule,
    pub scene: RuleContext<'a>,
    pub findings: &'a mut Findings,
}

impl Inspection<'_> {
    pub fn key(&self, subject: &str) -> ConditionKey {
        ConditionKey::Violation { org: self.scene.org.scope.id.clone(), rule: self.rule, subject: subject.to_owned() }
    }

    /// For a rule that has to know all projects of a credential or a team before it can judge: those, by its id.
    pub fn places(&mut self) -> &mut BTreeMap<String, Vec<Place>> {
        self.findings.places.entry(self.rule).or_default()
    }

    pub fn is_excused(&self, case: Case) -> bool {
        let RuleContext { policy, listings, muting, now, .. } = self.scene;
        let excuses = |project: Option<&Named>| policy.excuses(self.rule, case.who, case.item, project, now);
        match case.project {
            Some(project) => listings.now_and_when_muted(project, muting).iter().all(|it| excuses(Some(it))),
            None => excuses(None),
        }
    }

    pub fn excuse(&mut self, subject: &str) {
        self.findings.excused.insert(self.key(subject));
    }

    /// There is not what it takes to judge a subject, nor any whose name goes on after a colon.
    pub fn cannot_judge(&mut self, subject: &str, name: String, why: &str) {
        self.findings
            .unjudged
            .insert(self.key(subject), Unjudged { rule: self.rule, name, why: why.to_owned(), is_for_now: false });
    }

    pub fn cannot_judge_yet(&mut self, subject: &str, name: String, why: &str) {
        self.findings
            .unjudged
            .insert(self.key(subject), Unjudged { rule: self.rule, name, why: why.to_owned(), is_for_now: true });
    }

    /// Reports that a subject breaks the rule, unless an exception covers the case. `describe` is called once for
    /// a subject.
    pub fn report(
        &mut self,
        subject: &str,
        case: Case,
        basis: Vec<ListingId>,
        describe: impl FnOnce() -> Description,
    ) -> Option<&mut Finding> {
        if self.is_excused(case) {
            self.excuse(subject);
            return None;
        }
        let (key, rule) = (self.key(subject), self.rule);
        let finding = self.findings.broken.entry(key).or_insert_with_key(|key| Finding {
            rule,
            condition: key.to_string(),
            organization: self.scene.org.scope.clone(),
            severity: Severity::Warning,
            description: describe(),
            sightings: Vec::new(),
        });
        finding.sightings.push(Occurrence { project: case.project.cloned(), basis });
        Some(finding)
    }
}
