//! The last signed review, or else the history, is no older than this.

use chrono::TimeDelta;

use super::{Advice, Case, Check, Definition, Description, Inspection, Key, RuleContext};
use crate::model::{ListingKind, Subject, text};

#[derive(Clone, Debug, PartialEq)]
pub struct ReviewEvery(pub TimeDelta);

impl Definition for ReviewEvery {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.span()?.map(Self))
    }

    fn recommended() -> Option<Self> {
        None
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "An access review is overdue",
            why: "Access that nobody looks at piles up, and an auditor will ask for the sign-off.",
            fix: "Write a report, have it filled in, and sign it with `atlas-audit review --sign`.",
            controls: [&["CC6.2", "CC6.3"], &["A.5.18"], &["7.2.4"]],
        }
    }
}

impl Check for ReviewEvery {
    fn limit(&self) -> String {
        text::span(self.0)
    }

    fn depends_on(&self, _: ListingKind) -> bool {
        false
    }

    fn obstacle(&self, context: &RuleContext) -> Option<&'static str> {
        context.reviews.is_none().then_some("a scan does not look into the history")
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        let context = inspection.context;
        let org = &context.org.scope;
        let watched_since = context.listings.get(&org.id, ListingKind::Organization).and_then(|state| state.first_read);
        let (since, what) = match context.reviews.and_then(|reviews| reviews.last_signed) {
            Some(signed) => (Some(signed), "the last was signed on"),
            None => (watched_since, "none has been signed since the audit began on"),
        };
        let Some(since) = since.filter(|since| context.now - *since > self.0) else { return };
        let describe = || {
            let summary = format!("Access to {} is due for a review: {what} {}", org.name, since.format("%F"));
            Description::in_organization(summary, Subject::Organization, context.listings.projects())
        };
        inspection.report(&org.id.0, Case::default(), Vec::new(), describe);
    }
}
