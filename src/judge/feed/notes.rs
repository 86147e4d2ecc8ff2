//! The notes by which the matching remembers earlier batches.

use std::collections::BTreeSet;

use super::names::{listing_of_change, listing_of_entry, subject_of};
use super::subject::ObservedChange;
use crate::judge::change::Change;
use crate::judge::diff::Diff;
use crate::judge::stored::{NotLoaded, Stored};
use crate::model::{Activity, ListingId, NoteKey, Notes, ScopeId, Time};

const MAX_ARRIVALS_KEPT: usize = 32;

/// The keys of the notes that `Matcher::run` reads.
pub fn note_keys(changes: &[Change], diff: &Diff, org: &ScopeId) -> Vec<NoteKey> {
    let mut keys: Vec<NoteKey> = changes.iter().map(listing_of_change).map(NoteKey::AwaitedEntries).collect();
    for seen in diff.feed_entries.iter().filter(|seen| !seen.is_used) {
        keys.push(NoteKey::AwaitedEntries(listing_of_entry(seen.entry)));
        keys.push(arrivals_key(org, seen.entry));
    }
    keys
}

pub fn mark_used(entry: &Activity, notes: &mut Notes) {
    notes.insert(NoteKey::EntryUsed(entry.id.clone()), String::new());
}

/// The changes to a listing that earlier batches found no feed entry for.
pub fn awaited_changes(listing: &ListingId, stored: &Stored) -> Result<Vec<ObservedChange>, NotLoaded> {
    let json = stored.note(&NoteKey::AwaitedEntries(listing.clone()))?;
    Ok(json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default())
}

pub fn set_awaited_changes(listing: &ListingId, changes: &[ObservedChange], notes: &mut Notes) {
    let json = serde_json::to_string(changes).unwrap_or_default();
    notes.insert(NoteKey::AwaitedEntries(listing.clone()), json);
}

fn arrivals_key(org: &ScopeId, entry: &Activity) -> NoteKey {
    NoteKey::ProjectArrivals { org: org.clone(), name: subject_of(entry) }
}

/// When the subject of an entry was added or invited to the organization's projects. `notes` are those of this batch.
pub fn project_arrivals(
    org: &ScopeId,
    entry: &Activity,
    stored: &Stored,
    notes: &Notes,
) -> Result<BTreeSet<Time>, NotLoaded> {
    let key = arrivals_key(org, entry);
    let stored_json = stored.note(&key)?;
    let json = notes.get(&key).map(String::as_str).or(stored_json);
    Ok(json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default())
}

/// Adds the time of an entry to its subject's `project_arrivals`.
pub fn add_project_arrival(
    org: &ScopeId,
    entry: &Activity,
    stored: &Stored,
    notes: &mut Notes,
) -> Result<(), NotLoaded> {
    let mut arrivals = project_arrivals(org, entry, stored, notes)?;
    if arrivals.insert(entry.at) {
        let latest: Vec<&Time> = arrivals.iter().rev().take(MAX_ARRIVALS_KEPT).collect();
        let json = serde_json::to_string(&latest).unwrap_or_default();
        notes.insert(arrivals_key(org, entry), json);
    }
    Ok(())
}
