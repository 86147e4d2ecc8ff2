//! The credentials' access lists are read a few at a time, and raise no events.

use std::collections::{BTreeMap, BTreeSet};

use super::entries::{Delta, compare};
use crate::model::{AccessList, AccessListRead, ListShown, ListingKind, ListingState, Read, StoredEntry};

/// A read speaks for the credentials whose lists it has, and for those that are gone.
pub fn delta<'a>(
    kind: ListingKind,
    stored: &[StoredEntry],
    lists: &'a BTreeMap<String, AccessList>,
    all: &BTreeSet<String>,
) -> Delta<'a> {
    let is_spoken_for = |held: &&StoredEntry| lists.contains_key(&held.entry.id) || !all.contains(&held.entry.id);
    let before = Vec::from_iter(stored.iter().filter(is_spoken_for).cloned());
    compare(kind, &before, &Vec::from_iter(lists.values().map(|list| &list.entry)))
}

pub fn note_reads(state: &mut ListingState, read: &Read, lists: &BTreeMap<String, AccessList>, all: &BTreeSet<String>) {
    state.extra.access_lists.retain(|name, _| all.contains(name));
    for (name, list) in lists {
        let is_outdated_since = |noted: &AccessListRead| noted.shown == ListShown::Outdated && list.began < noted.began;
        if state.extra.access_lists.get(name).is_some_and(is_outdated_since) {
            continue;
        }
        let shown = if list.entry.networks().is_empty() { ListShown::Empty } else { ListShown::Addresses };
        let last = AccessListRead { shown, at: read.span.began, last_used: list.last_used, began: list.began };
        state.extra.access_lists.insert(name.clone(), last);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Coverage, Entry, ReadOutcome, Span, Tick, Time};

    #[test]
    fn a_list_that_was_not_due_stays_and_that_of_a_deleted_credential_ends() {
        let stored = |row, name| StoredEntry { row, from: Time::default(), entry: Entry::new(name, name) };
        let (stored, none) = ([stored(1, "kept"), stored(2, "deleted")], BTreeMap::new());
        assert_eq!(delta(ListingKind::KeyAccessLists, &stored, &none, &["kept".to_owned()].into()).closed, [2]);
    }

    #[test]
    fn a_list_stays_outdated_until_a_read_that_began_after_the_feed_said_so() {
        let read =
            Read::new(ListingKind::KeyAccessLists, Vec::new(), Span::default(), ReadOutcome::Ended(Coverage::Read));
        for (noted, began, expected) in [
            (ListShown::Outdated, 4, ListShown::Outdated),
            (ListShown::Outdated, 6, ListShown::Empty),
            (ListShown::Addresses, 4, ListShown::Empty),
        ] {
            let (mut state, name) = (ListingState::default(), "key".to_owned());
            let noted = AccessListRead { at: Time::default(), last_used: None, shown: noted, began: Tick(5) };
            state.extra.access_lists.insert(name.clone(), noted);
            let list = AccessList { entry: Entry::default(), last_used: None, began: Tick(began) };
            note_reads(&mut state, &read, &[(name.clone(), list)].into(), &[name.clone()].into());
            assert_eq!(state.extra.access_lists[&name].shown, expected, "{noted:?} {began}");
        }
    }
}
