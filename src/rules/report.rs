//! The findings of one organization, ready to be shown.

use std::collections::{BTreeMap, BTreeSet};

use super::findings::Findings;
use crate::model::{Coverage, Event, ListingId, Listings, Named, Rule, ScopeId, Time, text};

pub struct PolicyReport {
    pub organization: Named,
    pub projects: usize,
    /// The events that the daemon would raise.
    pub violations: Vec<Event>,
    /// For each rule that is on, a sentence about each thing that it could not judge.
    pub limits: BTreeMap<Rule, Vec<String>>,
    /// How many subjects would break a rule but for an exception.
    pub excepted: usize,
    /// The sources that the credential may not read.
    pub gaps: BTreeSet<String>,
}

impl PolicyReport {
    pub fn new(findings: Findings, org: &ScopeId, listings: &Listings, now: Time) -> Self {
        let mut violations = Vec::new();
        for finding in findings.broken.values() {
            let violation = finding.violation(&Vec::from_iter(&finding.occurrences));
            violations.push(finding.event(violation, now));
        }
        let gaps = listings.all().filter(|(.., state)| matches!(state.coverage, Coverage::Gap { .. }));
        Self {
            organization: listings.named(org),
            projects: listings.projects().len(),
            violations,
            limits: findings.obstacles.keys().map(|rule| (*rule, limits(&findings, *rule, listings))).collect(),
            excepted: findings.excused.iter().filter(|key| !findings.broken.contains_key(*key)).count(),
            gaps: gaps.map(|(_, kind, _)| kind.label()).collect(),
        }
    }
}

fn limits(findings: &Findings, rule: Rule, listings: &Listings) -> Vec<String> {
    let mut sentences = Vec::new();
    if let Some(Some(obstacle)) = findings.obstacles.get(&rule) {
        sentences.push((*obstacle).to_owned());
    }

    let mut unread_by_reason: BTreeMap<&str, Vec<&ListingId>> = BTreeMap::new();
    for (listing, why) in findings.unread.get(&rule).into_iter().flatten() {
        unread_by_reason.entry(why).or_default().push(listing);
    }
    for (why, unread) in unread_by_reason {
        let sources: BTreeSet<String> = unread.iter().map(|(_, kind)| kind.label()).collect();
        let scopes: BTreeSet<String> = unread.iter().map(|(scope, _)| listings.named(scope).name).collect();
        sentences.push(format!("{} of {} {why}", text::list(sources, 4), text::list(scopes, 3)));
    }

    let mut subjects_by_reason: BTreeMap<&str, Vec<&String>> = BTreeMap::new();
    for unjudged in findings.unjudged.values().filter(|unjudged| unjudged.rule == rule) {
        subjects_by_reason.entry(&unjudged.why).or_default().push(&unjudged.name);
    }
    for (why, names) in subjects_by_reason {
        sentences.push(format!("{}: {why}", text::list(names, 3)));
    }
    sentences
}
