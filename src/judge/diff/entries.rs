//! Matches the entries of two reads of one listing.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use crate::model::{Entry, Listing, ListingKind, PrincipalKind, Status, StoredEntry, Time, digest, text};

/// One entry before and after.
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
    pub differences: Vec<Difference>,
}

impl<'a> Delta<'a> {
    /// For a listing of which nothing is stored, and nothing is to be told.
    pub fn opening(entries: &[&'a Entry]) -> Self {
        Self { opened: entries.iter().copied().map(Cow::Borrowed).collect(), ..Self::default() }
    }
}

/// Puts a read into its canonical form: ordered by id, and with the invitations that the clock has run out on expired.
pub fn normalise(listing: &mut Listing, now: Time) {
    listing.entries.sort_unstable_by(|a, b| a.id.cmp(&b.id));
    for entry in listing.entries.iter_mut().filter(|entry| entry.has_lapsed(now)) {
        entry.status = Status::Expired;
    }
    listing.digest = digest(&listing.entries);
}

/// Pairs by id, then people by address, since Atlas may give an invitee a new id.
pub fn compare<'a>(kind: ListingKind, before: &[StoredEntry], after: &[&'a Entry]) -> Delta<'a> {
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
        delta.differences.push(Difference { before: Some(held.entry.clone()), after: None });
    }
    for (old, new) in pairs.into_iter().filter(|(old, new)| old.is_none_or(|held| !held.entry.has_same_content(new))) {
        let mut version = Cow::Borrowed(new);
        if let Some(held) = old.filter(|held| held.entry.id == new.id && held.entry.status == new.status) {
            let kept = held.entry.items().filter(|item| new.items().any(|new_item| new_item == *item));
            version.to_mut().earlier = kept.map(|item| (item.to_owned(), held.since(item))).collect();
        }
        delta.closed.extend(old.map(|held| held.row));
        delta.opened.push(version);
        let mut before = old.map(|held| held.entry.clone());
        before.iter_mut().for_each(|old| (crate::sources::spec(kind).upgrade_entry)(old, new));
        delta.differences.push(Difference { before, after: Some(new.clone()) });
    }
    delta
}

pub fn same_address(a: &Entry, b: &Entry) -> bool {
    text::eq_ignore_case(&a.name, &b.name)
}

/// Paging is by offset, so a removal between two pages hides an innocent row, and an empty list may be a hiccup.
pub fn may_hide_rows(listing: &Listing) -> bool {
    listing.pages > 1 || listing.may_lack_rows || listing.entries.is_empty()
}

/// Whether rows seem to be missing, whatever is stored: its only page has fewer than Atlas counts, or a flattened list
/// lacks even the organization's owners.
pub fn is_short(kind: ListingKind, listing: &Listing) -> bool {
    listing.pages == 1 && listing.may_lack_rows || kind.is_fallback() && listing.entries.is_empty()
}

/// Whether believing a read that may hide rows would lose someone, or leave them out of a first read.
pub fn needs_second_read(stored: Option<&[StoredEntry]>, listing: &Listing) -> bool {
    let ids: HashSet<&str> = listing.entries.iter().map(|entry| entry.id.as_str()).collect();
    stored.map_or(listing.may_lack_rows, |stored| stored.iter().any(|held| !ids.contains(held.entry.id.as_str())))
}

/// Adds whoever only the earlier read saw to the later one: nobody is gone unless both agree. True if they do.
pub fn unite(kind: ListingKind, earlier: Vec<Entry>, later: &mut Vec<Entry>) -> bool {
    let (sizes, people) = ((earlier.len(), later.len()), kind.principal() == Some(PrincipalKind::User));
    let ids: HashSet<&str> = later.iter().map(|entry| entry.id.as_str()).collect();
    let is_in_later =
        |old: &Entry| ids.contains(old.id.as_str()) || people && later.iter().any(|new| same_address(old, new));
    let hidden: Vec<Entry> = earlier.into_iter().filter(|old| !is_in_later(old)).collect();
    later.extend(hidden);
    sizes == (later.len(), later.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is an id and a name, as `1:ada`.
    fn entries(text: &str) -> Vec<Entry> {
        text.split_whitespace().filter_map(|word| word.split_once(':')).map(|(id, name)| Entry::new(id, name)).collect()
    }

    fn stored(text: &str) -> Vec<StoredEntry> {
        (0..).zip(entries(text)).map(|(row, entry)| StoredEntry { row, from: Time::default(), entry }).collect()
    }

    #[test]
    fn only_people_are_the_same_under_a_new_id() {
        let (before, after) = (stored("1:ada 2:bob"), entries("3:Ada 2:bob"));
        for (kind, differences) in [(ListingKind::ProjectUsers, 1), (ListingKind::ProjectTeams, 2)] {
            let delta = compare(kind, &before, &Vec::from_iter(&after));
            assert_eq!((delta.differences.len(), delta.closed, delta.opened.len()), (differences, vec![0], 1));
        }
    }

    #[test]
    fn nobody_is_gone_unless_two_reads_agree() {
        for (kind, earlier, later, size, do_agree) in [
            (ListingKind::ProjectUsers, "1:ada 2:bob", "2:bob 1:ada", 2, true),
            (ListingKind::ProjectUsers, "1:ada 2:bob", "1:ada", 2, false),
            (ListingKind::ProjectUsers, "1:ada", "1:ada 2:bob", 2, false),
            (ListingKind::ProjectUsers, "1:ada", "3:ada", 1, true),
            (ListingKind::ProjectTeams, "1:sre", "3:sre", 2, false),
        ] {
            let mut united = entries(later);
            assert_eq!(
                (unite(kind, entries(earlier), &mut united), united.len()),
                (do_agree, size),
                "{earlier}, {later}"
            );
        }
    }

    #[test]
    fn a_reply_is_doubted_only_where_a_row_can_be_missing() {
        let listing =
            |text, pages, may_lack_rows| Listing { entries: entries(text), pages, may_lack_rows, ..Listing::default() };
        let (whole, short, paged, empty) =
            (listing("1:ada", 1, false), listing("1:ada", 1, true), listing("1:ada", 2, true), listing("", 1, false));
        let all = [&whole, &short, &paged, &empty];
        assert_eq!(all.map(may_hide_rows), [false, true, true, true]);
        assert!(may_hide_rows(&listing("1:ada", 2, false)));
        assert_eq!(all.map(|it| is_short(ListingKind::ProjectUsers, it)), [false, true, false, false]);
        assert_eq!(all.map(|it| needs_second_read(None, it)), [false, true, true, false]);
        assert_eq!(all.map(|it| needs_second_read(Some(&stored("1:ada")), it)), [false, false, false, true]);
    }

    #[test]
    fn a_role_keeps_its_age_only_within_one_membership() {
        let entry = |id, status, roles: &[&str]| Entry {
            status,
            roles: roles.iter().map(|role| crate::model::Role::named(*role)).collect(),
            ..Entry::new(id, "ada")
        };
        let before = [StoredEntry { row: 1, from: Time::default(), entry: entry("1", Status::Pending, &["old"]) }];
        for (id, status, kept) in [("1", Status::Pending, 1), ("2", Status::Pending, 0), ("1", Status::Active, 0)] {
            let after = entry(id, status, &["old", "new"]);
            assert_eq!(
                compare(ListingKind::ProjectUsers, &before, &[&after]).opened[0].earlier.len(),
                kept,
                "{after:?}"
            );
        }
    }
}
