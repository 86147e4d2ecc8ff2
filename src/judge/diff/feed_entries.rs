//! Merges the feed entries of a batch into one list, and finds the listings that they show to be out of date.

use std::collections::BTreeSet;

use strum::IntoEnumIterator;

use crate::judge::batch::Batch;
use crate::judge::freshness::WantedReads;
use crate::judge::stored::{NotLoaded, Stored};
use crate::model::{AccessListState, Activity, ListingKind, NoteKey, Tick, Transaction};
use crate::sources;

/// A feed entry, with what the audit knows about it.
#[derive(Clone, Copy)]
pub struct SeenEntry<'a> {
    pub entry: &'a Activity,
    /// The end of the batch's first read that returned the entry.
    pub seen: Tick,
    /// In an earlier batch, the entry has explained a change or has been reported.
    pub is_used: bool,
}

/// Returns each feed entry of a batch once, oldest first.
pub fn collect<'a>(batch: &'a Batch, stored: &Stored) -> Result<Vec<SeenEntry<'a>>, NotLoaded> {
    let mut feeds: Vec<_> = batch.feeds().collect();
    feeds.sort_by_key(|(_, span, _)| span.to);

    let mut entries = Vec::new();
    let mut ids = BTreeSet::new();
    for (_, span, feed) in feeds {
        for entry in feed.entries.iter().rev() {
            if ids.insert(&entry.id) {
                let is_used = stored.note(&NoteKey::EntryUsed(entry.id.clone()))?.is_some();
                entries.push(SeenEntry { entry, seen: span.to, is_used });
            }
        }
    }

    // The sort is stable, so entries of the same second keep the order of their feed.
    entries.sort_by_key(|seen| seen.entry.at);
    Ok(entries)
}

/// Asks for the listings that new feed entries show to be out of date, among those that raise no events themselves.
/// For example, any entry about an API key may mean that its access list has changed.
pub fn request_outdated_listings(entries: &[SeenEntry], transaction: &mut Transaction, wanted: &mut WantedReads) {
    for seen in entries.iter().filter(|seen| !seen.is_used) {
        for kind in ListingKind::iter() {
            if (sources::spec(kind).is_outdated_by)(seen.entry.name) {
                request_if_older(kind, seen, transaction, wanted);
            }
        }
    }
}

fn request_if_older(kind: ListingKind, seen: &SeenEntry, transaction: &mut Transaction, wanted: &mut WantedReads) {
    let scope = if kind.is_org_level() { transaction.org.clone() } else { seen.entry.scope.clone() };
    let Some(state) = transaction.listings.get(&scope, kind).filter(|state| state.is_known()) else { return };

    // Access lists are read one credential at a time, so the list of the entry's credential has an age of its own.
    if kind.credential_listing().is_some()
        && let Some(credential) = &seen.entry.subject
        && let Some(mut list) = state.extra.access_lists.get(credential).copied()
    {
        if list.began < seen.seen {
            list.shown = AccessListState::Outdated;
            list.began = seen.seen;
            transaction.edit(&scope, kind).extra.access_lists.insert(credential.clone(), list);
            wanted.listings.insert((scope, kind));
        }
    } else if state.age.read < seen.seen {
        wanted.listings.insert((scope, kind));
    }
}
