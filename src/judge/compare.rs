//! Matches the entries of two reads of one listing.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use crate::model::{Entry, Kind, Listing, PrincipalKind, Status, StoredEntry, Time, digest, text};

/// One principal before and after.
#[derive(Clone, Debug)]
pub struct Difference {
    pub before: Option<Entry>,
    pub after: Option<Entry>,
}

/// How to get from the stored entries to the ones just read.
#[derive(Debug, Default)]
pub struct Delta<'a> {
    pub closed: Vec<i64>,
    pub opened: Vec<Cow<'a, Entry>>,
    pub changes: Vec<Difference>,
}

/// Puts a read into its canonical form: ordered by id, and with the invitations that the clock has run out on expired.
pub fn settle(listing: &mut Listing, now: Time) {
    listing.entries.sort_unstable_by(|a, b| a.id.cmp(&b.id));
    for entry in listing.entries.iter_mut().filter(|entry| entry.has_lapsed(now)) {
        entry.status = Status::Expired;
    }
    listing.digest = digest(&listing.entries);
}

/// Pairs by id, then people by address, since Atlas may give an invitee a new id.
pub fn compare<'a>(kind: Kind, before: &[StoredEntry], after: &[&'a Entry]) -> Delta<'a> {
    let mut by_id: HashMap<&str, &StoredEntry> = before.iter().map(|held| (held.entry.id.as_str(), held)).collect();
    let mut pairs: Vec<(Option<&StoredEntry>, &Entry)> =
        after.iter().map(|new| (by_id.remove(new.id.as_str()), *new)).collect();
    let mut left: Vec<&StoredEntry> = before.iter().filter(|held| by_id.contains_key(held.entry.id.as_str())).collect();
    if kind.principal() == Some(PrincipalKind::User) {
        for (old, new) in pairs.iter_mut().filter(|(old, _)| old.is_none()) {
            *old = left.iter().position(|held| same_address(&held.entry, new)).map(|index| left.remove(index));
        }
    }

    let mut delta = Delta::default();
    for held in left {
        delta.closed.push(held.row);
        delta.changes.push(Difference { before: Some(held.entry.clone()), after: None });
    }
    for (old, new) in pairs.into_iter().filter(|(old, new)| old.is_none_or(|held| !held.entry.says_the_same(new))) {
        let mut version = Cow::Borrowed(new);
        if let Some(held) = old.filter(|held| held.entry.id == new.id && held.entry.status == new.status) {
            let kept = held.entry.roles.intersection(&new.roles).chain(held.entry.teams.intersection(&new.teams));
            version.to_mut().earlier = kept.map(|key| (key.clone(), held.since(key))).collect();
        }
        delta.closed.extend(old.map(|held| held.row));
        delta.opened.push(version);
        delta.changes.push(Difference { before: old.map(|held| held.entry.clone()), after: Some(new.clone()) });
    }
    delta
}

pub fn same_address(a: &Entry, b: &Entry) -> bool {
    text::same_in_any_case(&a.name, &b.name)
}

/// Paging is by offset, so a removal between two pages hides an innocent row, and an empty list may be a hiccup.
pub fn may_hide_rows(listing: &Listing) -> bool {
    listing.pages > 1 || listing.may_lack_rows || listing.entries.is_empty()
}

/// Whether believing a read that may hide rows would lose someone, or leave them out of a first read.
pub fn needs_second_look(stored: Option<&[StoredEntry]>, listing: &Listing) -> bool {
    let ids: HashSet<&str> = listing.entries.iter().map(|entry| entry.id.as_str()).collect();
    stored.map_or(listing.may_lack_rows, |stored| stored.iter().any(|held| !ids.contains(held.entry.id.as_str())))
}

/// Adds whoever only the earlier read saw to the later one: nobody is gone unless both agree. True if they do.
pub fn unite(kind: Kind, earlier: Vec<Entry>, later: &mut Vec<Entry>) -> bool {
    let (sizes, people) = ((earlier.len(), later.len()), kind.principal() == Some(PrincipalKind::User));
    let ids: HashSet<&str> = later.iter().map(|entry| entry.id.as_str()).collect();
    let is_in_later =
        |old: &Entry| ids.contains(old.id.as_str()) || people && later.iter().any(|new| same_address(old, new));
    let hidden: Vec<Entry> = earlier.into_iter().filter(|old| !is_in_later(old)).collect();
    later.extend(hidden);
    sizes == (later.len(), later.len())
}

/// Whether a project's user list already speaks for a legacy invitation. Atlas may list one invitation in both
/// places, and an acceptance may fall between our two reads.
pub fn is_covered(invitation: &Entry, users: &[&Entry], user_changes: &[Difference]) -> bool {
    let covers =
        |user: &Entry| same_address(user, invitation) && (user.status.is_live() || !invitation.status.is_live());
    let has_just_ended = |old: &Entry| same_address(old, invitation) && old.expires_at() == invitation.expires_at();
    users.iter().copied().any(covers)
        || user_changes.iter().filter_map(|change| change.before.as_ref()).any(has_just_ended)
}

/// Turns "a legacy invitation vanished" and "a user appeared" into one change of that user.
pub fn join(invitation_changes: &mut Vec<Difference>, users: &[&Entry], user_changes: &mut [Difference]) {
    invitation_changes.retain(|change| {
        let (Some(invitation), None) = (&change.before, &change.after) else { return true };
        let arrived =
            |c: &&mut Difference| c.before.is_none() && c.after.as_ref().is_some_and(|u| same_address(u, invitation));
        if let Some(arrival) = user_changes.iter_mut().find(arrived) {
            arrival.before = Some(invitation.clone());
        }
        !users.iter().any(|user| same_address(user, invitation))
    });
}
