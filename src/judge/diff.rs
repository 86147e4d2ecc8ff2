//! The first step: which readings count, what they do to each listing's state, and how they differ from the store.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::compare::{self, Delta, Difference};
use super::{Batch, Context, ScopeResult, Stored, Wanted, health};
use crate::model::{
    Cause, Coverage, Entry, Failure, Kind, ListingId, ListingState, Listings, Outcome, PendingNotice, Read, ScopeId,
    Tick, Time, Transaction, digest,
};

/// For so long, a listing with a small rate limit may be skipped when it is throttled.
const SCARCE_PATIENCE: TimeDelta = TimeDelta::minutes(15);

/// What one read of a listing found.
#[derive(Default)]
pub struct Found<'a> {
    pub changes: Vec<Difference>,
    /// The changes happened within this time, and before `seen`.
    pub window: (Time, Time),
    pub seen: Tick,
    /// All entries, or for an unchanged listing those that can expire.
    pub entries: Vec<&'a Entry>,
    /// Its entries go into a baseline or a `project.added`.
    pub is_first: bool,
}

/// A batch held against the store.
pub struct Diff<'a> {
    pub(super) batch: &'a Batch,
    pub(super) context: Context<'a>,
    pub(super) found: BTreeMap<ListingId, Found<'a>>,
    pub(super) appeared: Vec<ScopeId>,
    pub(super) gone: Vec<ScopeId>,
    pub transaction: Transaction<'a>,
    pub wanted: Wanted,
    /// The listings that this batch calls blind.
    pub failures: Vec<(ListingId, String)>,
}

impl<'a> Diff<'a> {
    /// The listings whose stored entries `new` needs.
    pub fn stored_needed(batch: &Batch, listings: &Listings) -> Vec<ListingId> {
        let mut places = BTreeSet::new();
        for (scope, reading) in batch.readings().filter(|(_, reading)| reading.whole().is_some()) {
            if listings.get(scope, reading.kind).is_some_and(|it| it.digest != reading.digest() || !it.is_known()) {
                let joined = [Kind::ProjectUsers, Kind::LegacyInvitations];
                places.extend(
                    joined.iter().filter(|_| joined.contains(&reading.kind)).map(|kind| (scope.clone(), *kind)),
                );
                places.insert((scope.clone(), reading.kind));
            } else if reading.kind == Kind::LegacyInvitations {
                places.insert((scope.clone(), Kind::ProjectUsers));
            }
        }
        places.retain(|(scope, kind)| listings.get(scope, *kind).is_some_and(|state| state.was_read));
        places.into_iter().collect()
    }

    pub fn new(batch: &'a Batch, stored: &Stored, context: Context<'a>) -> Self {
        let transaction =
            Transaction { org: context.org.clone(), listings: context.listings.clone(), ..Transaction::default() };
        let (found, appeared, gone, wanted, failures) = Default::default();
        let mut diff = Self { batch, context, found, appeared, gone, transaction, wanted, failures };
        for result in batch.results.values() {
            // A scope's own listing comes first, and a project's users before the legacy invitations.
            result.readings.values().for_each(|reading| diff.take(result, reading, stored));
            diff.make_way(&result.target.scope.id, stored);
        }
        diff
    }

    fn take(&mut self, result: &'a ScopeResult, reading: &'a Read, stored: &Stored) {
        let (scope, kind) = (&result.target.scope.id, reading.kind);
        let own = Kind::own(result.target.is_org);
        let before = self.context.listings.get(scope, kind).cloned().unwrap_or_default();
        if let Outcome::Ended(coverage) = &reading.outcome {
            return self.end(scope, reading, coverage, kind == own);
        }
        let is_born = match kind == own {
            true => result.target.created.is_some() && !before.coverage.counts(),
            false => self.appeared.contains(scope),
        };
        let may_speak = self.context.is_full || is_born || before.is_known();
        if !may_speak || kind != own && !self.transaction.listings.counts(scope, own) {
            return;
        }
        if kind.spec().is_scarce {
            let asked = &mut self.edit(scope, kind).age.asked;
            asked.retain(|at| reading.span.began - *at < TimeDelta::minutes(1));
            asked.push(reading.span.began);
        }
        if self.is_overtaken(scope, reading, &before) {
            return;
        }

        if let Outcome::Fed(feed) = &reading.outcome {
            self.edit(scope, kind).extra.backlog = feed.backlog.map(Box::new);
        }
        match reading.failure() {
            Some(failure) if self.context.is_full || is_born => self.fail(result, reading, failure, is_born),
            Some(_) => {}
            None => {
                self.appeared.extend((is_born && kind == own).then(|| scope.clone()));
                self.succeed(result, reading, is_born);
                self.compare(result, reading, &before, stored);
            }
        }
    }

    /// Whether the other lane has recorded something that this reading must not overwrite.
    fn is_overtaken(&mut self, scope: &ScopeId, reading: &Read, state: &ListingState) -> bool {
        let differs = reading.digest().is_some_and(|digest| Some(digest) != state.digest);
        let is_older = reading.span.to < state.age.read;
        // Of two reads that overlap, either may be the newer. A third one settles it.
        let is_unsure = reading.span.from < state.age.changed || differs && reading.whole().is_none();
        if is_unsure && differs && !is_older {
            self.wanted.listings.insert((scope.clone(), reading.kind));
        }
        is_older || is_unsure
    }

    pub(super) fn edit(&mut self, scope: &ScopeId, kind: Kind) -> &mut ListingState {
        self.transaction.edit(scope, kind)
    }

    fn cover(&mut self, scope: &ScopeId, kind: Kind, coverage: Coverage) {
        self.transaction.cover(scope, kind, coverage, self.context.now - self.context.skew);
    }

    fn end(&mut self, scope: &ScopeId, reading: &Read, coverage: &Coverage, is_whole_scope: bool) {
        let ending = self
            .context
            .listings
            .of(scope)
            .filter(|(kind, state)| (is_whole_scope || *kind == reading.kind) && state.coverage.is_watched());
        for (kind, before) in ending {
            if kind == Kind::Project && *coverage == Coverage::Gone {
                self.gone.push(scope.clone());
            }
            // A listing that some credential would still read has only stopped presence in for another.
            let is_narrowed =
                *coverage == Coverage::Unwatched && reading.readers.is_empty() && before.coverage.counts();
            self.cover(scope, kind, coverage.clone());
            let state = self.edit(scope, kind);
            state.set_pending_notice(is_narrowed.then_some(PendingNotice::Narrowed));
            state.age.changed = reading.span.to;
        }
    }

    fn fail(&mut self, result: &ScopeResult, reading: &Read, failure: &Failure, is_born: bool) {
        let (scope, kind, Context { settings, now, .. }) = (&result.target.scope.id, reading.kind, self.context);
        let state = self.edit(scope, kind);
        let was_read_lately =
            state.coverage == Coverage::Read && state.last_read.is_some_and(|at| now - at < SCARCE_PATIENCE);
        if kind.spec().is_scarce && failure.status == Some(429) && was_read_lately {
            return;
        }
        let (was_known, was_gap) = (state.is_known(), matches!(state.coverage, Coverage::Gap { .. }));
        let may_never = !was_known || settings.is_replaced(state.extra.reader, &reading.readers);
        let is_gap = !settings.requires(&reading.readers, kind)
            && (was_gap
                || failure.is_forbidden() && may_never
                || kind == Kind::LegacyInvitations && failure.status == Some(410));
        state.credential = reading.readers.first().map(|it| settings.watches[*it].name.clone()).unwrap_or_default();

        if is_born || state.pending_notice() == Some(&PendingNotice::Gains) {
            state.set_pending_notice(Some(PendingNotice::Gains));
            state.last_read = state.last_read.or(result.target.created);
        } else if is_gap && was_known {
            state.set_pending_notice(Some(PendingNotice::Narrowed));
        } else if !is_gap && !was_known {
            state.set_pending_notice(Some(PendingNotice::Baseline { was_blind: true, members: Vec::new() }));
        }
        if !is_gap {
            self.cover(scope, kind, Coverage::Failed { cause: failure.cause, reason: failure.reason.clone() });
            health::count_failure(self.edit(scope, kind), failure.cause);
            return self.failures.push(((scope.clone(), kind), failure.reason.clone()));
        }
        if failure.cause != Cause::Unavailable {
            (state.last_asked, state.extra.reader) = (Some(now), Some(settings.fingerprint(&reading.readers)));
        }
        self.cover(scope, kind, Coverage::Gap { reason: failure.reason.clone() });
    }

    fn succeed(&mut self, result: &ScopeResult, reading: &Read, is_born: bool) {
        let (Read { kind, span, .. }, target, settings) = (reading, &result.target, self.context.settings);
        let state = self.edit(&target.scope.id, *kind);
        let (was_known, debt) = (state.is_known(), state.pending_notice().cloned());
        let is_in_new_project = is_born || debt == Some(PendingNotice::Gains);
        if is_in_new_project {
            state.first_read = target.created.or(state.last_read);
        } else if !was_known || state.first_read.is_none() {
            state.first_read = Some(span.began);
        }
        let has_news = matches!(&reading.outcome, Outcome::Listed { newly_visible, .. } if !newly_visible.is_empty());
        state.set_pending_notice(match debt {
            _ if is_in_new_project || kind.is_feed() || kind.source().is_none() => None,
            Some(owed @ PendingNotice::Baseline { .. }) => Some(owed),
            _ if !was_known || has_news => {
                Some(PendingNotice::Baseline { was_blind: target.was_blind, members: Vec::new() })
            }
            _ => None,
        });
        if let Some(watch) = reading.readers.first().map(|reader| &settings.watches[*reader]) {
            (state.credential, state.extra.reader) = (watch.name.clone(), Some(watch.fingerprint()));
        }
        if kind.source().is_none() && state.names.last() != Some(&target.scope.name) {
            state.names.push(target.scope.name.clone());
        }
        state.extra.accepts_filter |=
            kind.spec().filter_shows_access && matches!(reading.outcome, Outcome::Listed { is_filtered: true, .. });
        (state.was_read, state.last_read) = (true, Some(span.began));
        state.age.read = state.age.read.max(span.from);
        self.cover(&target.scope.id, *kind, Coverage::Read);
    }

    fn compare(&mut self, result: &'a ScopeResult, reading: &'a Read, before: &ListingState, stored: &Stored) {
        let Outcome::Listed { entries, is_whole, newly_visible, .. } = &reading.outcome else { return };
        let (scope, kind) = (&result.target.scope.id, reading.kind);
        let (place, is_born) = ((scope.clone(), kind), self.appeared.contains(scope));
        let is_gains = before.pending_notice() == Some(&PendingNotice::Gains) && !is_born;
        let owes_baseline = matches!(before.pending_notice(), Some(PendingNotice::Baseline { .. }));
        let is_first = is_born || !is_gains && (!before.is_known() || owes_baseline) || !newly_visible.is_empty();
        // What is stored of a stand-in is from before the listing that it stands in for had its say.
        let starts_afresh = is_born || !before.was_read || is_first && kind.spec().stands_in_for.is_some();

        let mut entries: Vec<&Entry> = entries.iter().collect();
        if kind == Kind::LegacyInvitations {
            let (users, changes) = self.users(scope, stored);
            entries.retain(|invitation| !compare::is_covered(invitation, &users, changes));
        }
        let digest =
            if *is_whole && kind == Kind::LegacyInvitations { Some(digest(&entries)) } else { reading.digest() };
        let mut delta = match stored.get(&place) {
            _ if !is_whole || digest == before.digest && before.is_known() => Delta::default(),
            None if starts_afresh && !is_gains => {
                Delta { opened: entries.iter().copied().map(Cow::Borrowed).collect(), ..Delta::default() }
            }
            held => compare::compare(kind, held.map_or(&[], Vec::as_slice), &entries),
        };
        if is_gains && before.was_read {
            delta.changes =
                entries.iter().map(|entry| Difference { before: None, after: Some((*entry).clone()) }).collect();
        }
        delta.changes.retain(|change| {
            (is_gains || !starts_afresh) && change.after.as_ref().is_none_or(|new| !newly_visible.contains(&new.id))
        });

        self.edit(scope, kind).digest = digest;
        let changes = self.record(&place, delta, reading.seen);
        let window = (before.last_read.or(result.target.created).unwrap_or(reading.span.began), reading.span.ended);
        if !changes.is_empty() || is_first || !entries.is_empty() {
            self.found.insert(place, Found { changes, window, seen: reading.seen, entries, is_first });
        }
    }

    fn record(&mut self, (scope, kind): &ListingId, delta: Delta<'a>, seen: Tick) -> Vec<Difference> {
        if !delta.closed.is_empty() || !delta.opened.is_empty() {
            self.edit(scope, *kind).age.changed = seen;
            let update = self.transaction.updates.entry((scope.clone(), *kind)).or_default();
            (update.closed, update.opened) = (delta.closed, delta.opened);
        }
        delta.changes
    }

    /// A project's users after this batch, and how they changed.
    fn users<'s>(&'s self, scope: &ScopeId, stored: &'s Stored) -> (Vec<&'s Entry>, &'s [Difference]) {
        let place = (scope.clone(), Kind::ProjectUsers);
        let update = self.transaction.updates.get(&place);
        let kept = stored
            .get(&place)
            .into_iter()
            .flatten()
            .filter(|held| update.is_none_or(|it| !it.closed.contains(&held.row)));
        let opened = update.into_iter().flat_map(|update| &update.opened).map(AsRef::as_ref);
        (
            kept.map(|held| &held.entry).chain(opened).collect(),
            self.found.get(&place).map_or(&[], |found| &found.changes),
        )
    }

    /// A legacy invitation makes way for the user who accepted it, even while its own listing can't be read.
    fn make_way(&mut self, scope: &ScopeId, stored: &Stored) {
        let (place, users_place) = ((scope.clone(), Kind::LegacyInvitations), (scope.clone(), Kind::ProjectUsers));
        let Some(invited) =
            stored.get(&place).filter(|held| !held.is_empty() && self.transaction.listings.counts(scope, place.1))
        else {
            return;
        };
        let (users, changes) = self.users(scope, stored);
        let is_untouched =
            self.transaction.updates.get(&place).is_none_or(|it| it.closed.is_empty() && it.opened.is_empty());
        let accepted = invited.iter().filter(|held| is_untouched && compare::is_covered(&held.entry, &users, changes));
        let (closed, ended): (Vec<i64>, Vec<Difference>) =
            accepted.map(|held| (held.row, Difference { before: Some(held.entry.clone()), after: None })).unzip();
        let users: Vec<Entry> = users.into_iter().cloned().collect();

        let mut arrivals = self.found.remove(&users_place).unwrap_or_default();
        if !closed.is_empty() {
            self.edit(scope, place.1).digest = None;
            self.record(&place, Delta { closed, ..Delta::default() }, arrivals.seen);
        }
        let invitations = self.found.entry(place).or_insert(Found {
            window: arrivals.window,
            seen: arrivals.seen,
            ..Found::default()
        });
        invitations.changes.extend(ended);
        compare::join(&mut invitations.changes, &Vec::from_iter(&users), &mut arrivals.changes);
        self.found.insert(users_place, arrivals);
    }
}
