//! Records the IP access lists of API keys and service accounts. They are read a few at a time, and raise no events.

use std::collections::{BTreeMap, BTreeSet};

use super::entries::{Delta, compare};
use crate::model::{AccessList, AccessListRead, AccessListState, Entry, ListingKind, ListingState, Read, StoredEntry};

/// Compares the lists that were read with the stored ones, and closes the lists of credentials that no longer exist.
/// The other stored lists are left as they are.
pub fn delta<'a>(
    kind: ListingKind,
    stored: &[StoredEntry],
    lists: &'a BTreeMap<String, AccessList>,
    credentials: &BTreeSet<String>,
) -> Delta<'a> {
    let before: Vec<StoredEntry> = stored
        .iter()
        .filter(|stored| lists.contains_key(&stored.entry.id) || !credentials.contains(&stored.entry.id))
        .cloned()
        .collect();
    let after: Vec<&Entry> = lists.values().map(|list| &list.entry).collect();
    compare(kind, &before, &after)
}

/// Records when each list was read and what it showed, and forgets the credentials that no longer exist.
pub fn record_reads(
    state: &mut ListingState,
    read: &Read,
    lists: &BTreeMap<String, AccessList>,
    credentials: &BTreeSet<String>,
) {
    let last_reads = &mut state.extra.access_lists;
    last_reads.retain(|name, _| credentials.contains(name));

    for (name, list) in lists {
        // A read that began before a feed entry marked the list as outdated may have missed that change.
        let is_still_outdated =
            last_reads.get(name).is_some_and(|last| last.shown == AccessListState::Outdated && list.began < last.began);
        if is_still_outdated {
            continue;
        }
        let shown = if list.entry.networks().is_empty() { AccessListState::Empty } else { AccessListState::Addresses };
        let last = AccessListRead { shown, at: read.span.began, last_used: list.last_used, began: list.began };
        last_reads.insert(name.clone(), last);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Coverage, ReadOutcome, Span, Tick, Time};

    #[test]
    fn a_list_that_was_not_due_stays_and_that_of_a_deleted_credential_ends() {
        let stored = |row, name| StoredEntry { row, from: Time::default(), entry: Entry::new(name, name) };
        let stored = [stored(1, "kept"), stored(2, "deleted")];
        let no_lists = BTreeMap::new();
        let credentials = BTreeSet::from(["kept".to_owned()]);
        assert_eq!(delta(ListingKind::KeyAccessLists, &stored, &no_lists, &credentials).closed, [2]);
    }

    #[test]
    fn a_list_stays_outdated_until_a_read_that_began_after_the_feed_said_so() {
        let read =
            Read::new(ListingKind::KeyAccessLists, Vec::new(), Span::default(), ReadOutcome::Ended(Coverage::Read));
        for (noted, began, expected) in [
            (AccessListState::Outdated, 4, AccessListState::Outdated),
            (AccessListState::Outdated, 6, AccessListState::Empty),
            (AccessListState::Addresses, 4, AccessListState::Empty),
        ] {
            let mut state = ListingState::default();
            let name = "key".to_owned();
            let noted = AccessListRead { at: Time::default(), last_used: None, shown: noted, began: Tick(5) };
            state.extra.access_lists.insert(name.clone(), noted);
            let list = AccessList { entry: Entry::default(), last_used: None, began: Tick(began) };
            record_reads(&mut state, &read, &[(name.clone(), list)].into(), &[name.clone()].into());
            assert_eq!(state.extra.access_lists[&name].shown, expected, "{noted:?} {began}");
        }
    }
}
