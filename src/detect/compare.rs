//! Matches the entries of two reads of one listing.

use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};

use sha2::{Digest, Sha256};

use crate::model::{Entry, Held, Kind, PrincipalKind, Status, Time};

/// One principal before and after.
#[derive(Clone, Debug)]
pub struct Change {
    pub before: Option<Entry>,
    pub after: Option<Entry>,
}

/// How to get from the stored entries to the ones just read.
#[derive(Debug, Default)]
pub struct Delta {
    pub closed: Vec<i64>,
    pub opened: Vec<Entry>,
    pub changes: Vec<Change>,
}

/// Puts a read into its canonical form: ordered by id, and with the invitations that the clock has run out on expired.
pub fn settle(entries: &mut [Entry], now: Time) {
    entries.sort_unstable_by(|a, b| a.id.cmp(&b.id));
    for entry in entries.iter_mut().filter(|entry| entry.has_lapsed(now)) {
        entry.status = Status::Expired;
    }
}

/// A short fingerprint. It is only a cache key: if it ever differs between versions, entries are compared in full.
pub fn digest(value: &(impl Hash + ?Sized)) -> i64 {
    struct Sha(Sha256);
    impl Hasher for Sha {
        fn write(&mut self, bytes: &[u8]) {
            self.0.update(bytes);
        }
        fn finish(&self) -> u64 {
            self.0.clone().finalize().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
        }
    }
    let mut hasher = Sha(Sha256::new());
    value.hash(&mut hasher);
    hasher.finish().cast_signed()
}

/// Pairs by id, then people by address, since Atlas may give an invitee a new id.
pub fn compare(kind: Kind, before: &[Held], after: Vec<Entry>) -> Delta {
    let mut by_id: HashMap<&str, &Held> = before.iter().map(|held| (held.entry.id.as_str(), held)).collect();
    let mut pairs: Vec<(Option<&Held>, Entry)> = after.into_iter().map(|e| (by_id.remove(e.id.as_str()), e)).collect();
    let mut left: Vec<&Held> = before.iter().filter(|held| by_id.contains_key(held.entry.id.as_str())).collect();
    if kind.principal() == Some(PrincipalKind::User) {
        for (old, new) in pairs.iter_mut().filter(|(old, _)| old.is_none()) {
            *old = left.iter().position(|held| same_address(&held.entry, new)).map(|index| left.remove(index));
        }
    }

    let mut delta = Delta::default();
    for held in left {
        delta.closed.push(held.row);
        delta.changes.push(Change { before: Some(held.entry.clone()), after: None });
    }
    for (old, mut new) in pairs {
        if let Some(held) = old {
            if held.entry.says_the_same(&new) {
                continue;
            }
            if held.entry.id == new.id && held.entry.status == new.status {
                let kept = held.entry.roles.intersection(&new.roles).chain(held.entry.teams.intersection(&new.teams));
                new.earlier = kept.map(|key| (key.clone(), held.since(key))).collect();
            }
            delta.closed.push(held.row);
        }
        delta.changes.push(Change { before: old.map(|held| held.entry.clone()), after: Some(new.clone()) });
        delta.opened.push(new);
    }
    delta
}

pub fn same_address(a: &Entry, b: &Entry) -> bool {
    a.name.chars().flat_map(char::to_lowercase).eq(b.name.chars().flat_map(char::to_lowercase))
}

/// Whether a stored id is missing from a read.
pub fn anyone_gone(before: &[Held], after: &[Entry]) -> bool {
    let ids: HashSet<&str> = after.iter().map(|entry| entry.id.as_str()).collect();
    before.iter().any(|held| !ids.contains(held.entry.id.as_str()))
}

/// The later read, plus whoever only the earlier one saw: nobody is gone unless both agree.
pub fn union(kind: Kind, earlier: Vec<Entry>, mut later: Vec<Entry>) -> Vec<Entry> {
    let ids: HashSet<&str> = later.iter().map(|entry| entry.id.as_str()).collect();
    let people = kind.principal() == Some(PrincipalKind::User);
    let hidden: Vec<Entry> = earlier
        .into_iter()
        .filter(|old| !(ids.contains(old.id.as_str()) || people && later.iter().any(|new| same_address(old, new))))
        .collect();
    later.extend(hidden);
    later
}
