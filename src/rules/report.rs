//! The findings of one organization, ready to be shown.

use super::Policy;
use std::collections::{BTreeMap, BTreeSet};

use super::findings::Findings;
use crate::model::{Coverage, Event, Listings, Named, Rule, ScopeId, Time};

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
    pub fn new(findings: Findings, policy: &Policy, org: &ScopeId, listings: &Listings, now: Time) -> Self {
        let mut limits: BTreeMap<Rule, Vec<String>> =
            findings.obstacles.keys().map(|rule| (*rule, Vec::new())).collect();
        for limit in findings.limits(policy, listings) {
            limits.entry(limit.rule).or_default().push(limit.text);
        }
        let gaps = listings.all().filter(|(.., state)| matches!(state.coverage, Coverage::Gap { .. }));
        Self {
            organization: listings.named(org),
            projects: listings.projects().len(),
            violations: findings.events(now),
            limits,
            excepted: findings.excused.iter().filter(|key| !findings.broken.contains_key(*key)).count(),
            gaps: gaps.map(|(_, kind, _)| kind.label()).collect(),
        }
    }
}
