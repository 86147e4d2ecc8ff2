//! Groups the changes and feed entries of a batch by subject, has each group matched, and collects the results.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::feed_reads;
use super::listing_facts::{self, MAX_CLOCK_SKEW};
use super::matching::match_entries;
use super::names::{listing_of_change, listing_of_entry, name_in_feed, subject_of};
use super::notes;
use super::subject::{
    Explanation, Interpretation, ObservedChange, SubjectFacts, SubjectMatches, UnmatchedEntries, sole_actor,
};
use crate::judge::batch::Batch;
use crate::judge::change::{Action, Change};
use crate::judge::context::{Context, Stage};
use crate::judge::diff::{Diff, SeenEntry};
use crate::judge::freshness::WantedReads;
use crate::judge::stored::{NotLoaded, Stored};
use crate::model::{
    Activity, Actor, Effect, ListingId, ListingKind, Listings, Notes, OrgSnapshot, PrincipalKind, ScopeId, Time,
    Transient,
};

/// No feed is read further back than this, so a change that has waited longer for its entry will not get one.
const MAX_WAIT_FOR_ENTRY: TimeDelta = TimeDelta::days(8);

/// The subject of the changes and entries that name nothing.
const UNNAMED: &str = "";

/// What the feeds say about a batch.
#[derive(Default)]
pub struct FeedMatches<'a> {
    /// The actor of each change that has one, by the change's index.
    pub actors: BTreeMap<usize, &'a Actor>,
    /// The entries that explain no change and have to be reported, oldest first.
    pub unmatched: Vec<UnmatchedEntries<'a>>,
    /// The entries that the next read of their feed has to return again.
    pub undecided: Vec<&'a Activity>,
    pub notes: Notes,
}

/// The changes and entries of one subject in one listing.
#[derive(Default)]
struct Group<'a> {
    /// The changes of earlier batches that are still waiting for their entries.
    awaited: Vec<ObservedChange>,
    /// The changes of this batch, each with its index in `Matcher::changes`.
    changes: Vec<(usize, ObservedChange)>,
    unused_entries: Vec<SeenEntry<'a>>,
    used_entries: Vec<&'a Activity>,
}

/// The groups of one listing, by the name of their subject.
type Groups<'a> = BTreeMap<String, Group<'a>>;

/// The changes of a group that no entry explains. The fields are as in `Group`.
#[derive(Default)]
struct Unexplained {
    awaited: Vec<ObservedChange>,
    changes: Vec<(usize, ObservedChange)>,
}

pub struct Matcher<'a, 'b> {
    pub batch: &'b Batch,
    pub diff: &'b Diff<'a>,
    pub changes: &'b [Change],
    /// The indexes of the changes that raise an event. Only for these is an actor worth another read of a feed.
    pub reported: &'b BTreeSet<usize>,
    /// The organization after the batch.
    pub snapshot: &'b OrgSnapshot,
    pub stored: &'b Stored,
    pub context: Context<'b>,
}

impl<'a> Matcher<'a, '_> {
    pub fn run(&self, wanted: &mut WantedReads) -> Result<FeedMatches<'a>, NotLoaded> {
        let mut matches = FeedMatches::default();
        self.record_project_arrivals(&mut matches.notes)?;
        for (id, groups) in self.group_by_subject() {
            self.match_listing(&id, groups, &mut matches, wanted)?;
        }
        matches.unmatched.sort_by_key(|unmatched| unmatched.entries.first().map(|entry| entry.at));
        Ok(matches)
    }

    /// The listings as they are after the batch.
    fn listings(&self) -> &Listings {
        &self.diff.transaction.listings
    }

    fn feeds_of<'c>(&'c self, change: &'c Change) -> Vec<&'c ScopeId> {
        feed_reads::feeds_of(change, self.context.org, self.listings())
    }

    fn group_by_subject(&self) -> BTreeMap<ListingId, Groups<'a>> {
        let mut by_listing: BTreeMap<ListingId, Groups> = BTreeMap::new();
        for (index, change) in self.changes.iter().enumerate() {
            let Some(observed) = observe(change) else { continue };
            if self.feeds_of(change).is_empty() {
                continue;
            }
            let groups = by_listing.entry(listing_of_change(change)).or_default();
            groups.entry(observed.subject.clone()).or_default().changes.push((index, observed));
        }

        for seen in self.diff.feed_entries.iter().filter(|seen| !seen.is_used) {
            let groups = by_listing.entry(listing_of_entry(seen.entry)).or_default();
            groups.entry(subject_of(seen.entry)).or_default().unused_entries.push(*seen);
        }

        // A used entry matters only to a subject that has something new, so it does not start a group.
        for seen in self.diff.feed_entries.iter().filter(|seen| seen.is_used) {
            if let Some(groups) = by_listing.get_mut(&listing_of_entry(seen.entry))
                && let Some(group) = groups.get_mut(&subject_of(seen.entry))
            {
                group.used_entries.push(seen.entry);
            }
        }
        by_listing
    }

    /// Matches the subjects of one listing, and saves the changes that still have no entry for a later batch.
    fn match_listing(
        &self,
        id: &ListingId,
        mut groups: Groups<'a>,
        matches: &mut FeedMatches<'a>,
        wanted: &mut WantedReads,
    ) -> Result<(), NotLoaded> {
        let awaited_before = notes::awaited_changes(id, self.stored)?;
        for change in &awaited_before {
            if self.context.now - change.to < MAX_WAIT_FOR_ENTRY {
                groups.entry(change.subject.clone()).or_default().awaited.push(change.clone());
            }
        }

        // Atlas may log that Ada added an API key without saying which. The changes that find no entry under their own
        // name therefore get a second try, with the entries that name nobody.
        let mut unnamed = groups.remove(UNNAMED).unwrap_or_default();
        for (name, group) in groups {
            let unexplained = self.match_group(id, &name, group, matches, wanted)?;
            unnamed.awaited.extend(unexplained.awaited);
            unnamed.changes.extend(unexplained.changes);
        }
        let Unexplained { mut awaited, changes } = self.match_group(id, UNNAMED, unnamed, matches, wanted)?;

        for (index, change) in changes {
            self.require_feeds(index, &self.feeds_of(&self.changes[index]), wanted);
            awaited.push(change);
        }
        let is_unchanged =
            awaited.len() == awaited_before.len() && awaited.iter().all(|change| awaited_before.contains(change));
        if !is_unchanged {
            notes::set_awaited_changes(id, &awaited, &mut matches.notes);
        }
        Ok(())
    }

    /// Matches one subject, and adds the result to `matches`.
    fn match_group(
        &self,
        id: &ListingId,
        name: &str,
        group: Group<'a>,
        matches: &mut FeedMatches<'a>,
        wanted: &mut WantedReads,
    ) -> Result<Unexplained, NotLoaded> {
        let subject_matches = self.match_subject(id, name, &group, wanted);
        let mut unexplained = Unexplained::default();

        for (change, claimed) in group.awaited.into_iter().zip(subject_matches.awaited) {
            match claimed {
                Some(entry) => notes::mark_used(entry, &mut matches.notes),
                None => unexplained.awaited.push(change),
            }
        }

        for ((index, change), explanation) in group.changes.into_iter().zip(subject_matches.changes) {
            if let Some(actor) = self.actor(index, &explanation, wanted) {
                matches.actors.insert(index, actor);
            }
            if let Some(entry) = explanation.claimed {
                notes::mark_used(entry, &mut matches.notes);
            } else if explanation.causes.is_empty() {
                unexplained.changes.push((index, change));
            }
        }

        for unmatched in subject_matches.unmatched {
            self.add_unmatched(unmatched, matches)?;
        }
        Ok(unexplained)
    }

    /// Only an unclaimed entry needs a listing that is newer than itself, and checking that may ask for another read.
    /// A first pass therefore finds the unclaimed entries, and a second one interprets them if there are any.
    fn match_subject(
        &self,
        id: &ListingId,
        name: &str,
        group: &Group<'a>,
        wanted: &mut WantedReads,
    ) -> SubjectMatches<'a> {
        let mut subject = self.subject_facts(id, name, group);
        let first_pass = match_entries(&subject);

        let mut unclaimed = Vec::new();
        for seen in &group.unused_entries {
            let mut unmatched_entries = first_pass.unmatched.iter().flat_map(|unmatched| &unmatched.entries);
            let is_unclaimed = unmatched_entries.any(|entry| entry.id == seen.entry.id);
            if is_unclaimed && listing_facts::is_watched(seen.entry, self.listings()) {
                unclaimed.push(seen);
            }
        }
        if unclaimed.is_empty() {
            return first_pass;
        }

        subject.listed_at = listing_facts::read_time_after(&unclaimed, id, self.listings(), self.context.now, wanted);
        match_entries(&subject)
    }

    fn subject_facts(&self, id: &ListingId, name: &str, group: &Group<'a>) -> SubjectFacts<'a> {
        let (scope, kind) = id;
        let has_anything_new = !group.changes.is_empty() || !group.unused_entries.is_empty();
        let departures = match kind.principal() {
            Some(principal) if name != UNNAMED && has_anything_new => self.departures(principal, name),
            Some(_) | None => Vec::new(),
        };
        SubjectFacts {
            state: listing_facts::subject_state(id, name, self.snapshot, self.listings()),
            is_database_user: kind.principal() == Some(PrincipalKind::DatabaseUser),
            is_passwordless: listing_facts::is_passwordless(id, name, self.snapshot),
            is_in_a_project: scope != self.context.org,
            awaited: group.awaited.clone(),
            changes: group.changes.iter().map(|(_, change)| change.clone()).collect(),
            entries: group.unused_entries.iter().map(|seen| seen.entry).collect(),
            used: group.used_entries.clone(),
            departures,
            listed_at: None,
        }
    }

    /// A principal's removals from the organization. Used ones count too, since one removal explains many changes.
    fn departures(&self, principal: PrincipalKind, name: &str) -> Vec<&'a Activity> {
        let entries = self.diff.feed_entries.iter().map(|seen| seen.entry);
        entries
            .filter(|entry| entry.effect == Effect::Removed && entry.kind.is_org_level())
            .filter(|entry| entry.kind.principal() == Some(principal) && subject_of(entry) == name)
            .collect()
    }

    /// The actor of a change. There is none until the feed has been read after the change was seen: an older read may
    /// show that Ada edited Eve's roles, and miss that Bob edited them a second later.
    fn actor(&self, index: usize, explanation: &Explanation<'a>, wanted: &mut WantedReads) -> Option<&'a Actor> {
        if explanation.causes.is_empty() {
            return None;
        }

        // A project is created only once, so no further entry can appear for that.
        let change = &self.changes[index];
        let is_project_creation = change.listing.1 == ListingKind::Project && change.action == Some(Action::Add);
        if is_project_creation && let Some(entry) = explanation.claimed {
            return entry.actor.as_ref();
        }

        let actor = sole_actor(&explanation.causes)?;
        let feeds = match explanation.claimed {
            Some(entry) => vec![&entry.feed],
            None => self.feeds_of(change),
        };
        if self.require_feeds(index, &feeds, wanted) { Some(actor) } else { None }
    }

    /// Returns whether the batch has all entries of `feeds` that can matter for a change. If the change is reported, it
    /// asks for the feeds that are too old.
    fn require_feeds(&self, index: usize, feeds: &[&ScopeId], wanted: &mut WantedReads) -> bool {
        let period = self.changes[index].period;
        let mut are_all_fresh = true;
        for feed in feeds {
            if feed_reads::covers_period(self.batch, feed, period) {
                continue;
            }
            are_all_fresh = false;
            if self.reported.contains(&index) {
                wanted.add_feed(feed, period.from);
            }
        }
        are_all_fresh
    }

    /// Marks entries that explain no change as used or as undecided, and queues them if they have to be reported.
    fn add_unmatched(&self, unmatched: UnmatchedEntries<'a>, matches: &mut FeedMatches<'a>) -> Result<(), NotLoaded> {
        let Some(first) = unmatched.entries.first() else { return Ok(()) };
        if !listing_facts::is_watched(first, self.listings()) {
            return Ok(());
        }

        let interpretation = self.final_interpretation(first, &unmatched, &matches.notes)?;
        let is_undecided = interpretation == Interpretation::Undecided;
        for &entry in &unmatched.entries {
            // An entry from before the baseline is never reported, so there is no point in reading it again.
            if is_undecided && !listing_facts::is_before_baseline(entry, self.diff, self.context) {
                matches.undecided.push(entry);
            } else {
                notes::mark_used(entry, &mut matches.notes);
            }
        }

        if !is_undecided && interpretation != Interpretation::Nothing {
            matches.unmatched.push(unmatched);
        }
        Ok(())
    }

    /// Overrules the interpretation of entries that are too old to report, or that a project reports instead. `first`
    /// is the first of those entries.
    fn final_interpretation(
        &self,
        first: &Activity,
        unmatched: &UnmatchedEntries,
        new_notes: &Notes,
    ) -> Result<Interpretation, NotLoaded> {
        let interpretation = unmatched.interpretation;
        if interpretation == Interpretation::Undecided {
            return Ok(interpretation);
        }
        if listing_facts::is_before_baseline(first, self.diff, self.context) {
            return Ok(Interpretation::Nothing);
        }

        let is_arrival =
            matches!(interpretation, Interpretation::Transient(Transient::Membership) | Interpretation::Invitation);
        if !is_arrival || !first.kind.is_org_level() {
            return Ok(interpretation);
        }

        // When Ada adds Eve to a project, Eve also joins the organization, and both feeds log it. Only the project
        // reports that. Whether some project has such an entry is known only once the poll has read all feeds.
        let membership = first.at - MAX_CLOCK_SKEW..=unmatched.until.unwrap_or(Time::MAX_UTC);
        let project_arrivals = notes::project_arrivals(self.context.org, first, self.stored, new_notes)?;
        if project_arrivals.iter().any(|at| membership.contains(at)) {
            Ok(Interpretation::Nothing)
        } else if self.context.stage == Stage::FeedsRead {
            Ok(interpretation)
        } else {
            Ok(Interpretation::Undecided)
        }
    }

    /// Remembers who was added or invited to a project, because the organization's entry may be in another batch.
    fn record_project_arrivals(&self, new_notes: &mut Notes) -> Result<(), NotLoaded> {
        for seen in self.diff.feed_entries.iter().filter(|seen| !seen.is_used) {
            if joins_org_through_project(seen.entry) && listing_facts::is_watched(seen.entry, self.listings()) {
                notes::add_project_arrival(self.context.org, seen.entry, self.stored, new_notes)?;
            }
        }
        Ok(())
    }
}

/// Whether an entry lets into a project a kind of principal that thereby becomes a member of the organization.
fn joins_org_through_project(entry: &Activity) -> bool {
    let can_be_org_member = match entry.kind.principal() {
        Some(PrincipalKind::User | PrincipalKind::ApiKey | PrincipalKind::ServiceAccount) => true,
        Some(PrincipalKind::DatabaseUser | PrincipalKind::Team) | None => false,
    };
    can_be_org_member && !entry.kind.is_org_level() && matches!(entry.effect, Effect::Invited | Effect::Granted)
}

/// Reduces a change to what a feed entry can be compared with. None if Atlas logs no entry for it.
fn observe(change: &Change) -> Option<ObservedChange> {
    let action = change.action?;
    let (_, kind) = change.listing;
    let subject = change.entry().map(|entry| name_in_feed(kind, entry)).unwrap_or_default();
    let item_id = match &change.team {
        Some(team) => team.as_str().to_owned(),
        None => change.entry().map(|entry| entry.id.clone()).unwrap_or_default(),
    };
    Some(ObservedChange { subject, item_id, action, from: change.period.from, to: change.period.to })
}
