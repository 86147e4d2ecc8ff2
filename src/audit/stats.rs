//! Counts what a poll has done so far, for its progress bar and its summary line.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::judge::ScopeResult;
use crate::model::{Alert, ListingKind, PollRecord, ReadOutcome, Time, text};
use crate::vitals::lock;

const MAX_HEADLINES: usize = 20;

/// The listings that failed for one reason, by the name of their project, organization or credential.
type FailedListings = BTreeMap<String, Vec<ListingKind>>;

#[derive(Debug, Default)]
pub struct Stats {
    /// The number of watched projects.
    pub projects: AtomicUsize,
    /// The number of projects and organizations whose listings have arrived.
    pub scopes_done: AtomicUsize,
    /// The number of listings that were read.
    pub read: AtomicUsize,
    /// The number of listings that could not be read.
    pub failed: AtomicUsize,
    pub events: AtomicUsize,
    /// The number of requests and commits that have ended. As long as it rises, the poll is not hanging.
    pub steps: Arc<AtomicU64>,
    /// The summaries of the first few events.
    headlines: Mutex<Vec<String>>,
    /// The key is the reason for the failure.
    failures: Mutex<BTreeMap<String, FailedListings>>,
}

impl Stats {
    pub(super) fn count_projects(&self, count: usize) {
        self.projects.fetch_add(count, Relaxed);
    }

    pub(super) fn count_finished_scope(&self) {
        self.scopes_done.fetch_add(1, Relaxed);
    }

    pub(super) fn count_failure(&self, scope_name: &str, kind: ListingKind, reason: &str) {
        self.failed.fetch_add(1, Relaxed);

        let mut failures = lock(&self.failures);
        let listings = failures.entry(reason.to_owned()).or_default();
        listings.entry(scope_name.to_owned()).or_default().push(kind);
    }

    /// Counts the listings of sources that were read successfully.
    pub(super) fn count_reads(&self, result: &ScopeResult) {
        for read in result.reads.values() {
            let has_ended = matches!(read.outcome, ReadOutcome::Ended(_));
            if read.kind.source().is_some() && !has_ended && read.failure().is_none() {
                self.read.fetch_add(1, Relaxed);
            }
        }
    }

    /// Counts a commit and its events.
    pub(super) fn count_commit(&self, alerts: &[Alert]) {
        self.steps.fetch_add(1, Relaxed);
        self.events.fetch_add(alerts.len(), Relaxed);

        let mut headlines = lock(&self.headlines);
        let room = MAX_HEADLINES.saturating_sub(headlines.len());
        for Alert { event, .. } in alerts.iter().take(room) {
            headlines.push(format!("{} ({}): {}", event.kind(), event.severity, event.summary));
        }
    }

    /// Returns the row that the history keeps about a finished poll.
    pub(super) fn poll_record(&self, started: Time, fresh_until: Time) -> PollRecord {
        let read = i64::try_from(self.read.load(Relaxed)).unwrap_or(i64::MAX);
        let failed = i64::try_from(self.failed.load(Relaxed)).unwrap_or(i64::MAX);
        PollRecord { started, read, failed, fresh_until }
    }

    pub fn headlines(&self) -> Vec<String> {
        lock(&self.headlines).clone()
    }

    /// Whether no listing has failed.
    pub fn is_complete(&self) -> bool {
        self.failed.load(Relaxed) == 0
    }

    /// Returns one line for each reason for a failure, however many listings it affected.
    pub fn problems(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (reason, listings) in lock(&self.failures).iter() {
            let labels: BTreeSet<String> = listings.values().flatten().map(|kind| kind.label()).collect();
            let kinds = text::list(labels, 3);
            let scopes = text::list(listings.keys(), 5);
            lines.push(text::one_line(&format!("cannot read {kinds} of {scopes}: {reason}")));
        }
        lines
    }

    pub fn summary(&self) -> String {
        let projects = text::count(self.projects.load(Relaxed), "project");
        let listings = text::count(self.read.load(Relaxed), "listing");
        let events = text::count(self.events.load(Relaxed), "event");
        match self.failed.load(Relaxed) {
            0 => format!("{projects}, {listings} read, {events}"),
            failed => format!("{projects}, {listings} read, {failed} failed, {events}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Cause, Coverage, Failure, Read, Span};

    #[test]
    fn the_summary_counts_the_listings_of_sources_that_were_read() {
        let stats = Stats::default();
        let mut result = ScopeResult::default();
        for (kind, outcome) in [
            (ListingKind::Project, ReadOutcome::listed(Vec::new())),
            (ListingKind::ProjectUsers, ReadOutcome::listed(Vec::new())),
            (ListingKind::ProjectTeams, ReadOutcome::Ended(Coverage::Unwatched)),
            (ListingKind::DatabaseUsers, ReadOutcome::Failed(Failure::new(Cause::Unavailable, String::new()))),
        ] {
            result.add(Read::new(kind, Vec::new(), Span::default(), outcome));
        }
        stats.count_reads(&result);
        assert_eq!(stats.summary(), "0 projects, 1 listing read, 0 events");
        assert!(stats.is_complete());

        for project in ["prod", "dev"] {
            stats.count_failure(project, ListingKind::DatabaseUsers, "no answer");
        }
        assert_eq!(stats.summary(), "0 projects, 1 listing read, 2 failed, 0 events");
        assert_eq!(stats.problems(), ["cannot read database_users of dev and prod: no answer"]);
    }
}
