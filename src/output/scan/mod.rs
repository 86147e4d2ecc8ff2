//! What `scan` found, arranged for reading.

pub mod html;
pub mod terminal;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Rule, Severity, Time, text};
use crate::query::violations::Violation;
use crate::rules::{Advice, PolicyReport};

pub const DISCLAIMER: &str = "The controls are those that a finding bears on (SOC 2, ISO 27001:2022 Annex A, PCI DSS \
    4.0.1). A scan shows no compliance with any of them.";

pub struct Scan {
    pub at: Time,
    /// "4 projects in Acme".
    pub scope: String,
    /// The worst first, and those of one group together.
    pub findings: Vec<Violation>,
    pub passed: Vec<Rule>,
    /// Each with a sentence for each thing that it could not judge.
    pub unjudged: BTreeMap<Rule, Vec<String>>,
    /// What could not be read, and why.
    pub problems: Vec<String>,
    pub notes: Vec<String>,
}

/// The findings that share their advice.
pub struct Group<'a> {
    pub severity: Severity,
    pub rule: Rule,
    pub advice: Advice,
    pub findings: &'a [Violation],
}

impl Group<'_> {
    /// The page of the console, if it is the same for all.
    pub fn link(&self) -> Option<&str> {
        self.findings
            .first()?
            .link
            .as_deref()
            .filter(|link| self.findings.iter().all(|it| it.link.as_deref() == Some(link)))
    }
}

impl Scan {
    pub fn new(verdicts: Vec<PolicyReport>, problems: Vec<String>, at: Time) -> Self {
        let projects = text::count(verdicts.iter().map(|verdict| verdict.projects).sum(), "project");
        let scope = format!("{projects} in {}", text::list(verdicts.iter().map(|it| &it.organization.name), 4));
        let (excepted, mut gaps) = (verdicts.iter().map(|verdict| verdict.excepted).sum(), BTreeSet::new());
        let (mut findings, mut unjudged) = (Vec::new(), BTreeMap::<Rule, Vec<String>>::new());
        for verdict in verdicts {
            findings.extend(verdict.violations.into_iter().map(Violation::from));
            verdict.limits.into_iter().for_each(|(rule, limits)| unjudged.entry(rule).or_default().extend(limits));
            gaps.extend(verdict.gaps);
        }
        findings.sort_by_key(|it| (Reverse(it.severity), it.rule.map(urgency), it.rule, it.advice.map(Reverse)));
        let is_unbroken = |rule: &Rule| findings.iter().all(|it| it.rule != Some(*rule));
        let passed =
            unjudged.extract_if(.., |_, limits| limits.is_empty()).map(|(rule, _)| rule).filter(is_unbroken).collect();
        let mut notes = Vec::from_iter(
            (!gaps.is_empty()).then(|| format!("The credential may not read {}.", text::list(gaps, usize::MAX))),
        );
        notes.extend((excepted > 0).then(|| format!("Exceptions cover {}.", text::count(excepted, "more finding"))));
        Self { at, scope, findings, passed, unjudged, problems, notes }
    }

    pub fn groups(&self) -> impl Iterator<Item = Group<'_>> {
        self.findings.chunk_by(|a, b| (a.severity, a.advice) == (b.severity, b.advice)).filter_map(|findings| {
            let first = findings.first()?;
            Some(Group { severity: first.severity, rule: first.rule?, advice: first.advice?, findings })
        })
    }

    /// "3 critical findings and 2 warnings".
    pub fn totals(&self) -> String {
        let count = |severity: Severity| self.findings.iter().filter(|it| it.severity == severity).count();
        let parts = [(count(Severity::Critical), "critical finding"), (count(Severity::Warning), "warning")];
        match text::list(
            parts.into_iter().filter(|(count, _)| *count > 0).map(|(count, noun)| text::count(count, noun)),
            2,
        ) {
            none if none.is_empty() && self.problems.is_empty() => "no findings".to_owned(),
            none if none.is_empty() => "no findings in what could be read".to_owned(),
            some => some,
        }
    }
}

/// Within one severity: first what can be used from outside today, then people, then the rest.
fn urgency(rule: Rule) -> u8 {
    match rule {
        Rule::ForbidOpenNetwork => 0,
        Rule::ForbidUnrestrictedCredentials | Rule::RequiredSettings => 1,
        Rule::Roster | Rule::AllowedDomains | Rule::ForbidPersonalEmail => 2,
        _ => 3,
    }
}
