//! The first step of judging a batch: which reads count, and how they differ from the stored listings.

mod access_lists;
mod classify;
pub mod entries;
mod fallback;
mod feed_entries;
mod legacy;
mod period;
mod state;

use std::collections::BTreeMap;

pub use classify::DiffMode;
use classify::{FailureImpact, ReadOrder, ScopeAge};
pub use entries::Difference;
use entries::{Delta, compare};
pub use feed_entries::SeenEntry;
pub use period::Period;

use super::batch::{Batch, ScopeResult};
use super::context::{Context, Stage};
use super::freshness::WantedReads;
use super::stored::{Needs, NotLoaded, Stored};
use crate::model::{
    Coverage, Entry, ListingId, ListingKind, NoteKey, Read, ReadOutcome, ScopeId, Tick, Transaction, digest,
};
use crate::plan::Target;
use crate::sources;

/// The two listings of a project's people. A change to either is compared with both.
const USERS_AND_INVITATIONS: [ListingKind; 2] = [ListingKind::ProjectUsers, ListingKind::LegacyInvitations];

/// What one read of a listing found.
pub struct ListingDiff<'a> {
    pub mode: DiffMode,
    /// The differences that count as changes in this mode.
    pub differences: Vec<Difference>,
    pub period: Period,
    /// All entries or, for an unchanged listing, those that can expire.
    pub entries: Vec<&'a Entry>,
}

/// The result of comparing a batch with the stored listings.
pub struct Diff<'a> {
    /// The transaction so far, which has the listings' new state and entries and no events.
    pub transaction: Transaction<'a>,
    pub listings: BTreeMap<ListingId, ListingDiff<'a>>,
    pub gone_projects: Vec<(ScopeId, Period)>,
    /// Each feed entry of the batch once, oldest first.
    pub feed_entries: Vec<SeenEntry<'a>>,
    /// The listings that this batch records as blind spots, each with the reason.
    pub blind_spots: Vec<(ListingId, String)>,
    pub wanted: WantedReads,
}

/// What `Diff::new` reads from the database.
pub fn needs(batch: &Batch, context: Context) -> Needs {
    let mut needs = Needs::default();
    for (scope, read) in batch.reads() {
        if matches!(read.outcome, ReadOutcome::AccessLists { .. }) {
            needs.whole.insert((scope.clone(), read.kind));
        }
        if read.whole().is_none() {
            continue;
        }
        needs.whole.insert((scope.clone(), read.kind));
        if USERS_AND_INVITATIONS.contains(&read.kind) {
            needs.whole.extend(USERS_AND_INVITATIONS.map(|kind| (scope.clone(), kind)));
        }
        if fallback::is_taking_over(context.listings, context.org, scope, read.kind) {
            needs.whole.extend(fallback::basis(context.org, scope));
        }
    }
    for (_, _, feed) in batch.feeds() {
        needs.notes.extend(feed.entries.iter().map(|entry| NoteKey::EntryUsed(entry.id.clone())));
    }
    needs
}

impl<'a> Diff<'a> {
    pub fn new(batch: &'a Batch, stored: &Stored, context: Context) -> Result<Self, NotLoaded> {
        let mut diff = Self {
            transaction: Transaction::new(context.org, context.listings),
            listings: BTreeMap::new(),
            gone_projects: Vec::new(),
            feed_entries: feed_entries::collect(batch, stored)?,
            blind_spots: Vec::new(),
            wanted: WantedReads::default(),
        };
        for result in batch.results.values() {
            diff.add_scope(result, stored, context)?;
        }
        feed_entries::request_outdated_listings(&diff.feed_entries, &mut diff.transaction, &mut diff.wanted);
        Ok(diff)
    }

    /// Whether this batch has the first read of a project that is new in Atlas.
    pub fn is_new_project(&self, scope: &ScopeId) -> bool {
        let listing = self.listings.get(&(scope.clone(), ListingKind::Project));
        listing.is_some_and(|listing| listing.mode == DiffMode::NewProject)
    }

    fn add_scope(&mut self, result: &'a ScopeResult, stored: &Stored, context: Context) -> Result<(), NotLoaded> {
        let target = &result.target;
        let scope = &target.scope.id;
        let own_listing = ListingKind::own(target.is_org);
        let is_new_project = target.created.is_some() && !context.listings.is_read_or_failing(scope, own_listing);
        let scope_age = if is_new_project { ScopeAge::NewProject } else { ScopeAge::Established };

        // This relies on the order of `ListingKind`: a scope's own listing comes first, and a project's users come
        // before its legacy invitations.
        for read in result.reads.values() {
            if let ReadOutcome::Ended(coverage) = &read.outcome {
                self.add_end(target, read, coverage, context);
                continue;
            }

            let is_scope_watched =
                read.kind == own_listing || self.transaction.listings.is_read_or_failing(scope, own_listing);
            let is_left_to_poll =
                context.stage == Stage::FastLane && !is_new_project && !context.listings.is_known(scope, read.kind);
            if is_scope_watched && !is_left_to_poll {
                self.add_read(target, read, scope_age, stored, context)?;
            }
        }
        self.join_legacy_invitations(result, stored)
    }

    /// Records that a listing is no longer watched, or that its project is gone.
    fn add_end(&mut self, target: &Target, read: &Read, coverage: &Coverage, context: Context) {
        let scope = &target.scope.id;
        if *coverage == Coverage::Gone && context.listings.is_read_or_failing(scope, ListingKind::Project) {
            // The period runs until now, because Atlas was asked for the project only after the list had been read.
            let period = Period { to: context.now + context.clock_error(), ..Period::of(target, read, context) };
            self.gone_projects.push((scope.clone(), period));
        }
        state::record_end(&mut self.transaction, scope, read, coverage, context);
    }

    fn add_read(
        &mut self,
        target: &Target,
        read: &'a Read,
        scope_age: ScopeAge,
        stored: &Stored,
        context: Context,
    ) -> Result<(), NotLoaded> {
        let scope = &target.scope.id;
        let kind = read.kind;
        let id = (scope.clone(), kind);
        if sources::spec(kind).has_low_rate_limit {
            state::record_request(self.transaction.edit(scope, kind), read);
        }

        let order = context.listings.get(scope, kind).map_or(ReadOrder::Newest, |state| ReadOrder::of(read, state));
        match order {
            ReadOrder::Newest => {}
            ReadOrder::Outdated => return Ok(()),
            ReadOrder::Ambiguous => {
                self.wanted.listings.insert(id);
                return Ok(());
            }
        }

        if let Some(feed) = read.feed() {
            self.transaction.edit(scope, kind).extra.backlog = feed.backlog.map(Box::new);
        }
        if let Some(failure) = read.failure() {
            let impact = state::record_failure(&mut self.transaction, target, read, failure, scope_age, context);
            if impact == FailureImpact::BlindSpot {
                self.blind_spots.push((id, failure.reason.clone()));
            }
            return Ok(());
        }

        let mode = DiffMode::of(read, scope, scope_age, context);
        state::record_success(&mut self.transaction, target, read, mode, context);
        if let ReadOutcome::AccessLists { lists, all } = &read.outcome {
            access_lists::record_reads(self.transaction.edit(scope, kind), read, lists, all);
            let delta = access_lists::delta(kind, stored.entries(&id)?, lists, all);
            self.apply(&id, delta, read.seen);
        }
        self.add_entries(target, read, mode, stored, context)
    }

    /// Compares the entries of a read with the stored ones, and adds the new versions to the transaction.
    fn add_entries(
        &mut self,
        target: &Target,
        read: &'a Read,
        mode: DiffMode,
        stored: &Stored,
        context: Context,
    ) -> Result<(), NotLoaded> {
        let ReadOutcome::Listed { entries, is_whole, newly_visible, .. } = &read.outcome else { return Ok(()) };
        let scope = &target.scope.id;
        let kind = read.kind;
        let id = (scope.clone(), kind);
        let mut entries: Vec<&Entry> = entries.iter().collect();
        let mut differences = Vec::new();

        if *is_whole {
            let mut new_digest = read.digest();
            if kind == ListingKind::LegacyInvitations {
                let users = self.users_after(scope, stored)?;
                entries.retain(|invitation| !legacy::is_covered(invitation, &users, self.user_differences(scope)));
                new_digest = Some(digest(&entries));
            }

            let before = stored.entries(&id)?;
            let mut delta = if mode == DiffMode::Baseline && before.is_empty() {
                Delta::opening(&entries)
            } else {
                compare(kind, before, &entries)
            };

            let from_stored = std::mem::take(&mut delta.differences);
            differences = match mode {
                DiffMode::Changes | DiffMode::Resumed => from_stored,
                DiffMode::Baseline => Vec::new(),
                DiffMode::Widened => from_stored
                    .into_iter()
                    .filter(|difference| difference.after.as_ref().is_none_or(|new| !newly_visible.contains(&new.id)))
                    .collect(),
                DiffMode::NewProject | DiffMode::LateInNewProject => compare(kind, &[], &entries).differences,
                DiffMode::FallbackStarts => fallback::differences(&entries, context.org, scope, stored, context.now)?,
            };

            self.transaction.edit(scope, kind).digest = new_digest;
            self.apply(&id, delta, read.seen);
        }

        let has_nothing_to_judge = mode == DiffMode::Changes && differences.is_empty() && entries.is_empty();
        if !has_nothing_to_judge {
            let period = Period::of(target, read, context);
            self.listings.insert(id, ListingDiff { mode, differences, period, entries });
        }
        Ok(())
    }

    /// Adds the closed and opened entries of a listing to the transaction.
    fn apply(&mut self, id: &ListingId, delta: Delta<'a>, seen: Tick) {
        if delta.closed.is_empty() && delta.opened.is_empty() {
            return;
        }
        let (scope, kind) = id;
        self.transaction.edit(scope, *kind).age.changed = seen;

        let update = self.transaction.updates.entry(id.clone()).or_default();
        update.closed = delta.closed;
        update.opened = delta.opened;
    }

    fn changes_entries(&self, id: &ListingId) -> bool {
        self.transaction.updates.get(id).is_some_and(|update| update.changes_entries())
    }

    /// A project's users as they are after this batch.
    fn users_after<'s>(&self, project: &ScopeId, stored: &'s Stored) -> Result<Vec<&'s Entry>, NotLoaded>
    where
        'a: 's,
    {
        let id = (project.clone(), ListingKind::ProjectUsers);
        if self.changes_entries(&id)
            && let Some(users) = self.listings.get(&id)
        {
            return Ok(users.entries.clone());
        }
        Ok(stored.entries(&id)?.iter().map(|stored| &stored.entry).collect())
    }

    fn user_differences(&self, project: &ScopeId) -> &[Difference] {
        self.listings.get(&(project.clone(), ListingKind::ProjectUsers)).map_or(&[], |users| &users.differences)
    }

    /// Reports a legacy invitation that was accepted as one change of the new user, and not as a revoked invitation.
    fn join_legacy_invitations(&mut self, result: &ScopeResult, stored: &Stored) -> Result<(), NotLoaded> {
        let project = &result.target.scope.id;
        let users_id = (project.clone(), ListingKind::ProjectUsers);
        let invitations_id = (project.clone(), ListingKind::LegacyInvitations);

        let is_read_or_failing = self.transaction.listings.is_read_or_failing(project, ListingKind::LegacyInvitations);
        let has_whole_read =
            USERS_AND_INVITATIONS.iter().any(|kind| result.reads.get(kind).and_then(Read::whole).is_some());
        if !is_read_or_failing || !has_whole_read || stored.entries(&invitations_id)?.is_empty() {
            return Ok(());
        }

        let users = self.users_after(project, stored)?;
        if !self.changes_entries(&invitations_id)
            && let Some(user_diff) = self.listings.get(&users_id)
        {
            self.close_covered_invitations(project, &users, user_diff.period, stored)?;
        }

        if let Some(mut invitation_diff) = self.listings.remove(&invitations_id) {
            let user_differences: &mut [Difference] = match self.listings.get_mut(&users_id) {
                Some(user_diff) => &mut user_diff.differences,
                None => &mut [],
            };
            legacy::join(&mut invitation_diff.differences, &users, user_differences);
            self.listings.insert(invitations_id, invitation_diff);
        }
        Ok(())
    }

    /// Ends the stored legacy invitations that the project's users now cover. This works from the users alone, so an
    /// acceptance is recognised even while the invitations cannot be read.
    fn close_covered_invitations(
        &mut self,
        project: &ScopeId,
        users: &[&Entry],
        period: Period,
        stored: &Stored,
    ) -> Result<(), NotLoaded> {
        let id = (project.clone(), ListingKind::LegacyInvitations);
        let mut closed = Vec::new();
        let mut differences = Vec::new();
        for invitation in stored.entries(&id)? {
            if legacy::is_covered(&invitation.entry, users, self.user_differences(project)) {
                closed.push(invitation.row);
                differences.push(Difference { before: Some(invitation.entry.clone()), after: None });
            }
        }
        if closed.is_empty() {
            return Ok(());
        }

        // The stored entries no longer match any read, so the next one has to be compared in full.
        self.transaction.edit(project, ListingKind::LegacyInvitations).digest = None;
        self.apply(&id, Delta { closed, ..Delta::default() }, period.seen);

        let empty = ListingDiff { mode: DiffMode::Changes, differences: Vec::new(), period, entries: Vec::new() };
        self.listings.entry(id).or_insert(empty).differences.extend(differences);
        Ok(())
    }
}
