//! What a poll has done so far, for its progress bar and its closing line.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::judge::ScopeResult;
use crate::model::{Alert, ListingKind, Read, ReadOutcome, text};
use crate::vitals::lock;

const MAX_HEADLINES: usize = 20;

#[derive(Debug, Default)]
pub struct Stats {
    pub projects: AtomicUsize,
    pub scopes_done: AtomicUsize,
    pub read: AtomicUsize,
    pub failed: AtomicUsize,
    pub events: AtomicUsize,
    /// Requests and commits that have ended. While it rises, the poll does not hang.
    pub steps: Arc<AtomicU64>,
    /// The summaries of the first few events.
    headlines: Mutex<Vec<String>>,
    /// For each reason, what it hit in each place.
    failures: Mutex<BTreeMap<String, BTreeMap<String, Vec<ListingKind>>>>,
}

impl Stats {
    pub(super) fn fail(&self, place: &str, kind: ListingKind, reason: &str) {
        self.failed.fetch_add(1, Relaxed);
        lock(&self.failures).entry(reason.to_owned()).or_default().entry(place.to_owned()).or_default().push(kind);
    }

    pub(super) fn count(&self, result: &ScopeResult) {
        let was_read = |it: &&Read| {
            it.kind.source().is_some() && !matches!(it.outcome, ReadOutcome::Ended(_)) && it.failure().is_none()
        };
        self.read.fetch_add(result.reads.values().filter(was_read).count(), Relaxed);
    }

    pub(super) fn raised(&self, events: &[Alert]) {
        self.events.fetch_add(events.len(), Relaxed);
        let mut headlines = lock(&self.headlines);
        let room = MAX_HEADLINES.saturating_sub(headlines.len());
        headlines.extend(
            events
                .iter()
                .take(room)
                .map(|Alert { event, .. }| format!("{} ({}): {}", event.kind(), event.severity, event.summary)),
        );
    }

    pub fn headlines(&self) -> Vec<String> {
        lock(&self.headlines).clone()
    }

    pub fn is_complete(&self) -> bool {
        self.failed.load(Relaxed) == 0
    }

    /// One line for each reason, however many listings it hit.
    pub fn problems(&self) -> Vec<String> {
        let line = |(reason, places): (&String, &BTreeMap<String, Vec<ListingKind>>)| {
            let kinds: std::collections::BTreeSet<String> =
                places.values().flatten().map(|kind| kind.label()).collect();
            text::one_line(&format!(
                "cannot read {} of {}: {reason}",
                text::list(kinds, 3),
                text::list(places.keys(), 5)
            ))
        };
        lock(&self.failures).iter().map(line).collect()
    }

    pub fn summary(&self) -> String {
        let [projects, read, failed, events] =
            [&self.projects, &self.read, &self.failed, &self.events].map(|n| n.load(Relaxed));
        let failed = if failed == 0 { String::new() } else { format!(", {failed} failed") };
        format!(
            "{}, {} read{failed}, {}",
            text::count(projects, "project"),
            text::count(read, "listing"),
            text::count(events, "event")
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Cause, Coverage, Failure, Span};

    #[test]
    fn the_closing_line_counts_the_listings_of_sources_that_were_read() {
        let (stats, mut result) = (Stats::default(), ScopeResult::default());
        for (kind, outcome) in [
            (ListingKind::Project, ReadOutcome::listed(Vec::new())),
            (ListingKind::ProjectUsers, ReadOutcome::listed(Vec::new())),
            (ListingKind::ProjectTeams, ReadOutcome::Ended(Coverage::Unwatched)),
            (ListingKind::DatabaseUsers, ReadOutcome::Failed(Failure::new(Cause::Unavailable, String::new()))),
        ] {
            result.add(Read::new(kind, Vec::new(), Span::default(), outcome));
        }
        stats.count(&result);
        assert_eq!((stats.summary().as_str(), stats.is_complete()), ("0 projects, 1 listing read, 0 events", true));

        for project in ["prod", "dev"] {
            stats.fail(project, ListingKind::DatabaseUsers, "no answer");
        }
        assert_eq!(stats.summary(), "0 projects, 1 listing read, 2 failed, 0 events");
        assert_eq!(stats.problems(), ["cannot read database_users of dev and prod: no answer"]);
    }
}
