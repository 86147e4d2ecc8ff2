//! Reads on their way to the judge.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::model::{
    Entry, Failure, Feed, Listing, ListingKind, Listings, Memberships, PrincipalKind, Read, ReadOutcome, ScopeId, Span,
    Status,
};
use crate::plan::{ListingRequest, Target};

/// Everything that was read of one scope.
#[derive(Clone, Default)]
pub struct ScopeResult {
    pub target: Target,
    pub reads: BTreeMap<ListingKind, Read>,
    /// For the fast lane: what an organization's listings show of its projects.
    pub memberships: Vec<Memberships>,
}

impl ScopeResult {
    pub fn new(target: Target) -> Self {
        Self { target, ..Self::default() }
    }

    /// A second read replaces the first, unless it failed.
    pub fn add(&mut self, mut read: Read) {
        match self.reads.get(&read.kind) {
            Some(earlier) if read.failure().is_some() || earlier.span.from > read.span.from => return,
            Some(earlier) if earlier.digest().is_some() && earlier.digest() == read.digest() => {
                read = Read { span: read.span, ..earlier.clone() };
            }
            Some(Read { outcome: ReadOutcome::AccessLists { lists: earlier, .. }, .. }) => {
                if let ReadOutcome::AccessLists { lists, all } = &mut read.outcome {
                    let kept = earlier.iter().filter(|(name, _)| all.contains(*name) && !lists.contains_key(*name));
                    lists.extend(Vec::from_iter(kept.map(|(name, list)| (name.clone(), list.clone()))));
                }
            }
            _ => {}
        }
        self.reads.insert(read.kind, read);
    }

    /// Keeps of a listing only what the judge needs, which for an unchanged one is next to nothing. `unfiltered` is
    /// the same listing as an earlier version would have read it.
    pub fn add_listing(
        &mut self,
        request: ListingRequest,
        span: Span,
        listing: Listing,
        unfiltered: Option<Listing>,
        listings: &Listings,
    ) {
        let Listing { mut entries, digest, assignments, projects, is_filtered, .. } = listing;
        let ids = |entries: &[Entry]| BTreeSet::from_iter(entries.iter().map(|entry| entry.id.clone()));
        let newly_visible = unfiltered.map(|it| &ids(&entries) - &ids(&it.entries)).unwrap_or_default();

        let state = listings.get(&self.target.scope.id, request.kind);
        let is_unchanged =
            state.is_some_and(|it| it.is_known() && it.digest == Some(digest) && it.pending_notice().is_none());
        if is_unchanged {
            entries.retain(|entry| entry.status == Status::Pending || !entry.secrets().is_empty());
            entries.shrink_to_fit();
        }

        let mut assigned = BTreeSet::new();
        if let Some(in_projects) = request.kind.assigns() {
            let is_watched = |id: &&[u8; 12]| listings.is_tracked(&ScopeId(hex::encode(id)), in_projects);
            let watched: BTreeSet<&[u8; 12]> = assignments.keys().filter(is_watched).collect();
            let in_a_watched_one = projects.into_iter().filter(|(_, own)| own.iter().any(|id| watched.contains(id)));
            assigned.extend(in_a_watched_one.map(|(id, _)| id));
            self.memberships.push(Memberships { kind: request.kind, fingerprints: assignments });
        }

        let outcome =
            ReadOutcome::Listed { digest, entries, is_whole: !is_unchanged, is_filtered, assigned, newly_visible };
        self.add(Read::new(request.kind, request.readers, span, outcome));
    }

    /// The listings that lean on a failed one fail with it: alone, they would mistake a direct member for a change.
    pub fn add_failure(&mut self, request: ListingRequest, span: Span, failure: Failure) {
        let leans_on_it = |read: &&mut Read| read.kind.overlaps_with() == Some(request.kind) && read.digest().is_some();
        self.reads
            .values_mut()
            .filter(leans_on_it)
            .for_each(|read| read.outcome = ReadOutcome::Failed(failure.clone()));
        self.add(Read::new(request.kind, request.readers, span, ReadOutcome::Failed(failure)));
    }

    /// Whether it may raise an event other than a baseline.
    pub fn has_changes(&self, listings: &Listings) -> bool {
        let is_news = |read: &Read| {
            let known = listings.get(&self.target.scope.id, read.kind).filter(|state| state.is_known());
            known.is_some_and(|state| match &read.outcome {
                ReadOutcome::Listed { digest, .. } => state.digest != Some(*digest),
                ReadOutcome::Feed(feed) => !feed.entries.is_empty(),
                ReadOutcome::Ended(_) => true,
                ReadOutcome::AccessLists { .. } | ReadOutcome::Failed(_) => false,
            })
        };
        self.target.created.is_some() || self.reads.values().any(is_news)
    }

    pub fn rows(&self) -> usize {
        self.reads.values().filter_map(Read::whole).map(<[_]>::len).sum()
    }
}

/// The reads that are judged and committed together.
#[derive(Default)]
pub struct Batch {
    pub results: BTreeMap<ScopeId, ScopeResult>,
    /// Reads of a feed's latest entries, which do not move its cursor.
    pub recent_entries: Vec<(ScopeId, Read)>,
}

impl Batch {
    pub fn add(&mut self, result: ScopeResult) {
        let own = self.results.entry(result.target.scope.id.clone());
        let own = own.or_insert_with(|| ScopeResult::new(result.target.clone()));
        own.target.created = own.target.created.or(result.target.created);
        result.reads.into_values().for_each(|read| own.add(read));
    }

    pub fn reads(&self) -> impl Iterator<Item = (&ScopeId, &Read)> {
        self.results.iter().flat_map(|(scope, result)| result.reads.values().map(move |read| (scope, read)))
    }

    pub fn feeds(&self) -> impl Iterator<Item = (&ScopeId, Span, &Feed)> {
        let reads = self.reads().chain(self.recent_entries.iter().map(|(scope, read)| (scope, read)));
        reads.filter_map(|(scope, read)| Some((scope, read.span, read.feed()?)))
    }
}

/// What a baseline counts: the people in the listings that a poll reads for the first time, over all its batches.
#[derive(Default)]
pub struct BaselineCount {
    /// By address.
    people: HashMap<String, Entry>,
    /// How many `scan` would show, where that is to be said.
    pub findings: usize,
}

impl BaselineCount {
    pub fn add(&mut self, result: &ScopeResult, listings: &Listings) {
        let is_first_of_people = |read: &&Read| {
            read.kind.principal() == Some(PrincipalKind::User) && !listings.is_known(&result.target.scope.id, read.kind)
        };
        let entries = result.reads.values().filter(is_first_of_people).filter_map(Read::whole).flatten();
        for entry in entries.filter(|entry| entry.status.is_live()) {
            if !self.people.contains_key(&entry.name) {
                self.people.insert(entry.name.to_lowercase(), entry.clone());
            }
        }
    }

    /// Each once, however many projects they are in.
    pub fn people(&self) -> impl Iterator<Item = &Entry> {
        self.people.values()
    }

    pub fn members_and_invited(&self) -> (usize, usize) {
        let invited = self.people().filter(|person| person.status == Status::Pending).count();
        (self.people.len() - invited, invited)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{AccessList, Cause, Tick};

    /// The outcome that is left of two, each with the tick at which its read began.
    fn added(reads: [(u64, ReadOutcome); 2]) -> Read {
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
            let read = added([(5, listed("old")), second]);
            assert_eq!((&*read.whole().unwrap()[0].name, read.span.from, read.seen), (name, Tick(from), Tick(seen)));
        }
    }

    #[test]
    fn two_reads_of_access_lists_add_up_for_the_credentials_that_are_left() {
        let read = |tick, names: &[&str], all: &[&str]| {
            let list = AccessList { entry: Entry::default(), last_used: None, began: Tick(tick) };
            let lists = names.iter().map(|name| ((*name).to_owned(), list.clone())).collect();
            (tick, ReadOutcome::AccessLists { lists, all: all.iter().map(|name| (*name).to_owned()).collect() })
        };
        let both = added([read(1, &["a", "b", "gone"], &["a", "b", "gone"]), read(2, &["b"], &["a", "b"])]);
        let ReadOutcome::AccessLists { lists, .. } = both.outcome else { panic!() };
        assert_eq!(Vec::from_iter(lists.iter().map(|(name, list)| (&**name, list.began.0))), [("a", 1), ("b", 2)]);
    }
}
