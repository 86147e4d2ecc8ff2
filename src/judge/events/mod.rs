//! The second step: from a diff to a transaction with its events.

mod changed;
mod custom_roles;
mod feed_only;
mod networks;
mod own_secret;
mod principals;
mod projects;
mod remaining;
mod settings;
mod summary;
mod watching;

use std::collections::{BTreeMap, BTreeSet};

use changed::Changed;
use principals::PrincipalEvents;
use remaining::Remaining;

use super::batch::Batch;
use super::change::{self, Change, Reporting};
use super::context::{Context, Stage, place};
use super::diff::Diff;
use super::feed::{self, Matcher};
use super::freshness::WantedReads;
use super::stored::{Needs, NotLoaded, Stored};
use crate::model::{Activity, Actor, Event, ListingKind, NoteKey, Notes, OrgSnapshot, ScopeId, Transaction, access};

/// A diff with its changes, ready to be told once `needs` are loaded.
pub struct Draft<'a> {
    batch: &'a Batch,
    diff: Diff<'a>,
    changes: Vec<Change>,
    context: Context<'a>,
}

/// Whether events may have to name entries of a listing of this kind.
fn bears_on_events(kind: ListingKind) -> bool {
    kind.source().is_some() && (kind.principal().is_some() || kind.is_context())
}

impl<'a> Draft<'a> {
    pub fn new(batch: &'a Batch, diff: Diff<'a>, context: Context<'a>) -> Self {
        Self { batch, changes: change::all(&diff, context), diff, context }
    }

    fn unused_entries(&self) -> impl Iterator<Item = &Activity> {
        self.diff.feed_entries.iter().filter(|seen| !seen.is_used).map(|seen| seen.entry)
    }

    fn has_a_baseline_due(&self) -> bool {
        self.context.stage == Stage::ListingsRead && watching::has_a_baseline(&self.diff.transaction.listings)
    }

    fn needs_the_world(&self) -> bool {
        !self.changes.is_empty() || self.unused_entries().next().is_some() || self.has_a_baseline_due()
    }

    /// If there is anything to tell: in the whole organization, all that goes by the names concerned, and whatever
    /// gives those entries their meaning.
    pub fn needs(&self) -> Needs {
        let (diff, org, mut needs) = (&self.diff, self.context.org, Needs::default());
        needs.notes.extend(self.changes.iter().filter_map(|change| change.once.clone()));
        needs.notes.extend(own_secret::warnings(diff, self.context).into_iter().map(|(key, _)| key));
        needs.notes.extend(feed::note_keys(&self.changes, diff, org));
        needs.whole.extend(watching::needs(diff, org));
        if !self.needs_the_world() {
            return needs;
        }

        let entries = self.changes.iter().flat_map(|change| change.before.iter().chain(&change.after));
        needs.names.extend(entries.flat_map(|entry| [entry.id.clone(), entry.name.to_lowercase()]));
        let subjects = self.unused_entries().filter_map(|entry| entry.subject.as_ref());
        needs.names.extend(subjects.flat_map(|subject| [subject.clone(), subject.to_lowercase()]));

        let named_by_a_change = self.changes.iter().map(|change| &change.listing);
        needs.whole.extend(named_by_a_change.filter_map(|(scope, kind)| Some((scope.clone(), kind.holder_listing()?))));
        let names_org_members = self.has_a_baseline_due();
        for (scope, kind, _) in
            diff.transaction.listings.all().filter(|(_, kind, it)| it.is_known() && bears_on_events(*kind))
        {
            // An actor can be any key.
            let is_whole = kind.is_context()
                || kind == ListingKind::OrgApiKeys
                || names_org_members && access::ORG_MEMBERS.contains(&kind);
            let id = (scope.clone(), kind);
            if is_whole || needs.whole.contains(&id) {
                needs.whole.insert(id)
            } else {
                needs.in_part.insert(id)
            };
        }
        needs
    }

    /// The organization after the batch, as far as `needs` has it.
    fn world(&self, stored: &Stored) -> Result<OrgSnapshot, NotLoaded> {
        let transaction = &self.diff.transaction;
        let scope = |id: &ScopeId| stored.holdings_after(id, transaction, bears_on_events);
        let projects =
            transaction.listings.projects().iter().map(|project| scope(&project.id)).collect::<Result<_, _>>()?;
        Ok(OrgSnapshot { org: scope(self.context.org)?, projects })
    }

    /// The transaction, and the reads that would let its events say more.
    pub fn judge(mut self, stored: &Stored) -> Result<(Transaction<'a>, WantedReads), NotLoaded> {
        let (context, mut wanted) = (self.context, std::mem::take(&mut self.diff.wanted));
        let world = self.needs_the_world().then(|| self.world(stored)).transpose()?;
        watching::note_holders(&mut self.diff, self.batch, stored, context)?;
        let mut events = Vec::new();
        if context.stage == Stage::ListingsRead {
            events.extend(watching::narrowed(&mut self.diff.transaction, context));
            events.extend(
                world.as_ref().and_then(|world| watching::baseline(&mut self.diff.transaction, world, context)),
            );
        }

        let mut notes = Notes::new();
        if let Some(world) = &world {
            let mut new_changes = Vec::new();
            for change in std::mem::take(&mut self.changes) {
                if change.once.as_ref().map_or(Ok(true), |key| is_first_time(key, stored, &mut notes))? {
                    new_changes.push(change);
                }
            }
            self.changes = new_changes;
            events.extend(self.tell(world, stored, &mut notes, &mut wanted)?);
        }
        for (key, warning) in own_secret::warnings(&self.diff, context) {
            events.extend(is_first_time(&key, stored, &mut notes)?.then_some(warning));
        }

        let mut transaction = self.diff.transaction;
        let router = context.settings.router(&transaction.listings);
        transaction.alerts = events.into_iter().map(|event| router.alert(event)).collect();
        transaction.notes = notes;
        Ok((transaction, wanted))
    }

    /// The changes with their actors, and then what only a feed shows.
    fn tell(
        &mut self,
        world: &OrgSnapshot,
        stored: &Stored,
        notes: &mut Notes,
        wanted: &mut WantedReads,
    ) -> Result<Vec<Event>, NotLoaded> {
        let (batch, diff, changes, context) = (self.batch, &self.diff, &self.changes[..], self.context);
        let narrator = PrincipalEvents::new(world, changes, batch, stored, context)?;
        let mut remaining = Remaining::new(world, &diff.transaction.listings, context.now);
        let mut events: BTreeMap<usize, Event> = BTreeMap::new();
        for (index, change) in changes.iter().enumerate() {
            let event = match change.telling {
                Reporting::Not => None,
                Reporting::BySource => self.tell_by_source(change, world),
                Reporting::As(kind) if change.listing.1 == ListingKind::Project => {
                    projects::event(kind, change, diff, world, context)
                }
                Reporting::As(kind) => narrator.event(kind, change).map(|mut event| {
                    remaining.add_to(&mut event.data, change, wanted);
                    Event { summary: summary::of(&event, context.now), ..event }
                }),
            };
            events.extend(event.map(|event| (index, event)));
        }
        principals::want_follow_ups(changes, world, &diff.transaction.listings, wanted);

        let told: BTreeSet<usize> = events.keys().copied().collect();
        let mut account = Matcher { batch, diff, changes, told: &told, world, stored, context }.account(wanted)?;
        notes.append(&mut account.notes);
        let mut all = Vec::new();
        for (index, event) in events {
            all.push(with_actor(event, account.actors.get(&index).copied(), world));
        }
        for leftover in &account.leftovers {
            let event = feed_only::event(leftover, &narrator, world, &diff.transaction.listings, context);
            all.extend(event.map(|event| with_actor(event, feed::sole_actor(&leftover.causes), world)));
        }
        account.undecided.iter().for_each(|entry| hold_cursor(&mut self.diff.transaction, entry));
        Ok(all)
    }

    fn tell_by_source(
        &self,
        Change { listing: (scope, kind), before, after, .. }: &Change,
        world: &OrgSnapshot,
    ) -> Option<Event> {
        let Context { org, settings, now, .. } = self.context;
        let (holdings, data) =
            (world.scopes().find(|it| it.scope.id == *scope)?, place(&self.diff.transaction.listings, org, scope));
        let (before, after, policy) = (before.as_ref(), after.as_ref(), &settings.policy);
        let changed = Changed { before, after, holdings, data, policy, now };
        match kind {
            ListingKind::CustomRoles => custom_roles::event(&changed),
            ListingKind::NetworkAccess => networks::event(&changed),
            ListingKind::OrgSettings => settings::event(&changed),
            _ => None,
        }
    }
}

/// Notes that something is told now. False if it has been before.
fn is_first_time(key: &NoteKey, stored: &Stored, notes: &mut Notes) -> Result<bool, NotLoaded> {
    Ok(stored.note(key)?.is_none() && notes.insert(key.clone(), String::new()).is_none())
}

/// An actor that is an API key gets the key's description.
fn with_actor(mut event: Event, actor: Option<&Actor>, world: &OrgSnapshot) -> Event {
    event.data.actor = actor.map(|actor| {
        let key = world.org.of(ListingKind::OrgApiKeys).iter().find(|stored| stored.entry.name == actor.name);
        Actor { description: key.and_then(|stored| stored.entry.detail().description.clone()), ..actor.clone() }
    });
    event
}

/// Keeps a feed's cursor from passing an entry that is still undecided.
fn hold_cursor(transaction: &mut Transaction, entry: &Activity) {
    let feed = ListingKind::feed(entry.feed == transaction.org);
    if transaction.listings.is_tracked(&entry.feed, feed) {
        let state = transaction.edit(&entry.feed, feed);
        state.last_read = state.last_read.min(Some(entry.at));
        if let Some(backlog) = &mut state.extra.backlog {
            backlog.resume = backlog.resume.min(entry.at);
        }
    }
}
