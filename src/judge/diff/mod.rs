//! The first step: which reads count, and how they differ from the stored listings.

mod access_lists;
pub mod entries;
mod fallback;
mod legacy;
mod state;
mod treatment;

use std::collections::{BTreeMap, BTreeSet};

use chrono::SubsecRound;
pub use entries::Difference;
use entries::{Delta, compare};
use strum::IntoEnumIterator;
pub use treatment::Treatment;
use treatment::{FailureMeaning, Novelty, Recency, takes_over};

use super::batch::{Batch, ScopeResult};
use super::context::{Context, Stage};
use super::freshness::WantedReads;
use super::stored::{Needs, NotLoaded, Stored};
use crate::model::{
    Activity, Coverage, Entry, ListShown, ListingId, ListingKind, NoteKey, Read, ReadOutcome, ScopeId, Tick, Time,
    Transaction, digest,
};
use crate::plan::Target;

/// When a listing's differences came about.
#[derive(Clone, Copy, Debug, Default)]
pub struct Period {
    /// By Atlas's clock, and wide enough for feed entries, which have whole seconds.
    pub from: Time,
    pub to: Time,
    /// A read that began after this shows them too.
    pub seen: Tick,
}

/// What one read of a listing found.
pub struct ListingDiff<'a> {
    pub treatment: Treatment,
    pub differences: Vec<Difference>,
    pub period: Period,
    /// All entries, or for an unchanged listing those that can expire.
    pub entries: Vec<&'a Entry>,
}

/// A feed entry, and the end of the first read that gave it.
#[derive(Clone, Copy)]
pub struct SeenEntry<'a> {
    pub entry: &'a Activity,
    pub seen: Tick,
    /// It has explained a change, or has been told.
    pub is_used: bool,
}

/// A batch, held against the store.
pub struct Diff<'a> {
    /// With the new state and entries of the listings.
    pub transaction: Transaction<'a>,
    pub listings: BTreeMap<ListingId, ListingDiff<'a>>,
    pub gone_projects: Vec<(ScopeId, Period)>,
    /// Each once, oldest first.
    pub feed_entries: Vec<SeenEntry<'a>>,
    /// The listings that this batch calls blind, and why.
    pub blind_spots: Vec<(ListingId, String)>,
    pub wanted: WantedReads,
}

pub fn needs(batch: &Batch, Context { listings, org, .. }: Context) -> Needs {
    let mut needs = Needs::default();
    for (scope, read) in batch.reads().filter(|(_, read)| read.whole().is_some()) {
        needs.whole.insert((scope.clone(), read.kind));
        if [ListingKind::ProjectUsers, ListingKind::LegacyInvitations].contains(&read.kind) {
            needs
                .whole
                .extend([(scope.clone(), ListingKind::ProjectUsers), (scope.clone(), ListingKind::LegacyInvitations)]);
        }
        if takes_over(listings, org, scope, read.kind) {
            needs.whole.extend(fallback::basis(org, scope));
        }
    }
    let lists = batch.reads().filter(|(_, read)| matches!(read.outcome, ReadOutcome::AccessLists { .. }));
    needs.whole.extend(lists.map(|(scope, read)| (scope.clone(), read.kind)));
    let entries = batch.feeds().flat_map(|(.., feed)| &feed.entries);
    needs.notes.extend(entries.map(|entry| NoteKey::EntryUsed(entry.id.clone())));
    needs
}

impl<'a> Diff<'a> {
    pub fn new(batch: &'a Batch, stored: &Stored, context: Context) -> Result<Self, NotLoaded> {
        let (listings, gone_projects, blind_spots, wanted) = Default::default();
        let (transaction, feed_entries) =
            (Transaction::new(context.org, context.listings), feed_entries(batch, stored)?);
        let mut diff = Self { transaction, listings, gone_projects, feed_entries, blind_spots, wanted };
        for result in batch.results.values() {
            diff.add_scope(result, stored, context)?;
        }
        diff.want_what_the_feeds_outdate();
        Ok(diff)
    }

    /// A new feed entry can call for a read of a listing that raises no events.
    fn want_what_the_feeds_outdate(&mut self) {
        for SeenEntry { entry, seen, .. } in self.feed_entries.iter().filter(|seen| !seen.is_used) {
            for kind in ListingKind::iter().filter(|kind| (crate::sources::spec(*kind).is_outdated_by)(entry.name)) {
                let scope = if kind.is_org_level() { self.transaction.org.clone() } else { entry.scope.clone() };
                let Some(state) = self.transaction.listings.get(&scope, kind).filter(|it| it.is_known()) else {
                    continue;
                };
                let name = entry.subject.as_ref().filter(|_| kind.credential_listing().is_some());
                let list = name.and_then(|name| state.extra.access_lists.get(name));
                if let Some(name) = name.filter(|_| list.is_some_and(|list| list.began < *seen)) {
                    let lists = &mut self.transaction.edit(&scope, kind).extra.access_lists;
                    lists
                        .entry(name.clone())
                        .and_modify(|list| (list.shown, list.began) = (ListShown::Outdated, *seen));
                    self.wanted.listings.insert((scope, kind));
                } else if state.age.read < *seen && list.is_none() {
                    self.wanted.listings.insert((scope, kind));
                }
            }
        }
    }

    pub fn is_new_project(&self, scope: &ScopeId) -> bool {
        let own = self.listings.get(&(scope.clone(), ListingKind::Project));
        own.is_some_and(|own| own.treatment == Treatment::NewProject)
    }

    fn add_scope(&mut self, result: &'a ScopeResult, stored: &Stored, context: Context) -> Result<(), NotLoaded> {
        let (target, scope, own) = (&result.target, &result.target.scope.id, ListingKind::own(result.target.is_org));
        let is_new = target.created.is_some() && !context.listings.is_tracked(scope, own);
        let novelty = if is_new { Novelty::NewProject } else { Novelty::Established };
        // A scope's own listing comes first, and a project's users before its legacy invitations.
        for read in result.reads.values() {
            let is_watched = read.kind == own || self.transaction.listings.is_tracked(scope, own);
            let may_be_read = context.stage != Stage::FastLane || is_new || context.listings.is_known(scope, read.kind);
            if let ReadOutcome::Ended(coverage) = &read.outcome {
                self.add_end(target, read, coverage, context);
            } else if is_watched && may_be_read {
                self.add_read(target, read, novelty, stored, context)?;
            }
        }
        self.join_legacy_invitations(result, stored)
    }

    fn add_end(&mut self, target: &Target, read: &Read, coverage: &Coverage, context: Context) {
        let scope = &target.scope.id;
        if *coverage == Coverage::Gone && context.listings.is_tracked(scope, ListingKind::Project) {
            // Atlas was asked for the project only after the list had been read.
            let period = Period { to: context.now + context.clock_error(), ..period(target, read, context) };
            self.gone_projects.push((scope.clone(), period));
        }
        state::note_end(&mut self.transaction, scope, read, coverage, context);
    }

    fn add_read(
        &mut self,
        target: &Target,
        read: &'a Read,
        novelty: Novelty,
        stored: &Stored,
        context: Context,
    ) -> Result<(), NotLoaded> {
        let id @ (scope, kind) = &(target.scope.id.clone(), read.kind);
        if crate::sources::spec(*kind).has_low_rate_limit {
            state::note_request(self.transaction.edit(scope, *kind), read);
        }
        match context.listings.get(scope, *kind).map_or(Recency::Newest, |state| Recency::of(read, state)) {
            Recency::Newest => {}
            Recency::Outdated => return Ok(()),
            Recency::InDoubt => {
                self.wanted.listings.insert(id.clone());
                return Ok(());
            }
        }
        if let Some(feed) = read.feed() {
            self.transaction.edit(scope, *kind).extra.backlog = feed.backlog.map(Box::new);
        }
        if let Some(failure) = read.failure() {
            let meaning = state::note_failure(&mut self.transaction, target, (read, failure), novelty, context);
            self.blind_spots
                .extend((meaning == FailureMeaning::BlindSpot).then(|| (id.clone(), failure.reason.clone())));
            return Ok(());
        }
        let treatment = Treatment::of(read, scope, novelty, context);
        state::note_success(&mut self.transaction, target, read, treatment, context);
        if let ReadOutcome::AccessLists { lists, all } = &read.outcome {
            access_lists::note_reads(self.transaction.edit(scope, *kind), read, lists, all);
            self.store(id, access_lists::delta(*kind, stored.entries(id)?, lists, all), read.seen);
        }
        self.add_entries(target, read, treatment, stored, context)
    }

    fn add_entries(
        &mut self,
        target: &Target,
        read: &'a Read,
        treatment: Treatment,
        stored: &Stored,
        context: Context,
    ) -> Result<(), NotLoaded> {
        let ReadOutcome::Listed { entries, is_whole, newly_visible, .. } = &read.outcome else { return Ok(()) };
        let (scope, kind) = (&target.scope.id, read.kind);
        let (id, mut entries, mut differences) = ((scope.clone(), kind), Vec::from_iter(entries), Vec::new());
        if *is_whole {
            let mut digest_now = read.digest();
            if kind == ListingKind::LegacyInvitations {
                let users = self.users(scope, stored)?;
                entries.retain(|invitation| !legacy::is_covered(invitation, &users, self.user_differences(scope)));
                digest_now = Some(digest(&entries));
            }
            let before = stored.entries(&id)?;
            let mut delta = match treatment {
                Treatment::Baseline if before.is_empty() => Delta::opening(&entries),
                _ => compare(kind, before, &entries),
            };
            differences = match treatment {
                Treatment::Changes | Treatment::Resumed => std::mem::take(&mut delta.differences),
                Treatment::Baseline => Vec::new(),
                Treatment::Widened => {
                    let is_newly_visible =
                        |it: &Difference| it.after.as_ref().is_some_and(|new| newly_visible.contains(&new.id));
                    delta.differences.extract_if(.., |it| !is_newly_visible(it)).collect()
                }
                Treatment::NewProject | Treatment::LateInNewProject => compare(kind, &[], &entries).differences,
                Treatment::TakesOver => fallback::differences(&entries, context.org, scope, stored, context.now)?,
            };
            self.transaction.edit(scope, kind).digest = digest_now;
            self.store(&id, delta, read.seen);
        }
        if treatment != Treatment::Changes || !differences.is_empty() || !entries.is_empty() {
            self.listings
                .insert(id, ListingDiff { treatment, differences, period: period(target, read, context), entries });
        }
        Ok(())
    }

    fn store(&mut self, (scope, kind): &ListingId, delta: Delta<'a>, seen: Tick) {
        if !delta.closed.is_empty() || !delta.opened.is_empty() {
            self.transaction.edit(scope, *kind).age.changed = seen;
            let update = self.transaction.updates.entry((scope.clone(), *kind)).or_default();
            (update.closed, update.opened) = (delta.closed, delta.opened);
        }
    }

    /// A project's users after this batch.
    fn users<'s>(&self, project: &ScopeId, stored: &'s Stored) -> Result<Vec<&'s Entry>, NotLoaded>
    where
        'a: 's,
    {
        let id = (project.clone(), ListingKind::ProjectUsers);
        match (self.listings.get(&id), self.transaction.updates.get(&id)) {
            (Some(read), Some(update)) if update.changes_entries() => Ok(read.entries.clone()),
            _ => Ok(stored.entries(&id)?.iter().map(|stored| &stored.entry).collect()),
        }
    }

    fn user_differences(&self, project: &ScopeId) -> &[Difference] {
        self.listings.get(&(project.clone(), ListingKind::ProjectUsers)).map_or(&[], |users| &users.differences)
    }

    /// A legacy invitation makes way for the user who accepted it, even while its own listing can't be read.
    fn join_legacy_invitations(&mut self, result: &ScopeResult, stored: &Stored) -> Result<(), NotLoaded> {
        let project = &result.target.scope.id;
        let [users_id, invitations_id] =
            [ListingKind::ProjectUsers, ListingKind::LegacyInvitations].map(|kind| (project.clone(), kind));
        let is_read = |(_, kind): &ListingId| result.reads.get(kind).is_some_and(|read| read.whole().is_some());
        let is_watched = self.transaction.listings.is_tracked(project, ListingKind::LegacyInvitations);
        if !is_watched
            || !is_read(&users_id) && !is_read(&invitations_id)
            || stored.entries(&invitations_id)?.is_empty()
        {
            return Ok(());
        }
        let users = self.users(project, stored)?;
        let is_rewritten = self.transaction.updates.get(&invitations_id).is_some_and(|it| it.changes_entries());
        if let Some(period) = self.listings.get(&users_id).map(|users| users.period).filter(|_| !is_rewritten) {
            let invited = stored.entries(&invitations_id)?.iter();
            let accepted = Vec::from_iter(
                invited.filter(|it| legacy::is_covered(&it.entry, &users, self.user_differences(project))),
            );
            if !accepted.is_empty() {
                let closed = accepted.iter().map(|stored| stored.row).collect();
                self.transaction.edit(project, ListingKind::LegacyInvitations).digest = None;
                self.store(&invitations_id, Delta { closed, ..Delta::default() }, period.seen);
                let none =
                    ListingDiff { treatment: Treatment::Changes, differences: Vec::new(), period, entries: Vec::new() };
                let ended =
                    accepted.iter().map(|stored| Difference { before: Some(stored.entry.clone()), after: None });
                self.listings.entry(invitations_id.clone()).or_insert(none).differences.extend(ended);
            }
        }
        if let Some(mut invitations) = self.listings.remove(&invitations_id) {
            let arrivals = self.listings.get_mut(&users_id).map_or(&mut [][..], |users| &mut users.differences);
            legacy::join(&mut invitations.differences, &users, arrivals);
            self.listings.insert(invitations_id, invitations);
        }
        Ok(())
    }
}

/// From the listing's previous read, or its project's creation, to the end of this read.
fn period(target: &Target, read: &Read, context: Context) -> Period {
    let previous = context.listings.get(&target.scope.id, read.kind).and_then(|state| state.last_read);
    let from = target.created.or(previous).unwrap_or(read.span.began).min(read.span.began);
    let error = context.clock_error();
    Period { from: (from - error).trunc_subsecs(0), to: read.span.ended + error, seen: read.seen }
}

fn feed_entries<'a>(batch: &'a Batch, stored: &Stored) -> Result<Vec<SeenEntry<'a>>, NotLoaded> {
    let mut feeds = Vec::from_iter(batch.feeds());
    feeds.sort_by_key(|(_, span, _)| span.to);
    let (mut entries, mut ids) = (Vec::new(), BTreeSet::new());
    for (_, span, feed) in feeds {
        for entry in feed.entries.iter().rev().filter(|entry| ids.insert(&entry.id)) {
            let is_used = stored.note(&NoteKey::EntryUsed(entry.id.clone()))?.is_some();
            entries.push(SeenEntry { entry, seen: span.to, is_used });
        }
    }
    // Within a second, the feed's own order stands.
    entries.sort_by_key(|seen| seen.entry.at);
    Ok(entries)
}
