//! Collects the reads that are judged together.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::model::{
    AccessList, Entry, Failure, Feed, Listing, ListingKind, Listings, Memberships, PrincipalKind, Read, ReadOutcome,
    ScopeId, Span, Status,
};
use crate::plan::{ListingRequest, Target};

/// Everything that was read of one scope.
#[derive(Clone, Default)]
pub struct ScopeResult {
    pub target: Target,
    pub reads: BTreeMap<ListingKind, Read>,
    /// What an organization's listings show of its projects' members. Only the fast lane uses this.
    pub memberships: Vec<Memberships>,
}

impl ScopeResult {
    pub fn new(target: Target) -> Self {
        Self { target, ..Self::default() }
    }

    /// Adds a read. It replaces an existing read of the same listing, unless it failed or began earlier.
    pub fn add(&mut self, mut read: Read) {
        if let Some(existing) = self.reads.get_mut(&read.kind) {
            if read.failure().is_some() || existing.span.from > read.span.from {
                return;
            }
            if existing.digest().is_some() && existing.digest() == read.digest() {
                // The existing read keeps its `seen`, because it was the first to show these entries.
                existing.span = read.span;
                return;
            }
            if let ReadOutcome::AccessLists { lists: earlier_lists, .. } = &existing.outcome
                && let ReadOutcome::AccessLists { lists, all } = &mut read.outcome
            {
                carry_over_access_lists(earlier_lists, lists, all);
            }
        }
        self.reads.insert(read.kind, read);
    }

    /// Adds a successful read, and keeps only what the judge needs. For an unchanged listing that is next to nothing.
    ///
    /// `unfiltered` is the same listing as an earlier version would have read it.
    pub fn add_listing(
        &mut self,
        request: ListingRequest,
        span: Span,
        listing: Listing,
        unfiltered: Option<Listing>,
        listings: &Listings,
    ) {
        let Listing { mut entries, digest, assignments, projects, is_filtered, .. } = listing;
        let newly_visible = match unfiltered {
            Some(unfiltered) => &ids_of(&entries) - &ids_of(&unfiltered.entries),
            None => BTreeSet::new(),
        };

        let state = listings.get(&self.target.scope.id, request.kind);
        let is_unchanged = state
            .is_some_and(|state| state.is_known() && state.digest == Some(digest) && state.pending_notice().is_none());
        if is_unchanged {
            entries.retain(can_expire);
            entries.shrink_to_fit();
        }

        let mut assigned = BTreeSet::new();
        if let Some(project_listing) = request.kind.project_listing() {
            let watched_projects: BTreeSet<&[u8; 12]> = assignments
                .keys()
                .filter(|project| listings.is_read_or_failing(&ScopeId(hex::encode(project)), project_listing))
                .collect();
            for (member, member_projects) in projects {
                if member_projects.iter().any(|project| watched_projects.contains(project)) {
                    assigned.insert(member);
                }
            }
            self.memberships.push(Memberships { kind: request.kind, fingerprints: assignments });
        }

        let outcome =
            ReadOutcome::Listed { digest, entries, is_whole: !is_unchanged, is_filtered, assigned, newly_visible };
        self.add(Read::new(request.kind, request.readers, span, outcome));
    }

    /// Adds a failed read. The listings that overlap with the failed one fail with it, because without it they would
    /// mistake a direct member of the project for a change.
    pub fn add_failure(&mut self, request: ListingRequest, span: Span, failure: Failure) {
        for read in self.reads.values_mut() {
            if read.kind.overlaps_with() == Some(request.kind) && read.digest().is_some() {
                read.outcome = ReadOutcome::Failed(failure.clone());
            }
        }
        self.add(Read::new(request.kind, request.readers, span, ReadOutcome::Failed(failure)));
    }

    /// Whether these reads may raise an event other than a baseline.
    pub fn has_changes(&self, listings: &Listings) -> bool {
        let is_new_project = self.target.created.is_some();
        is_new_project || self.reads.values().any(|read| self.shows_a_change(read, listings))
    }

    fn shows_a_change(&self, read: &Read, listings: &Listings) -> bool {
        let Some(state) = listings.get(&self.target.scope.id, read.kind).filter(|state| state.is_known()) else {
            return false;
        };
        match &read.outcome {
            ReadOutcome::Listed { digest, .. } => state.digest != Some(*digest),
            ReadOutcome::Feed(feed) => !feed.entries.is_empty(),
            ReadOutcome::Ended(_) => true,
            ReadOutcome::AccessLists { .. } | ReadOutcome::Failed(_) => false,
        }
    }

    /// The number of entries in the reads that were kept whole.
    pub fn rows(&self) -> usize {
        self.reads.values().filter_map(Read::whole).map(|entries| entries.len()).sum()
    }
}

/// A read covers only the access lists that were due. This adds those of an earlier read whose credentials still exist.
fn carry_over_access_lists(
    earlier_lists: &BTreeMap<String, AccessList>,
    lists: &mut BTreeMap<String, AccessList>,
    credentials: &BTreeSet<String>,
) {
    for (name, list) in earlier_lists {
        if credentials.contains(name) && !lists.contains_key(name) {
            lists.insert(name.clone(), list.clone());
        }
    }
}

fn ids_of(entries: &[Entry]) -> BTreeSet<String> {
    entries.iter().map(|entry| entry.id.clone()).collect()
}

/// Invitations and secrets expire, so an entry that has one can raise a warning without having changed.
fn can_expire(entry: &Entry) -> bool {
    entry.status == Status::Pending || !entry.secrets().is_empty()
}

/// The reads that are judged and committed together.
#[derive(Default)]
pub struct Batch {
    pub results: BTreeMap<ScopeId, ScopeResult>,
    /// Reads of a feed's latest entries, which do not move its cursor.
    pub recent_entries: Vec<(ScopeId, Read)>,
}

impl Batch {
    /// Merges the reads of a scope into those that the batch already has of it.
    pub fn add(&mut self, result: ScopeResult) {
        let scope = result.target.scope.id.clone();
        let merged = self.results.entry(scope).or_insert_with(|| ScopeResult::new(result.target.clone()));
        merged.target.created = merged.target.created.or(result.target.created);
        for read in result.reads.into_values() {
            merged.add(read);
        }
    }

    pub fn reads(&self) -> impl Iterator<Item = (&ScopeId, &Read)> {
        self.results.iter().flat_map(|(scope, result)| result.reads.values().map(move |read| (scope, read)))
    }

    /// Every read of a feed, including those in `recent_entries`.
    pub fn feeds(&self) -> impl Iterator<Item = (&ScopeId, Span, &Feed)> {
        let recent = self.recent_entries.iter().map(|(scope, read)| (scope, read));
        self.reads().chain(recent).filter_map(|(scope, read)| Some((scope, read.span, read.feed()?)))
    }
}

/// The numbers in the summary of `audit.baseline`. They cover the listings that a poll reads for the first time, over
/// all its batches.
#[derive(Default)]
pub struct BaselineCount {
    /// The key is the email address in lower case.
    people: HashMap<String, Entry>,
    /// How many findings `scan` would show. It stays zero if the summary is not to mention them.
    pub findings: usize,
}

impl BaselineCount {
    pub fn add(&mut self, result: &ScopeResult, listings: &Listings) {
        for read in result.reads.values() {
            let lists_people = read.kind.principal() == Some(PrincipalKind::User);
            if !lists_people || listings.is_known(&result.target.scope.id, read.kind) {
                continue;
            }
            for entry in read.whole().unwrap_or_default() {
                if entry.status.is_live() && !self.people.contains_key(&entry.name) {
                    self.people.insert(entry.name.to_lowercase(), entry.clone());
                }
            }
        }
    }

    /// Returns each person once, however many projects they are in.
    pub fn people(&self) -> impl Iterator<Item = &Entry> {
        self.people.values()
    }

    /// Returns the number of members, and the number of people with an open invitation.
    pub fn members_and_invited(&self) -> (usize, usize) {
        let invited = self.people().filter(|person| person.status == Status::Pending).count();
        (self.people.len() - invited, invited)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{AccessList, Cause, Tick};

    /// Adds two reads of one listing, and returns the read that is kept. Each is given with the tick at which it began.
    fn merge(reads: [(u64, ReadOutcome); 2]) -> Read {
        let mut result = ScopeResult::default();
        for (from, outcome) in reads {
            let span = Span { from: Tick(from), to: Tick(from + 1), ..Span::default() };
            result.add(Read::new(ListingKind::ProjectUsers, Vec::new(), span, outcome));
        }
        result.reads.into_values().next().unwrap()
    }

    #[test]
    fn a_second_read_counts_unless_it_failed_or_is_older_and_what_both_show_was_seen_by_the_first() {
        let listed = |name| ReadOutcome::listed(vec![Entry::new("1", name)]);
        for (second, name, from, seen) in [
            ((7, listed("new")), "new", 7, 8),
            ((7, listed("old")), "old", 7, 6),
            ((3, listed("new")), "old", 5, 6),
            ((7, ReadOutcome::Failed(Failure::new(Cause::Unavailable, String::new()))), "old", 5, 6),
        ] {
            let read = merge([(5, listed("old")), second]);
            assert_eq!(read.whole().unwrap()[0].name, name);
            assert_eq!(read.span.from, Tick(from));
            assert_eq!(read.seen, Tick(seen));
        }
    }

    #[test]
    fn two_reads_of_access_lists_add_up_for_the_credentials_that_are_left() {
        let first = access_lists(1, &["a", "b", "gone"], &["a", "b", "gone"]);
        let second = access_lists(2, &["b"], &["a", "b"]);

        let merged = merge([(1, first), (2, second)]);
        let ReadOutcome::AccessLists { lists, .. } = merged.outcome else { panic!("not a read of access lists") };
        let ticks: Vec<(&str, u64)> = lists.iter().map(|(name, list)| (name.as_str(), list.began.0)).collect();
        assert_eq!(ticks, [("a", 1), ("b", 2)]);
    }

    fn access_lists(tick: u64, read: &[&str], existing: &[&str]) -> ReadOutcome {
        let list = AccessList { entry: Entry::default(), last_used: None, began: Tick(tick) };
        ReadOutcome::AccessLists {
            lists: read.iter().map(|name| ((*name).to_owned(), list.clone())).collect(),
            all: existing.iter().map(|name| (*name).to_owned()).collect(),
        }
    }
}
