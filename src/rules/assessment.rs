//! Holds one organization against every rule that is on.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Findings, Inspection, RuleContext};
use crate::model::{
    Coverage, Event, ListingId, ListingKind, Listings, Named, Rule, ScopeId, ScopeSnapshot, Time, text,
};

/// It goes a project at a time, so that the whole organization is never in memory.
pub struct Assessment<'a> {
    pub scene: RuleContext<'a>,
    findings: Findings,
}

impl<'a> Assessment<'a> {
    pub fn new(scene: RuleContext<'a>) -> Self {
        let obstacles = scene.policy.rules.iter().map(|(rule, check)| (rule, check.obstacle(&scene))).collect();
        Self { scene, findings: Findings { obstacles, ..Findings::default() } }
    }

    fn inspect(&mut self, scope: &ScopeSnapshot, with: impl Fn(&dyn Check, &mut Inspection)) {
        let kinds = ListingKind::at_level(scope.scope.id == self.scene.org.scope.id);
        for (rule, check) in self.scene.policy.rules.iter().filter(|(_, check)| check.obstacle(&self.scene).is_none()) {
            with(check, &mut Inspection { rule, scene: self.scene, findings: &mut self.findings });
            let needed = kinds.iter().filter(|kind| check.depends_on(**kind));
            let unread = needed.filter_map(|kind| Some(((scope.scope.id.clone(), *kind), why_unread(scope, *kind)?)));
            self.findings.unread.entry(rule).or_default().extend(unread);
        }
    }

    pub fn add_project(&mut self, project: &ScopeSnapshot) {
        self.inspect(project, |check, inspection| check.in_project(inspection, project));
    }

    pub fn finish(mut self) -> Findings {
        self.inspect(self.scene.org, |check, inspection| check.in_organization(inspection));
        self.findings
    }
}

/// The end of a sentence about the listing. Those that only add to a project's users count once they are watched.
fn why_unread(scope: &ScopeSnapshot, kind: ListingKind) -> Option<&'static str> {
    match scope.coverage.get(&kind) {
        Some(Coverage::Read) => None,
        Some(Coverage::Failed { .. }) => Some("could not be read"),
        _ if kind.overlaps_with().is_some() => None,
        Some(Coverage::Gap { .. }) => Some("may not be read by this credential"),
        _ => Some("is not among `sources`"),
    }
}

/// How much has to be loaded.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    Full,
    /// Enough for the number of findings.
    Count,
}

impl Depth {
    /// Most entries are a project's users, and to count those who break a rule the organization's own list will do.
    pub fn needs(self, kind: ListingKind, RuleContext { policy, org, states, .. }: &RuleContext) -> bool {
        let goes_by_project = policy.rules.max_owners.is_some() || !policy.exceptions.is_empty() || states.is_some();
        self == Self::Full
            || kind != ListingKind::ProjectUsers
            || goes_by_project
            || org.of(ListingKind::OrgUsers).is_empty()
    }
}

/// What the rules say of one organization. Each rule that is on is in `limits`.
pub struct PolicyReport {
    pub organization: Named,
    pub projects: usize,
    /// As the daemon would raise them.
    pub violations: Vec<Event>,
    /// By rule: a sentence for each thing that it could not judge.
    pub limits: BTreeMap<Rule, Vec<String>>,
    pub excepted: usize,
    /// The sources that the credential may not read.
    pub gaps: BTreeSet<String>,
}

impl PolicyReport {
    pub fn new(findings: Findings, org: &ScopeId, listings: &Listings, now: Time) -> Self {
        let violations: Vec<Event> =
            findings.broken.values().map(|it| it.event(it.violation(&Vec::from_iter(&it.sightings)), now)).collect();
        let limits = findings.obstacles.keys().map(|rule| (*rule, limits(&findings, *rule, listings))).collect();
        let gaps = listings.all().filter(|(.., state)| matches!(state.coverage, Coverage::Gap { .. }));
        Self {
            organization: listings.named(org),
            projects: listings.projects().len(),
            violations,
            limits,
            excepted: findings.excused.iter().filter(|key| !findings.broken.contains_key(*key)).count(),
            gaps: gaps.map(|(_, kind, _)| kind.label()).collect(),
        }
    }
}

fn limits(findings: &Findings, rule: Rule, listings: &Listings) -> Vec<String> {
    let mut unread: BTreeMap<&str, Vec<&ListingId>> = BTreeMap::new();
    findings.unread.get(&rule).into_iter().flatten().for_each(|(id, why)| unread.entry(why).or_default().push(id));
    let unread = unread.into_iter().map(|(why, ids)| {
        let (sources, scopes): (BTreeSet<String>, BTreeSet<String>) =
            ids.into_iter().map(|(scope, kind)| (kind.label(), listings.named(scope).name)).unzip();
        format!("{} of {} {why}", text::list(sources, 4), text::list(scopes, 3))
    });
    let mut subjects: BTreeMap<&str, Vec<&String>> = BTreeMap::new();
    findings
        .unjudged
        .values()
        .filter(|it| it.rule == rule)
        .for_each(|it| subjects.entry(&it.why).or_default().push(&it.name));
    let subjects = subjects.into_iter().map(|(why, names)| format!("{}: {why}", text::list(names, 3)));
    findings
        .obstacles
        .get(&rule)
        .copied()
        .flatten()
        .map(str::to_owned)
        .into_iter()
        .chain(unread)
        .chain(subjects)
        .collect()
}
