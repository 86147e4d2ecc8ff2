//! Sorts and groups the findings of `scan`, for the terminal and for the HTML page.

pub mod html;
pub mod terminal;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Rule, Severity, Time, text};
use crate::query::violations::Violation;
use crate::rules::{Advice, PolicyReport};

pub const DISCLAIMER: &str = "The controls are those that a finding bears on (SOC 2, ISO 27001:2022 Annex A, PCI DSS \
    4.0.1). A scan shows no compliance with any of them.";

/// The headline names this many organizations, and counts the rest.
const MAX_NAMED_ORGANIZATIONS: usize = 4;

pub struct Scan {
    pub at: Time,
    /// What was scanned, such as "4 projects in Acme".
    pub scope: String,
    /// The most severe findings come first, and those of one [`Group`] are adjacent.
    pub findings: Vec<Violation>,
    /// The rules that were judged in full and have no finding.
    pub passed: Vec<Rule>,
    /// The rules that were not judged in full, with a sentence for each thing that they could not judge.
    pub unjudged: BTreeMap<Rule, Vec<String>>,
    /// What could not be read, and why.
    pub problems: Vec<String>,
    pub notes: Vec<String>,
}

/// Findings that have the same severity and the same advice.
pub struct Group<'a> {
    pub severity: Severity,
    pub rule: Rule,
    pub advice: Advice,
    pub findings: &'a [Violation],
}

impl<'a> Group<'a> {
    fn new(findings: &'a [Violation]) -> Option<Self> {
        let first = findings.first()?;
        Some(Self { severity: first.severity, rule: first.rule?, advice: first.advice?, findings })
    }

    /// Returns the link to the Atlas console, if all the findings have the same one.
    pub fn shared_link(&self) -> Option<&str> {
        let link = self.findings.first()?.link.as_deref()?;
        let is_shared = self.findings.iter().all(|finding| finding.link.as_deref() == Some(link));
        if is_shared { Some(link) } else { None }
    }
}

impl Scan {
    /// Merges the reports of all scanned organizations.
    pub fn new(reports: Vec<PolicyReport>, problems: Vec<String>, at: Time) -> Self {
        let scope = describe_scope(&reports);
        let notes = notes(&reports);

        let mut findings = Vec::new();
        let mut limits_by_rule: BTreeMap<Rule, Vec<String>> = BTreeMap::new();
        for report in reports {
            findings.extend(report.violations.into_iter().map(Violation::from));
            for (rule, limits) in report.limits {
                limits_by_rule.entry(rule).or_default().extend(limits);
            }
        }
        findings.sort_by_key(|finding| {
            (Reverse(finding.severity), finding.rule.map(rank), finding.rule, finding.advice.map(Reverse))
        });

        let mut passed = Vec::new();
        let mut unjudged = BTreeMap::new();
        for (rule, limits) in limits_by_rule {
            if !limits.is_empty() {
                unjudged.insert(rule, limits);
            } else if findings.iter().all(|finding| finding.rule != Some(rule)) {
                passed.push(rule);
            }
        }

        Self { at, scope, findings, passed, unjudged, problems, notes }
    }

    pub fn groups(&self) -> impl Iterator<Item = Group<'_>> {
        self.findings.chunk_by(|a, b| a.severity == b.severity && a.advice == b.advice).filter_map(Group::new)
    }

    /// Counts the findings in words, such as "3 critical findings and 2 warnings".
    pub fn totals(&self) -> String {
        let mut totals = Vec::new();
        for (severity, noun) in [(Severity::Critical, "critical finding"), (Severity::Warning, "warning")] {
            let count = self.findings.iter().filter(|finding| finding.severity == severity).count();
            if count > 0 {
                totals.push(text::count(count, noun));
            }
        }

        if !totals.is_empty() {
            text::list(totals, usize::MAX)
        } else if self.problems.is_empty() {
            "no findings".to_owned()
        } else {
            "no findings in what could be read".to_owned()
        }
    }
}

fn describe_scope(reports: &[PolicyReport]) -> String {
    let project_count = reports.iter().map(|report| report.projects).sum();
    let organizations = text::list(reports.iter().map(|report| &report.organization.name), MAX_NAMED_ORGANIZATIONS);
    format!("{} in {organizations}", text::count(project_count, "project"))
}

/// Says which sources the credential may not read, and how many findings the exceptions hide.
fn notes(reports: &[PolicyReport]) -> Vec<String> {
    let mut notes = Vec::new();

    let denied_sources: BTreeSet<&String> = reports.iter().flat_map(|report| &report.gaps).collect();
    if !denied_sources.is_empty() {
        notes.push(format!("The credential may not read {}.", text::list(denied_sources, usize::MAX)));
    }

    let excepted_count = reports.iter().map(|report| report.excepted).sum();
    if excepted_count > 0 {
        notes.push(format!("Exceptions cover {}.", text::count(excepted_count, "more finding")));
    }
    notes
}

/// Orders the rules within one severity. What an outsider can use today comes first, then people, then the rest.
fn rank(rule: Rule) -> u8 {
    match rule {
        Rule::ForbidOpenNetwork => 0,
        Rule::ForbidUnrestrictedCredentials | Rule::RequiredSettings => 1,
        Rule::Roster | Rule::AllowedDomains | Rule::ForbidPersonalEmail => 2,
        Rule::MaxOwners
        | Rule::DormantAfter
        | Rule::UnusedSecretAfter
        | Rule::MaxOrgOwners
        | Rule::UnusedKeyAfter
        | Rule::ForbidStaffAccess
        | Rule::ReviewEvery
        | Rule::Terraform => 3,
    }
}
