//! Accounts for every feed entry of a batch: it explains a change, is told by itself, means nothing, waits for a later
//! read, or is about something that is not watched. This file sorts entries and changes by subject, and keeps the notes.

mod leftovers;
mod matching;
mod subject;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use chrono::{SubsecRound, TimeDelta};
use matching::match_entries;
use subject::{Explanation, Observed, Presence, Subject};
pub use subject::{Leftover, Meaning, sole_actor};

use super::batch::Batch;
use super::change::{Action, Change};
use super::context::{Context, Stage};
use super::diff::{Diff, SeenEntry};
use super::freshness::WantedReads;
use super::stored::{NotLoaded, Stored};
use crate::model::{
    Activity, Actor, Coverage, Effect, Entry, ListingId, ListingKind, NoteKey, Notes, OrgSnapshot, PendingNotice,
    PrincipalKind, ScopeId, Time, Transient,
};

/// A read that began this long after an entry's time shows what it did, whatever the clocks say.
const SETTLING: TimeDelta = TimeDelta::seconds(5);
/// No feed is read further back than this, so an entry that is awaited for longer will not come.
const MAX_WAIT: TimeDelta = TimeDelta::days(8);
const MAX_ARRIVALS_KEPT: usize = 32;

/// What the feeds say of a batch.
#[derive(Default)]
pub struct Account<'a> {
    /// By the index of a change.
    pub actors: BTreeMap<usize, &'a Actor>,
    /// Those that are to be told, oldest first.
    pub leftovers: Vec<Leftover<'a>>,
    /// The entries that have to be read again.
    pub undecided: Vec<&'a Activity>,
    pub notes: Notes,
}

/// The notes that `Matcher::account` reads.
pub fn note_keys<'a>(changes: &'a [Change], diff: &'a Diff, org: &'a ScopeId) -> impl Iterator<Item = NoteKey> {
    let unused = || diff.feed_entries.iter().filter(|seen| !seen.is_used).map(|seen| seen.entry);
    let listings = changes.iter().map(listing_in_feed).chain(unused().map(|entry| (entry.scope.clone(), entry.kind)));
    listings.map(NoteKey::AwaitedEntries).chain(unused().map(|entry| arrivals_key(org, entry)))
}

fn listing_in_feed(Change { listing: (scope, kind), .. }: &Change) -> ListingId {
    (scope.clone(), kind.in_feed())
}

fn arrivals_key(org: &ScopeId, entry: &Activity) -> NoteKey {
    NoteKey::ProjectArrivals { org: org.clone(), name: subject_of(entry) }
}

/// How the feed names an entry of a listing. It names no network, custom role or project.
pub fn name_in_feed(kind: ListingKind, entry: &Entry) -> String {
    match kind.principal() {
        Some(PrincipalKind::User) => entry.name.to_lowercase(),
        Some(PrincipalKind::ServiceAccount | PrincipalKind::Team) => entry.id.clone(),
        Some(PrincipalKind::ApiKey | PrincipalKind::DatabaseUser) => entry.name.clone(),
        None if kind == ListingKind::OrgSettings => entry.name.clone(),
        None => String::new(),
    }
}

pub fn subject_of(entry: &Activity) -> String {
    let subject = entry.subject.clone().unwrap_or_default();
    if entry.kind.principal() == Some(PrincipalKind::User) { subject.to_lowercase() } else { subject }
}

fn observed(change: &Change) -> Option<Observed> {
    let subject = change.entry().map(|entry| name_in_feed(change.listing.1, entry)).unwrap_or_default();
    let thing = change
        .team
        .as_ref()
        .map(|team| team.as_str().to_owned())
        .or(change.entry().map(|entry| entry.id.clone()))
        .unwrap_or_default();
    Some(Observed { subject, thing, action: change.action?, from: change.period.from, to: change.period.to })
}

/// One subject's share of a listing's changes and entries.
#[derive(Default)]
struct Group<'a> {
    awaited: Vec<Observed>,
    /// Each with its index among the batch's changes.
    changes: Vec<(usize, Observed)>,
    entries: Vec<SeenEntry<'a>>,
    used: Vec<&'a Activity>,
}

pub struct Matcher<'a, 'b> {
    pub batch: &'b Batch,
    pub diff: &'b Diff<'a>,
    pub changes: &'b [Change],
    /// The indexes of the changes that raise an event, and so are worth waiting for an actor.
    pub told: &'b BTreeSet<usize>,
    /// After the batch.
    pub world: &'b OrgSnapshot,
    pub stored: &'b Stored,
    pub context: Context<'b>,
}

impl<'a> Matcher<'a, '_> {
    pub fn account(&self, wanted: &mut WantedReads) -> Result<Account<'a>, NotLoaded> {
        let mut listings: BTreeMap<ListingId, BTreeMap<String, Group>> = BTreeMap::new();
        for (index, change) in self.changes.iter().enumerate() {
            let Some(observed) = observed(change).filter(|_| !self.feeds_of(change).is_empty()) else { continue };
            let groups = listings.entry(listing_in_feed(change)).or_default();
            groups.entry(observed.subject.clone()).or_default().changes.push((index, observed));
        }
        for seen in self.diff.feed_entries.iter().filter(|seen| !seen.is_used) {
            let groups = listings.entry((seen.entry.scope.clone(), seen.entry.kind)).or_default();
            groups.entry(subject_of(seen.entry)).or_default().entries.push(*seen);
        }
        for SeenEntry { entry, .. } in self.diff.feed_entries.iter().filter(|seen| seen.is_used) {
            let groups = listings.get_mut(&(entry.scope.clone(), entry.kind));
            if let Some(group) = groups.and_then(|groups| groups.get_mut(&subject_of(entry))) {
                group.used.push(entry);
            }
        }

        let mut account = Account::default();
        self.note_project_arrivals(&mut account)?;
        for (id, groups) in listings {
            self.match_listing(&id, groups, &mut account, wanted)?;
        }
        account.leftovers.sort_by_key(|leftover| leftover.entries.first().map(|entry| entry.at));
        Ok(account)
    }

    /// Subject by subject. The changes that find no entry under their name then try the entries that name nobody.
    fn match_listing(
        &self,
        id: &ListingId,
        mut groups: BTreeMap<String, Group<'a>>,
        account: &mut Account<'a>,
        wanted: &mut WantedReads,
    ) -> Result<(), NotLoaded> {
        let key = NoteKey::AwaitedEntries(id.clone());
        let noted: Vec<Observed> =
            self.stored.note(&key)?.and_then(|it| serde_json::from_str(it).ok()).unwrap_or_default();
        for change in noted.iter().filter(|change| self.context.now - change.to < MAX_WAIT) {
            groups.entry(change.subject.clone()).or_default().awaited.push(change.clone());
        }

        let mut unnamed = groups.remove("").unwrap_or_default();
        for (name, group) in groups {
            let mut unexplained = self.match_group(id, &name, group, account, wanted)?;
            unnamed.awaited.append(&mut unexplained.awaited);
            unnamed.changes.append(&mut unexplained.changes);
        }
        let Group { mut awaited, changes, .. } = self.match_group(id, "", unnamed, account, wanted)?;

        for (index, change) in changes {
            self.want_feeds(index, self.feeds_of(&self.changes[index]), wanted);
            awaited.push(change);
        }
        if awaited.len() != noted.len() || awaited.iter().any(|change| !noted.contains(change)) {
            account.notes.insert(key, serde_json::to_string(&awaited).unwrap_or_default());
        }
        Ok(())
    }

    /// Gives back the changes that no entry explains.
    fn match_group(
        &self,
        id: &ListingId,
        name: &str,
        group: Group<'a>,
        account: &mut Account<'a>,
        wanted: &mut WantedReads,
    ) -> Result<Group<'a>, NotLoaded> {
        let mut subject = self.subject(id, name, &group);
        let mut matched = match_entries(&subject);
        // Only for entries that are left over does it matter whether the listing is newer than they are.
        let is_left =
            |seen: &&SeenEntry| matched.leftovers.iter().flat_map(|it| &it.entries).any(|it| it.id == seen.entry.id);
        let left: Vec<&SeenEntry> =
            group.entries.iter().filter(is_left).filter(|it| self.is_watched(it.entry)).collect();
        if !left.is_empty() {
            subject.listed_at = self.listed_after(id, &left, wanted);
            matched = match_entries(&subject);
        }

        let mut unexplained = Group::default();
        for (change, own) in group.awaited.into_iter().zip(matched.awaited) {
            account.notes.extend(own.map(used));
            unexplained.awaited.extend(own.is_none().then_some(change));
        }
        for ((index, change), explanation) in group.changes.into_iter().zip(matched.changes) {
            account.notes.extend(explanation.own.map(used));
            account.actors.extend(self.actor(index, &explanation, wanted).map(|actor| (index, actor)));
            if explanation.own.is_none() && explanation.causes.is_empty() {
                unexplained.changes.push((index, change));
            }
        }
        matched.leftovers.into_iter().try_for_each(|leftover| self.settle(leftover, account))?;
        Ok(unexplained)
    }

    fn subject(&self, (scope, kind): &ListingId, name: &str, group: &Group<'a>) -> Subject<'a> {
        let is_departure = |entry: &&Activity| {
            entry.effect == Effect::Removed
                && entry.kind.is_org_level()
                && entry.kind.principal() == kind.principal()
                && subject_of(entry) == name
        };
        let all = self.diff.feed_entries.iter().map(|seen| seen.entry);
        let can_depart =
            kind.principal().is_some() && !name.is_empty() && !(group.changes.is_empty() && group.entries.is_empty());
        Subject {
            presence: self.presence(scope, *kind, name),
            is_database_user: kind.principal() == Some(PrincipalKind::DatabaseUser),
            is_passwordless: self.is_passwordless(scope, *kind, name),
            is_in_a_project: scope != self.context.org,
            awaited: group.awaited.clone(),
            changes: group.changes.iter().map(|(_, change)| change.clone()).collect(),
            entries: group.entries.iter().map(|seen| seen.entry).collect(),
            used: group.used.clone(),
            departures: if can_depart { all.filter(is_departure).collect() } else { Vec::new() },
            listed_at: None,
        }
    }

    fn is_passwordless(&self, scope: &ScopeId, kind: ListingKind, name: &str) -> bool {
        let Some(project) = self.world.project(scope).filter(|_| kind == ListingKind::DatabaseUsers) else {
            return false;
        };
        !project.entries_of(kind).any(|user| user.name == name && user.may_have_password())
    }

    fn presence(&self, scope: &ScopeId, kind: ListingKind, name: &str) -> Presence {
        if kind.principal().is_none() {
            return Presence::Things(kind.transient());
        } else if name.is_empty() {
            return Presence::Unnamed;
        }
        let holdings = self.world.scopes().find(|holdings| holdings.scope.id == *scope);
        let listings = holdings.into_iter().flat_map(|holdings| &holdings.entries);
        let same =
            listings.filter(|(own, _)| own.in_feed() == kind && !own.is_fallback()).flat_map(|(_, entries)| entries);
        let is_live =
            same.filter(|stored| name_in_feed(kind, &stored.entry) == name).map(|it| it.entry.status.is_live()).max();
        let sees_all = kind.principal() != Some(PrincipalKind::User)
            || self.diff.transaction.listings.is_tracked(scope, ListingKind::LegacyInvitations);
        match is_live {
            Some(true) => Presence::Live,
            Some(false) => Presence::Ended,
            None if sees_all => Presence::Absent,
            None => Presence::AbsentOrHidden,
        }
    }

    /// When a listing was last read, if that was after all of some entries. If it was not, it is wanted.
    fn listed_after(
        &self,
        (scope, kind): &ListingId,
        entries: &[&SeenEntry],
        wanted: &mut WantedReads,
    ) -> Option<Time> {
        let (listings, now) = (&self.diff.transaction.listings, self.context.now);
        let is_security = entries.iter().all(|seen| seen.entry.effect.needs_no_listing());
        let is_readable = listings.get(scope, *kind).is_some_and(|state| state.coverage == Coverage::Read);
        // A security entry waits only for a listing that can tell the same change better.
        if is_security && (kind.is_feed() || !is_readable) {
            return Some(now);
        }
        let (at, seen) = (entries.iter().map(|it| it.entry.at).max()?, entries.iter().map(|it| it.seen).max()?);
        let ends_with_an_arrival = entries.last().is_some_and(|it| it.entry.effect == Effect::Granted);
        let mut oldest = now;
        for (own, state) in listings
            .of(scope)
            .filter(|(own, it)| own.in_feed() == *kind && !own.is_fallback() && it.coverage.is_tracked())
        {
            let read = state.last_read.filter(|_| state.was_read)?;
            // The clocks decide only where another read is not to be had, and not for one empty reply against the feed.
            let is_contradicted = ends_with_an_arrival && own == *kind && state.is_empty();
            let is_newer_by_the_clocks = !is_contradicted && (at + SETTLING..=now + SETTLING).contains(&read);
            if !wanted.are_newer(listings, [(scope, own)], seen) && !is_newer_by_the_clocks {
                return None;
            }
            oldest = oldest.min(read);
        }
        Some(oldest)
    }

    /// Whether an entry by itself could be worth an event. One that could not is kept for a change that is yet to be read.
    fn is_watched(&self, entry: &Activity) -> bool {
        let listings = &self.diff.transaction.listings;
        match entry.effect {
            effect if effect.needs_no_listing() => {
                listings.is_tracked(&entry.scope, ListingKind::own(entry.kind.is_org_level()))
            }
            _ => {
                listings.is_tracked(&entry.scope, entry.kind)
                    && (entry.kind.principal().is_some() || entry.kind.transient().is_some())
            }
        }
    }

    /// Whether an entry is from before the baseline, or from its feed's first read.
    fn is_before_baseline(&self, entry: &Activity) -> bool {
        let (feed, before) = (ListingKind::feed(entry.feed == *self.context.org), self.context.listings);
        let was_owed =
            before.get(&entry.feed, feed).is_some_and(|it| it.pending_notice() == Some(&PendingNotice::Gains));
        let was_feed_watched = before.is_known(&entry.feed, feed) || was_owed || self.diff.is_new_project(&entry.feed);
        let is_before = |scope: &ScopeId, kind: ListingKind| {
            let first_read = self.diff.transaction.listings.get(scope, kind).and_then(|state| state.first_read);
            first_read.is_some_and(|first| entry.at < first.trunc_subsecs(0))
        };
        // These two were accounted for by every version, and say what they say whatever the listing held.
        let needs_no_listing = entry.effect.needs_no_listing() || entry.effect == Effect::Updated;
        !was_feed_watched || is_before(&entry.feed, feed) || !needs_no_listing && is_before(&entry.scope, entry.kind)
    }

    fn settle(&self, leftover: Leftover<'a>, account: &mut Account<'a>) -> Result<(), NotLoaded> {
        let Some(first) = leftover.entries.first().filter(|entry| self.is_watched(entry)) else { return Ok(()) };
        let (old, new): (Vec<&Activity>, Vec<&Activity>) =
            leftover.entries.iter().partition(|it| self.is_before_baseline(it));
        let comes_with_a_project = first.kind.is_org_level()
            && matches!(leftover.meaning, Meaning::Transient(Transient::Membership) | Meaning::Invitation);
        let meaning = match leftover.meaning {
            Meaning::Undecided => Meaning::Undecided,
            _ if self.is_before_baseline(first) => Meaning::Nothing,
            _ if comes_with_a_project && self.is_told_by_a_project(&leftover, account)? => Meaning::Nothing,
            _ if comes_with_a_project && self.context.stage != Stage::FeedsRead => Meaning::Undecided,
            other => other,
        };
        account.notes.extend(old.into_iter().map(used));
        if meaning == Meaning::Undecided {
            account.undecided.extend(new);
            return Ok(());
        }
        account.notes.extend(new.into_iter().map(used));
        account.leftovers.extend((meaning != Meaning::Nothing).then_some(leftover));
        Ok(())
    }

    /// Joining a project makes someone a member of the organization too, and only the project tells of it.
    fn is_told_by_a_project(&self, leftover: &Leftover, account: &Account) -> Result<bool, NotLoaded> {
        let Some(first) = leftover.entries.first() else { return Ok(false) };
        let stay = first.at - SETTLING..=leftover.until.unwrap_or(Time::MAX_UTC);
        Ok(self.arrivals(first, account)?.iter().any(|at| stay.contains(at)))
    }

    fn arrivals(&self, entry: &Activity, account: &Account) -> Result<BTreeSet<Time>, NotLoaded> {
        let key = arrivals_key(self.context.org, entry);
        let note = account.notes.get(&key).map(String::as_str).or(self.stored.note(&key)?);
        Ok(note.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default())
    }

    fn note_project_arrivals(&self, account: &mut Account) -> Result<(), NotLoaded> {
        for entry in self.diff.feed_entries.iter().filter(|seen| !seen.is_used).map(|seen| seen.entry) {
            let joins_the_org = matches!(
                entry.kind.principal(),
                Some(PrincipalKind::User | PrincipalKind::ApiKey | PrincipalKind::ServiceAccount)
            );
            if joins_the_org
                && !entry.kind.is_org_level()
                && matches!(entry.effect, Effect::Invited | Effect::Granted)
                && self.is_watched(entry)
            {
                let mut arrivals = self.arrivals(entry, account)?;
                if arrivals.insert(entry.at) {
                    let latest: Vec<&Time> = arrivals.iter().rev().take(MAX_ARRIVALS_KEPT).collect();
                    account.notes.insert(
                        arrivals_key(self.context.org, entry),
                        serde_json::to_string(&latest).unwrap_or_default(),
                    );
                }
            }
        }
        Ok(())
    }

    /// The scopes whose feeds are watched, and may have a change's entry.
    fn feeds_of<'c>(&'c self, change: &'c Change) -> Vec<&'c ScopeId> {
        let ((scope, kind), org) = (&change.listing, self.context.org);
        let can_be_on = |feed: ListingKind| {
            crate::sources::types_on(kind.in_feed(), feed)
                .any(|(_, effect)| change.action.is_some_and(|it| it.is_logged_as(effect)))
        };
        let may_follow_a_departure = change.action == Some(Action::Remove)
            && kind.principal().is_some_and(|it| it != PrincipalKind::DatabaseUser);
        let own = can_be_on(ListingKind::ProjectActivity).then_some(scope);
        let scopes =
            own.into_iter().chain((can_be_on(ListingKind::OrgActivity) || may_follow_a_departure).then_some(org));
        let is_watched = |scope: &&ScopeId| {
            let feed = ListingKind::feed(*scope == org);
            self.diff.transaction.listings.is_tracked(scope, feed)
        };
        scopes.filter(is_watched).collect()
    }

    /// Whether a feed has been read in full since a change was seen, and so has every entry that can bear on it.
    fn is_fresh(&self, feed: &ScopeId, Change { period, .. }: &Change) -> bool {
        let mut reads = self.batch.feeds().filter(|(scope, ..)| *scope == feed);
        reads.any(|(_, span, read)| read.failure.is_none() && span.from > period.seen && read.since <= period.from)
    }

    /// Whether they are all fresh. For a change that is told, those that are not are wanted.
    fn want_feeds(&self, index: usize, feeds: Vec<&ScopeId>, wanted: &mut WantedReads) -> bool {
        let change = &self.changes[index];
        let stale: Vec<&ScopeId> = feeds.into_iter().filter(|feed| !self.is_fresh(feed, change)).collect();
        if self.told.contains(&index) {
            stale.iter().for_each(|feed| wanted.feed_since(feed, change.period.from));
        }
        stale.is_empty()
    }

    fn actor(&self, index: usize, explanation: &Explanation<'a>, wanted: &mut WantedReads) -> Option<&'a Actor> {
        let change = &self.changes[index];
        let feeds = match explanation.own {
            _ if explanation.causes.is_empty() => return None,
            // A project is created once, so no other entry can come.
            Some(own) if change.listing.1 == ListingKind::Project && change.action == Some(Action::Add) => {
                return own.actor.as_ref();
            }
            Some(own) => vec![&own.feed],
            None => self.feeds_of(change),
        };
        sole_actor(&explanation.causes).filter(|_| self.want_feeds(index, feeds, wanted))
    }
}

fn used(entry: &Activity) -> (NoteKey, String) {
    (NoteKey::EntryUsed(entry.id.clone()), String::new())
}
