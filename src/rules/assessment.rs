//! Checks one organization against every rule that is on.

use std::collections::BTreeMap;

use super::context::RuleContext;
use super::definition::Check;
use super::findings::{Findings, NotRead};
use super::inspection::{Inspection, Places};
use crate::model::{Coverage, ListingKind, Rule, ScopeSnapshot};

/// It takes one project at a time, so that the whole organization is never in memory.
pub struct Assessment<'a> {
    pub context: RuleContext<'a>,
    findings: Findings,
    places: BTreeMap<Rule, Places>,
}

impl<'a> Assessment<'a> {
    pub fn new(context: RuleContext<'a>) -> Self {
        let obstacles = context.policy.rules.iter().map(|(rule, check)| (rule, check.obstacle(&context))).collect();
        Self { context, findings: Findings { obstacles, ..Findings::default() }, places: BTreeMap::new() }
    }

    pub fn add_project(&mut self, project: &ScopeSnapshot) {
        self.inspect(project, |check, inspection| check.in_project(inspection, project));
    }

    pub fn finish(mut self) -> Findings {
        self.inspect(self.context.org, |check, inspection| check.in_organization(inspection));
        self.findings
    }

    /// Runs each rule on a scope, and records the listings there that the rule needs and that were not read.
    fn inspect(&mut self, scope: &ScopeSnapshot, run: impl Fn(&dyn Check, &mut Inspection)) {
        let context = self.context;
        let kinds = ListingKind::at_level(scope.scope.id == context.org.scope.id);
        for (rule, check) in context.policy.rules.iter() {
            if check.obstacle(&context).is_some() {
                continue;
            }
            let places = self.places.entry(rule).or_default();
            run(check, &mut Inspection { rule, context, findings: &mut self.findings, places });

            for kind in kinds.iter().copied().filter(|kind| check.depends_on(*kind)) {
                if let Some(why) = why_unread(scope, kind) {
                    self.findings.unread.entry(rule).or_default().push(((scope.scope.id.clone(), kind), why));
                }
            }
        }
    }
}

fn why_unread(scope: &ScopeSnapshot, kind: ListingKind) -> Option<NotRead> {
    match scope.coverage.get(&kind) {
        Some(Coverage::Read) => None,
        Some(Coverage::Failed { .. }) => Some(NotRead::Failed),
        // Few credentials read the listings that only add to a project's users, so those count only once they are read.
        _ if kind.overlaps_with().is_some() => None,
        Some(Coverage::Gap { .. }) => Some(NotRead::Denied),
        Some(Coverage::Unwatched | Coverage::Gone) | None => Some(NotRead::SwitchedOff),
    }
}

/// How much of each project an assessment loads.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    Full,
    /// Only enough to get the number of findings right.
    Count,
}

impl Depth {
    /// Most entries are the projects' users. To count the people who break a rule, the organization's list will do.
    pub fn needs(self, kind: ListingKind, context: &RuleContext) -> bool {
        if self == Self::Full || kind != ListingKind::ProjectUsers {
            return true;
        }
        let policy = context.policy;
        let depends_on_project =
            policy.rules.max_owners.is_some() || !policy.exceptions.is_empty() || context.states.is_some();
        depends_on_project || context.org.of(ListingKind::OrgUsers).is_empty()
    }
}
