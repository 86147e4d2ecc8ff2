//! The second step of judging a batch: from its diff to a transaction with its events.

mod custom_roles;
mod feed_only;
mod follow_ups;
mod networks;
mod own_secret;
mod principals;
mod projects;
mod remaining;
mod settings;
mod summary;
mod watching;

use std::collections::{BTreeMap, BTreeSet};

use feed_only::FeedEvents;
use principals::PrincipalEvents;
use remaining::RemainingPaths;

use super::batch::Batch;
use super::change::{self, Change, Reporting};
use super::context::{Context, Stage, locate};
use super::diff::Diff;
use super::feed::{self, Matcher};
use super::freshness::WantedReads;
use super::stored::{Needs, NotLoaded, Stored};
use crate::model::{
    Activity, Actor, Event, EventData, ListingKind, NoteKey, Notes, OrgSnapshot, ScopeId, Transaction, access,
};

/// A diff with its changes. It can be judged once what `needs` names has been loaded from the database.
pub struct Draft<'a> {
    batch: &'a Batch,
    diff: Diff<'a>,
    changes: Vec<Change>,
    context: Context<'a>,
}

/// Whether events may have to name the entries of a listing of this kind.
fn is_needed_for_events(kind: ListingKind) -> bool {
    kind.source().is_some() && (kind.principal().is_some() || kind.is_context())
}

impl<'a> Draft<'a> {
    pub fn new(batch: &'a Batch, diff: Diff<'a>, context: Context<'a>) -> Self {
        Self { batch, changes: change::all(&diff, context), diff, context }
    }

    fn unused_feed_entries(&self) -> impl Iterator<Item = &Activity> {
        self.diff.feed_entries.iter().filter(|seen| !seen.is_used).map(|seen| seen.entry)
    }

    fn is_baseline_due(&self) -> bool {
        self.context.stage == Stage::ListingsRead && watching::is_baseline_due(&self.diff.transaction.listings)
    }

    /// False for the usual batch in which nothing has happened, which then loads next to nothing.
    fn needs_snapshot(&self) -> bool {
        !self.changes.is_empty() || self.unused_feed_entries().next().is_some() || self.is_baseline_due()
    }

    /// What `judge` reads from the database.
    pub fn needs(&self) -> Needs {
        let mut needs = Needs::default();
        needs.notes.extend(self.changes.iter().filter_map(|change| change.once_key.clone()));
        needs.notes.extend(self.changes.iter().filter_map(settings::last_value_key));
        needs.notes.extend(own_secret::warnings(&self.diff, self.context).into_iter().map(|(key, _)| key));
        needs.notes.extend(feed::note_keys(&self.changes, &self.diff, self.context.org));
        needs.whole.extend(watching::needs(&self.diff, self.context.org));
        if self.needs_snapshot() {
            self.add_snapshot_needs(&mut needs);
        }
        needs
    }

    /// The snapshot covers the whole organization, but of most listings only the entries that the batch mentions.
    fn add_snapshot_needs(&self, needs: &mut Needs) {
        for change in &self.changes {
            for entry in change.before.iter().chain(&change.after) {
                needs.names.extend([entry.id.clone(), entry.name.to_lowercase()]);
            }
            let (scope, kind) = &change.listing;
            if let Some(holders) = kind.holder_listing() {
                needs.whole.insert((scope.clone(), holders));
            }
        }
        for subject in self.unused_feed_entries().filter_map(|entry| entry.subject.as_ref()) {
            needs.names.extend([subject.clone(), subject.to_lowercase()]);
        }

        let is_baseline_due = self.is_baseline_due();
        for (scope, kind, state) in self.diff.transaction.listings.all() {
            if !state.is_known() || !is_needed_for_events(kind) {
                continue;
            }
            // Any API key can be an actor, and a baseline names the organization's privileged members.
            let is_needed_whole = kind.is_context()
                || kind == ListingKind::OrgApiKeys
                || is_baseline_due && access::ORG_MEMBERS.contains(&kind);
            let id = (scope.clone(), kind);
            if is_needed_whole {
                needs.whole.insert(id);
            } else if !needs.whole.contains(&id) {
                needs.in_part.insert(id);
            }
        }
    }

    /// The organization after the batch, as far as `needs` covers it.
    fn snapshot(&self, stored: &Stored) -> Result<OrgSnapshot, NotLoaded> {
        let transaction = &self.diff.transaction;
        let load = |id: &ScopeId| stored.snapshot_after(id, transaction, is_needed_for_events);
        let projects =
            transaction.listings.projects().iter().map(|project| load(&project.id)).collect::<Result<_, _>>()?;
        Ok(OrgSnapshot { org: load(self.context.org)?, projects })
    }

    /// Returns the transaction, and the reads that would let its events say more.
    pub fn judge(mut self, stored: &Stored) -> Result<(Transaction<'a>, WantedReads), NotLoaded> {
        let context = self.context;
        let mut wanted = std::mem::take(&mut self.diff.wanted);
        let snapshot = if self.needs_snapshot() { Some(self.snapshot(stored)?) } else { None };
        let mut events = Vec::new();
        let mut notes = Notes::new();

        watching::record_privileged_holders(&mut self.diff, self.batch, stored, context)?;
        if context.stage == Stage::ListingsRead {
            events.extend(watching::narrowed_event(&mut self.diff.transaction, context));
            if let Some(snapshot) = &snapshot {
                events.extend(watching::baseline_event(&mut self.diff.transaction, snapshot, context));
            }
        }
        if let Some(snapshot) = &snapshot {
            self.drop_reported_changes(stored, &mut notes)?;
            for change in &mut self.changes {
                settings::restore_last_value(change, stored, &mut notes)?;
            }
            events.extend(self.events(snapshot, stored, &mut notes, &mut wanted)?);
        }
        for (key, warning) in own_secret::warnings(&self.diff, context) {
            if mark_if_new(&key, stored, &mut notes)? {
                events.push(warning);
            }
        }

        let mut transaction = self.diff.transaction;
        let router = context.settings.router(&transaction.listings);
        transaction.alerts = events.into_iter().map(|event| router.alert(event)).collect();
        transaction.notes = notes;
        Ok((transaction, wanted))
    }

    /// Some changes, such as an invitation that is about to expire, come up at every read and are reported once.
    fn drop_reported_changes(&mut self, stored: &Stored, notes: &mut Notes) -> Result<(), NotLoaded> {
        for change in std::mem::take(&mut self.changes) {
            let is_new = match &change.once_key {
                Some(key) => mark_if_new(key, stored, notes)?,
                None => true,
            };
            if is_new {
                self.changes.push(change);
            }
        }
        Ok(())
    }

    /// The events of the changes, with their actors, and then those that only a feed shows.
    fn events(
        &mut self,
        snapshot: &OrgSnapshot,
        stored: &Stored,
        notes: &mut Notes,
        wanted: &mut WantedReads,
    ) -> Result<Vec<Event>, NotLoaded> {
        let context = self.context;
        let listings = &self.diff.transaction.listings;
        let principals = PrincipalEvents::new(snapshot, &self.changes, self.batch, stored, context)?;
        let change_events = self.change_events(&principals, snapshot, wanted);
        follow_ups::request(&self.changes, snapshot, listings, wanted);

        let reported: BTreeSet<usize> = change_events.keys().copied().collect();
        let matcher = Matcher {
            batch: self.batch,
            diff: &self.diff,
            changes: &self.changes,
            reported: &reported,
            snapshot,
            stored,
            context,
        };
        let mut matches = matcher.run(wanted)?;
        notes.append(&mut matches.notes);

        let router = context.settings.router(listings);
        let mut events = Vec::new();
        for (index, event) in change_events {
            let event = with_actor(event, matches.actors.get(&index).copied(), snapshot);
            if !self.changes[index].is_in_new_project || projects::needs_own_event(&event, &events, &router) {
                events.push(event);
            }
        }
        let feed_events = FeedEvents { principals: &principals, snapshot, listings, context };
        for unmatched in &matches.unmatched {
            for entry in &unmatched.entries {
                settings::note_feed_entry(entry, notes);
            }
            if let Some(event) = feed_events.event(unmatched) {
                events.push(with_actor(event, feed::sole_actor(&unmatched.causes), snapshot));
            }
        }

        for entry in matches.undecided {
            hold_cursor(&mut self.diff.transaction, entry);
        }
        Ok(events)
    }

    /// The event of each change that has one, by the change's index.
    fn change_events(
        &self,
        principals: &PrincipalEvents,
        snapshot: &OrgSnapshot,
        wanted: &mut WantedReads,
    ) -> BTreeMap<usize, Event> {
        let now = self.context.now;
        let mut remaining = RemainingPaths::new(snapshot, &self.diff.transaction.listings, now);
        let mut events = BTreeMap::new();
        for (index, change) in self.changes.iter().enumerate() {
            let event = match change.reporting {
                Reporting::Silent => None,
                Reporting::AsResourceEvent => self.resource_event(change, snapshot),
                Reporting::As(_) if change.listing.1 == ListingKind::Project => {
                    projects::event(change, &self.diff, snapshot, self.context)
                }
                Reporting::As(kind) => {
                    let access_change = principals.access_change(kind, change, |principal, location, roles| {
                        remaining.after(change, principal, location, roles, wanted)
                    });
                    access_change.map(|access_change| {
                        let severity = principals.severity(&access_change);
                        let summary = summary::of(&access_change, &principals.label(&access_change), now);
                        Event::new(EventData::Access(Box::new(access_change)), severity, &summary, now)
                    })
                }
            };
            if let Some(event) = event {
                events.insert(index, event);
            }
        }
        events
    }

    /// The event for a change to a listing that `has_own_events`.
    fn resource_event(&self, change: &Change, snapshot: &OrgSnapshot) -> Option<Event> {
        let (scope_id, kind) = &change.listing;
        let scope = snapshot.scopes().find(|scope| scope.scope.id == *scope_id)?;
        let location = locate(&self.diff.transaction.listings, self.context.org, scope_id);
        match kind {
            ListingKind::CustomRoles => custom_roles::event(change, location, scope, self.context),
            ListingKind::NetworkAccess => networks::event(change, location, self.context.now),
            ListingKind::OrgSettings => settings::event(change, location, self.context.now),
            _ => None,
        }
    }
}

/// Records that something is being reported. Returns false if it has been reported before.
fn mark_if_new(key: &NoteKey, stored: &Stored, notes: &mut Notes) -> Result<bool, NotLoaded> {
    if stored.note(key)?.is_some() {
        return Ok(false);
    }
    Ok(notes.insert(key.clone(), String::new()).is_none())
}

/// The feed names an API key only by its public key, so its description is added from the organization's listing.
fn with_actor(event: Event, actor: Option<&Actor>, snapshot: &OrgSnapshot) -> Event {
    let Some(actor) = actor else { return event };
    let key = snapshot.org.entries_of(ListingKind::OrgApiKeys).find(|key| key.name == actor.name);
    let description = key.and_then(|key| key.detail().description.clone());
    Event { actor: Some(Actor { description, ..actor.clone() }), ..event }
}

/// Keeps a feed's cursor from passing an entry that is still undecided, so that the next read returns it again.
fn hold_cursor(transaction: &mut Transaction, entry: &Activity) {
    let feed = ListingKind::feed(entry.feed == transaction.org);
    if !transaction.listings.is_read_or_failing(&entry.feed, feed) {
        return;
    }
    let state = transaction.edit(&entry.feed, feed);
    state.last_read = state.last_read.min(Some(entry.at));
    if let Some(backlog) = &mut state.extra.backlog {
        backlog.resume = backlog.resume.min(entry.at);
    }
}
