//! What the rules could not judge, and why.

use std::collections::{BTreeMap, BTreeSet};

use super::Policy;
use super::findings::{Findings, NotRead, Obstruction};
use crate::model::{ListingId, Listings, Rule, text};

/// Something that one rule could not judge.
pub struct Limit {
    pub rule: Rule,
    pub text: String,
    pub effect: LimitEffect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LimitEffect {
    /// The rule was judged as far as it reaches with these sources and this credential.
    Narrower,
    /// A violation that the rule is meant to find may be hidden.
    Doubt,
    /// The same, and it lasts until the operator acts, while no other alarm says so.
    Lasting,
}

impl Findings {
    /// The limits of all rules, in the order of the rules.
    pub fn limits(&self, policy: &Policy, listings: &Listings) -> Vec<Limit> {
        let mut limits = Vec::new();
        for (rule, obstacle) in &self.obstacles {
            if let Some(obstacle) = obstacle {
                limits.push(Limit { rule: *rule, text: (*obstacle).to_owned(), effect: LimitEffect::Doubt });
            }
            limits.extend(self.unread_listings(*rule, policy, listings));
            limits.extend(self.unjudged_subjects(*rule));
        }
        limits
    }

    fn unread_listings(&self, rule: Rule, policy: &Policy, listings: &Listings) -> Vec<Limit> {
        let mut by_reason: BTreeMap<NotRead, Vec<&ListingId>> = BTreeMap::new();
        for (listing, reason) in self.unread.get(&rule).into_iter().flatten() {
            by_reason.entry(*reason).or_default().push(listing);
        }

        let main_source = policy.rules.get(rule).and_then(|check| check.main_source());
        let is_read_somewhere = listings.all().any(|(_, kind, state)| {
            kind.source() == main_source && !kind.is_fallback() && state.coverage.is_read_or_failing()
        });
        let mut limits = Vec::new();
        for (reason, unread) in by_reason {
            let lacks_main_source =
                main_source.is_some() && unread.iter().any(|(_, kind)| kind.source() == main_source);
            let effect = match reason {
                NotRead::Failed => LimitEffect::Doubt,
                _ if lacks_main_source && !is_read_somewhere => LimitEffect::Lasting,
                _ if lacks_main_source => LimitEffect::Doubt,
                NotRead::Denied | NotRead::SwitchedOff => LimitEffect::Narrower,
            };
            let sources: BTreeSet<String> = unread.iter().map(|(_, kind)| kind.label()).collect();
            let scopes: BTreeSet<String> = unread.iter().map(|(scope, _)| listings.named(scope).name).collect();
            let text = format!("{} of {} {}", text::list(sources, 4), text::list(scopes, 3), reason.describe());
            limits.push(Limit { rule, text, effect });
        }
        limits
    }

    fn unjudged_subjects(&self, rule: Rule) -> Vec<Limit> {
        let mut by_reason: BTreeMap<(&str, Obstruction), Vec<&String>> = BTreeMap::new();
        for unjudged in self.unjudged.values().filter(|unjudged| unjudged.rule == rule) {
            by_reason.entry((&unjudged.why, unjudged.obstruction)).or_default().push(&unjudged.name);
        }

        let mut limits = Vec::new();
        for ((why, obstruction), names) in by_reason {
            let effect = match obstruction {
                Obstruction::NoData => LimitEffect::Narrower,
                Obstruction::NotYet => LimitEffect::Doubt,
                Obstruction::Config => LimitEffect::Lasting,
            };
            limits.push(Limit { rule, text: format!("{}: {why}", text::list(names, 3)), effect });
        }
        limits
    }
}
