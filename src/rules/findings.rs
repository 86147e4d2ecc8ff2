//! What the rules find in one organization.

use std::collections::{BTreeMap, BTreeSet};

use super::Policy;
use crate::model::{
    ConditionKey, Event, EventData, Extent, ListingId, Location, Named, Rule, Severity, Subject, Time, Violation,
};

#[derive(Default)]
pub struct Findings {
    pub broken: BTreeMap<ConditionKey, Finding>,
    /// The subjects that an exception covers somewhere. One that also breaks the rule elsewhere is in `broken` too.
    pub excused: BTreeSet<ConditionKey>,
    pub unjudged: BTreeMap<ConditionKey, Unjudged>,
    /// The owner of each credential that exists, by the condition under which it would break the rule `roster`. It is
    /// filled only if there are `[[owners]]` tables, since without them a credential cannot change hands.
    pub owners: BTreeMap<String, Option<String>>,
    /// For each rule that is on, why it could not be judged at all.
    pub obstacles: BTreeMap<Rule, Option<&'static str>>,
    /// For each rule, the listings that it depends on and that were not read, each with the reason.
    pub unread: BTreeMap<Rule, Vec<(ListingId, NotRead)>>,
}

impl Findings {
    /// A `policy.violated` for each finding, with all its occurrences.
    pub fn events(&self, now: Time) -> Vec<Event> {
        let event = |finding: &Finding| finding.event(finding.violation(&Vec::from_iter(&finding.occurrences)), now);
        self.broken.values().map(event).collect()
    }

    /// Whether it is too early to say that a condition of this rule no longer holds.
    pub fn is_undecided(&self, rule: Rule, condition: &str) -> bool {
        let has_obstacle = self.obstacles.get(&rule).is_some_and(Option::is_some);
        has_obstacle
            || self.unjudged_covering(condition).is_some_and(|unjudged| unjudged.obstruction == Obstruction::NotYet)
    }

    /// Why the subject of a condition, or one that it is nested under, could not be judged.
    pub fn unjudged_covering(&self, condition: &str) -> Option<&Unjudged> {
        let covers = |key: &ConditionKey| {
            condition.strip_prefix(&key.to_string()).is_some_and(|rest| rest.is_empty() || rest.starts_with(':'))
        };
        self.unjudged.iter().find(|(key, _)| covers(key)).map(|(_, unjudged)| unjudged)
    }
}

/// A subject about which a rule can say nothing.
pub struct Unjudged {
    pub rule: Rule,
    /// What to call the subject.
    pub name: String,
    /// In a message, this follows the names of all such subjects and a colon.
    pub why: String,
    pub obstruction: Obstruction,
}

/// What keeps a subject from being judged.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstruction {
    /// Atlas or the states do not have what the rule needs for this subject, which is normal.
    NoData,
    /// A later read will settle it, so an open violation stays open.
    NotYet,
    /// The config asks for something that is not there.
    Config,
}

/// Why a listing that a rule depends on was not read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum NotRead {
    Failed,
    SwitchedOff,
    Denied,
}

impl NotRead {
    /// The end of a sentence about the listing.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Failed => "could not be read",
            Self::SwitchedOff => "is not among `sources`",
            Self::Denied => "may not be read by this credential",
        }
    }
}

/// One place in which a subject breaks a rule.
#[derive(Clone)]
pub struct Occurrence {
    /// None for the organization itself.
    pub project: Option<Named>,
    /// The listings that show it. An alert waits until they are known to show the same moment.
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
    pub occurrences: Vec<Occurrence>,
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

    /// Records that the violation concerns privileged access, which the preset makes critical.
    pub fn mark_privileged(&mut self, policy: &Policy) {
        if policy.has_preset {
            self.severity = Severity::Critical;
        }
    }
}
