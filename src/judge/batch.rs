//! Readings on their way to the judge.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::model::{Failure, Feed, Kind, Listing, Listings, Memberships, Outcome, Read, ScopeId, Span, Status, Time};
use crate::plan::{ListingRequest, Target};

/// Everything that was read of one scope.
#[derive(Default)]
pub struct ScopeResult {
    pub target: Target,
    pub readings: BTreeMap<Kind, Read>,
    /// For the fast lane: each project's share of an organization's listing.
    pub memberships: Vec<Memberships>,
}

impl ScopeResult {
    pub fn add(&mut self, mut reading: Read) {
        match self.readings.get(&reading.kind) {
            // A second look never spoils the first.
            Some(earlier) if reading.failure().is_some() || earlier.span.from > reading.span.from => return,
            Some(earlier) if earlier.digest().is_some() && earlier.digest() == reading.digest() => {
                let (span, seen) = (reading.span, earlier.seen);
                reading = Read { span, seen, ..earlier.clone() };
            }
            _ => {}
        }
        self.readings.insert(reading.kind, reading);
    }

    /// Keeps of a settled listing only what the judge needs, which for an unchanged one is next to nothing. `narrow` is the
    /// same listing as an earlier version would have read it.
    pub fn add_listing(
        &mut self,
        ask: ListingRequest,
        span: Span,
        listing: Listing,
        narrow: Option<Listing>,
        listings: &Listings,
    ) {
        let Listing { mut entries, digest, assignments, projects, pages, is_filtered, .. } = listing;
        let state = listings.get(&self.target.scope.id, ask.kind);
        let is_whole =
            !state.is_some_and(|it| it.is_known() && it.digest == Some(digest) && it.pending_notice().is_none());
        let mut newly_visible = BTreeSet::new();
        if let Some(narrow) = narrow {
            newly_visible.extend(
                entries.iter().filter(|it| !narrow.entries.iter().any(|old| old.id == it.id)).map(|it| it.id.clone()),
            );
        }
        if !is_whole {
            entries.retain(|entry| entry.status == Status::Pending || !entry.secrets().is_empty());
            entries.shrink_to_fit();
        }

        let mut assigned = BTreeSet::new();
        if let Some(in_projects) = ask.kind.spec().assigns {
            let is_watched = |id: &&[u8; 12]| listings.counts(&ScopeId(hex::encode(id)), in_projects);
            let watched: BTreeSet<&[u8; 12]> = assignments.keys().filter(is_watched).collect();
            assigned.extend(
                projects.into_iter().filter(|(_, own)| own.iter().any(|id| watched.contains(id))).map(|(id, _)| id),
            );
            self.memberships.push(Memberships { kind: ask.kind, fingerprints: assignments, pages });
        }

        self.add(Read::new(
            ask.kind,
            ask.readers,
            span,
            Outcome::Listed { digest, entries, is_whole, is_filtered, assigned, newly_visible },
        ));
    }

    /// The listings that lean on a failed one fail with it: alone, they would mistake a direct member for a change.
    pub fn add_failure(&mut self, ask: ListingRequest, span: Span, failure: Failure) {
        let leaning =
            self.readings.values_mut().filter(|it| it.kind.spec().leans_on == Some(ask.kind) && it.digest().is_some());
        leaning.for_each(|reading| reading.outcome = Outcome::Failed(failure.clone()));
        self.add(Read::new(ask.kind, ask.readers, span, Outcome::Failed(failure)));
    }
}

/// The readings that are judged and committed together.
#[derive(Default)]
pub struct Batch {
    pub results: BTreeMap<ScopeId, ScopeResult>,
    /// Looks at a feed that do not move its cursor.
    pub glimpses: Vec<(ScopeId, Read)>,
}

impl Batch {
    pub fn add(&mut self, result: ScopeResult) {
        let own = self.results.entry(result.target.scope.id.clone());
        let own = own.or_insert_with(|| ScopeResult { target: result.target.clone(), ..ScopeResult::default() });
        own.target.created = own.target.created.or(result.target.created);
        result.readings.into_values().for_each(|reading| own.add(reading));
    }

    pub fn readings(&self) -> impl Iterator<Item = (&ScopeId, &Read)> {
        self.results.iter().flat_map(|(scope, result)| result.readings.values().map(move |reading| (scope, reading)))
    }

    pub(super) fn feeds(&self) -> impl Iterator<Item = (&ScopeId, Span, &Feed)> {
        let readings = self.readings().chain(self.glimpses.iter().map(|(scope, reading)| (scope, reading)));
        readings.filter_map(
            |(scope, it)| if let Outcome::Fed(feed) = &it.outcome { Some((scope, it.span, feed)) } else { None },
        )
    }
}

/// What a poll or a turn has seen in passing, over all its batches.
#[derive(Default)]
pub struct Gathered {
    pub sign_ins: HashMap<String, Time>,
    /// Everyone in the listings that were read for the first time, and whether they are only invited.
    pub people: HashMap<String, bool>,
}

impl Gathered {
    /// Returns whether the result may hold a change, and how many entries it holds.
    pub fn add(&mut self, result: &ScopeResult, listings: &Listings) -> (bool, usize) {
        let (mut has_news, mut rows) = (result.target.created.is_some(), 0);
        for reading in result.readings.values() {
            let state = listings.get(&result.target.scope.id, reading.kind).filter(|state| state.is_known());
            let entries = reading.whole().unwrap_or_default();
            rows += entries.len();
            has_news |= state.is_some_and(|state| match &reading.outcome {
                Outcome::Listed { digest, .. } => state.digest != Some(*digest),
                Outcome::Ended(_) => true,
                Outcome::Fed(_) | Outcome::Failed(_) => false,
            });
            let is_people = state.is_none() && reading.kind.principal() == Some(crate::model::PrincipalKind::User);
            for entry in entries.iter().filter(|entry| is_people && entry.status.is_live()) {
                if !self.people.contains_key(&entry.name) {
                    self.people.insert(entry.name.to_lowercase(), entry.status == Status::Pending);
                }
            }
        }
        (has_news, rows)
    }
}
