//! Everyone has signed in lately. Someone for whom Atlas gives no last sign-in is not judged.

use super::Obstruction;
use chrono::TimeDelta;

use super::people::{self, PersonRule};
use super::{Advice, Check, Definition, Inspection, Key, RuleContext};
use crate::model::{Entry, ListingKind, ScopeSnapshot, Status, Subject, access, text};

#[derive(Clone, Debug, PartialEq)]
pub struct DormantAfter(pub TimeDelta);

impl Definition for DormantAfter {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.span()?.map(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self(TimeDelta::days(90)))
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "People who no longer sign in",
            why: "Nobody notices when an unused account is taken over, and its holder may have left.",
            fix: "Remove them from the organization. They can be invited again.",
            controls: [&["CC6.2"], &["A.5.18"], &["8.2.6"]],
        }
    }
}

impl PersonRule for DormantAfter {
    fn objection(&self, context: &RuleContext, person: &Entry) -> Option<String> {
        if person.status == Status::Pending {
            return None;
        }
        let last = context.last_used.get(&person.id)?;
        (context.now - *last > self.0).then(|| format!("has not signed in since {}", last.format("%F")))
    }
}

impl Check for DormantAfter {
    fn limit(&self) -> String {
        text::span(self.0)
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        people::depends_on(kind)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        people::in_project(self, inspection, project);
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        people::in_organization(self, inspection);
        let context = inspection.context;
        for person in context.org.entries_of(ListingKind::OrgUsers) {
            let should_have_signed_in = person.status == Status::Active && !access::is_system_user(&person.name);
            if should_have_signed_in && !context.last_used.contains_key(&person.id) {
                inspection.cannot_judge(
                    &person.name.to_lowercase(),
                    person.name.clone(),
                    "Atlas gives no last sign-in",
                    Obstruction::NoData,
                );
            }
        }
    }
}
