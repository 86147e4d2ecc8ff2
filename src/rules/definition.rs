//! What every rule provides: how it is configured, how it checks, and what to tell people about a violation.

use super::Policy;
use crate::model::{ListingKind, ScopeSnapshot, Source, Subject};
use std::collections::BTreeMap;

use chrono::TimeDelta;

use super::context::RuleContext;
use super::inspection::Inspection;

/// A rule's key in the config. Each method that parses it returns None if the key is not set, or is `false`.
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
    /// Whether the rule is switched on by a table of its own name, and not by a key in `[policy]`.
    const HAS_OWN_TABLE: bool = false;

    /// Returns None if the config does not switch the rule on.
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error>;

    /// Returns None if the rule is not in the preset.
    fn recommended() -> Option<Self>;

    fn advice(subject: &Subject) -> Advice;
}

pub trait Check {
    /// What the rule is set to, in words. It is empty for a rule that is only on or off.
    fn limit(&self) -> String {
        String::new()
    }

    /// Everything in the config that decides whether this subject breaks the rule, apart from exceptions. If it differs
    /// when a violation ends, the end is put down to the edit. It is stored, so its form should stay the same.
    fn settings(&self, _policy: &Policy, _subject: &Subject) -> String {
        self.limit()
    }

    /// Whether a violation can show in a listing of this kind.
    fn depends_on(&self, kind: ListingKind) -> bool;

    /// The source without which the rule finds nothing at all. None for a rule that several sources each contribute to.
    fn main_source(&self) -> Option<Source> {
        None
    }

    /// Why the rule cannot be judged at all, if something other than a listing is missing. None of its violations
    /// then starts or ends.
    fn obstacle(&self, _context: &RuleContext) -> Option<&'static str> {
        None
    }

    fn in_project(&self, _inspection: &mut Inspection, _project: &ScopeSnapshot) {}

    /// It is called once, after `in_project` has been called for every project.
    fn in_organization(&self, _inspection: &mut Inspection) {}
}

/// What to tell people about a violation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Advice {
    /// What is wrong, as a heading.
    pub title: &'static str,
    pub why: &'static str,
    pub fix: &'static str,
    /// The numbers of the related controls, for each of `FRAMEWORKS`.
    pub controls: [&'static [&'static str]; 3],
}

/// The control numbers are those of the 2017 criteria, of Annex A of the 2022 edition, and of version 4.0.1.
const FRAMEWORKS: [&str; 3] = ["SOC 2", "ISO 27001", "PCI DSS"];

impl Advice {
    /// The controls with their frameworks, such as "SOC 2 CC6.1".
    pub fn controls(&self) -> Vec<String> {
        let mut controls = Vec::new();
        for (framework, numbers) in FRAMEWORKS.into_iter().zip(self.controls) {
            controls.extend(numbers.iter().map(|number| format!("{framework} {number}")));
        }
        controls
    }
}
