//! How a rule records what it finds, and how exceptions apply to that.

use std::collections::BTreeMap;

use super::context::RuleContext;
use super::findings::{Description, Finding, Findings, Obstruction, Occurrence, Unjudged};
use crate::model::{ConditionKey, Entry, ListingId, Named, Rule, Severity};

/// What an exception is compared with.
#[derive(Clone, Copy, Default)]
pub struct Case<'a> {
    pub holder: Option<&'a Entry>,
    /// A setting's name, or an entry of an IP access list.
    pub item: Option<&'a str>,
    pub project: Option<&'a Named>,
}

impl<'a> Case<'a> {
    /// A principal in a project, or in the organization itself.
    pub fn of(holder: &'a Entry, project: Option<&'a Named>) -> Self {
        Self { holder: Some(holder), item: None, project }
    }

    pub fn in_project(project: &'a Named) -> Self {
        Self { project: Some(project), ..Self::default() }
    }
}

/// A place in which a key, a service account, a database user or a team has roles.
pub struct Place {
    /// None for the organization itself.
    pub project: Option<Named>,
    pub listing: ListingId,
    pub entry: Entry,
}

/// The places of each credential or team, by its id.
pub type Places = BTreeMap<String, Vec<Place>>;

/// One rule at work on one organization. The subjects that its methods take are the ends of condition keys.
pub struct Inspection<'a> {
    pub rule: Rule,
    pub context: RuleContext<'a>,
    pub findings: &'a mut Findings,
    /// Here a rule collects what it can judge only once it has seen all projects.
    pub places: &'a mut Places,
}

impl Inspection<'_> {
    pub fn key(&self, subject: &str) -> ConditionKey {
        ConditionKey::Violation { org: self.context.org.scope.id.clone(), rule: self.rule, subject: subject.to_owned() }
    }

    pub fn add_place(&mut self, place: Place) {
        self.places.entry(place.entry.id.clone()).or_default().push(place);
    }

    pub fn is_excused(&self, case: Case) -> bool {
        let RuleContext { policy, listings, muting, now, .. } = self.context;
        let excuses = |project: Option<&Named>| policy.excuses(self.rule, case.holder, case.item, project, now);
        match case.project {
            Some(project) => listings.names_for_muting(project, muting).iter().all(|name| excuses(Some(name))),
            None => excuses(None),
        }
    }

    pub fn excuse(&mut self, subject: &str) {
        self.findings.excused.insert(self.key(subject));
    }

    /// Records that `subject` cannot be judged. This also covers subjects nested under it, such as `subject:cluster`.
    pub fn cannot_judge(&mut self, subject: &str, name: String, why: &str, obstruction: Obstruction) {
        let unjudged = Unjudged { rule: self.rule, name, why: why.to_owned(), obstruction };
        self.findings.unjudged.insert(self.key(subject), unjudged);
    }

    /// Records that a subject breaks the rule in one place, and returns its finding. Returns None if an exception
    /// covers the case. `describe` is called only for a subject's first occurrence.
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
        let key = self.key(subject);
        let finding = self.findings.broken.entry(key).or_insert_with_key(|key| Finding {
            rule: self.rule,
            condition: key.to_string(),
            organization: self.context.org.scope.clone(),
            severity: Severity::Warning,
            description: describe(),
            occurrences: Vec::new(),
        });
        finding.occurrences.push(Occurrence { project: case.project.cloned(), basis });
        Some(finding)
    }
}
