//! Compares two reads of one listing, and decides when a read may be missing rows.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use crate::model::{Entry, Listing, ListingKind, PrincipalKind, Status, StoredEntry, Time, digest, text};
use crate::sources;

/// The old and the new version of an entry. One of them is None if the entry was added or removed.
#[derive(Clone, Debug)]
pub struct Difference {
    pub before: Option<Entry>,
    pub after: Option<Entry>,
}

/// How to get from the stored entries to the ones just read.
#[derive(Debug, Default)]
pub struct Delta<'a> {
    /// The rows of the stored versions that end.
    pub closed: Vec<i64>,
    /// The versions that begin.
    pub opened: Vec<Cow<'a, Entry>>,
    pub differences: Vec<Difference>,
}

impl<'a> Delta<'a> {
    /// Opens all entries without listing them as differences. This saves copying them for a first read.
    pub fn opening(entries: &[&'a Entry]) -> Self {
        Self { opened: entries.iter().copied().map(Cow::Borrowed).collect(), ..Self::default() }
    }

    fn add_removal(&mut self, old: &StoredEntry) {
        self.closed.push(old.row);
        self.differences.push(Difference { before: Some(old.entry.clone()), after: None });
    }

    fn add_arrival(&mut self, new: &'a Entry) {
        self.opened.push(Cow::Borrowed(new));
        self.differences.push(Difference { before: None, after: Some(new.clone()) });
    }

    fn add_edit(&mut self, kind: ListingKind, old: &StoredEntry, new: &'a Entry) {
        self.closed.push(old.row);
        self.opened.push(with_inherited_ages(old, new));

        // An earlier version may have stored the entry in another form, which must not look like a change.
        let mut before = old.entry.clone();
        (sources::spec(kind).upgrade_entry)(&mut before, new);
        self.differences.push(Difference { before: Some(before), after: Some(new.clone()) });
    }
}

/// The new version of an entry. The roles and other items that it keeps also keep their ages, unless the id or the
/// status has changed.
fn with_inherited_ages<'a>(old: &StoredEntry, new: &'a Entry) -> Cow<'a, Entry> {
    if old.entry.id != new.id || old.entry.status != new.status {
        return Cow::Borrowed(new);
    }
    let kept_items = old.entry.items().filter(|item| new.items().any(|new_item| new_item == *item));
    let earlier = kept_items.map(|item| (item.to_owned(), old.since(item))).collect();
    Cow::Owned(Entry { earlier, ..new.clone() })
}

/// Puts a read into its canonical form: it sorts the entries by id, marks the invitations that are past their expiry
/// time as expired, and sets the digest.
pub fn normalise(listing: &mut Listing, now: Time) {
    listing.entries.sort_unstable_by(|left, right| left.id.cmp(&right.id));
    for entry in &mut listing.entries {
        if entry.has_lapsed(now) {
            entry.status = Status::Expired;
        }
    }
    listing.digest = digest(&listing.entries);
}

/// Compares the stored entries with those of a read. Entries are paired by id. The people who are left are then paired
/// by email address, because Atlas may give an invitee a new id.
pub fn compare<'a>(kind: ListingKind, before: &[StoredEntry], after: &[&'a Entry]) -> Delta<'a> {
    let mut by_id: HashMap<&str, &StoredEntry> = before.iter().map(|old| (old.entry.id.as_str(), old)).collect();
    let mut pairs: Vec<(Option<&StoredEntry>, &Entry)> = Vec::with_capacity(after.len());
    for &new in after {
        pairs.push((by_id.remove(new.id.as_str()), new));
    }
    let mut unpaired: Vec<&StoredEntry> =
        before.iter().filter(|old| by_id.contains_key(old.entry.id.as_str())).collect();

    if kind.principal() == Some(PrincipalKind::User) {
        for (old, new) in &mut pairs {
            if old.is_none()
                && let Some(index) = unpaired.iter().position(|candidate| same_address(&candidate.entry, new))
            {
                *old = Some(unpaired.remove(index));
            }
        }
    }

    let mut delta = Delta::default();
    for old in unpaired {
        delta.add_removal(old);
    }
    for (old, new) in pairs {
        match old {
            None => delta.add_arrival(new),
            Some(old) if old.entry.has_same_content(new) => {}
            Some(old) => delta.add_edit(kind, old, new),
        }
    }
    delta
}

pub fn same_address(left: &Entry, right: &Entry) -> bool {
    text::eq_ignore_case(&left.name, &right.name)
}

/// Whether a read may be missing rows. Paging is by offset, so a removal between two pages hides another row, and an
/// empty list may be a passing fault of Atlas.
pub fn may_hide_rows(listing: &Listing) -> bool {
    listing.pages > 1 || listing.may_lack_rows || listing.entries.is_empty()
}

/// Whether a read shows by itself that rows are missing. Either its only page has fewer rows than Atlas counts, or it
/// is a flattened list that lacks even the organization's owners.
pub fn is_short(kind: ListingKind, listing: &Listing) -> bool {
    let is_below_count = listing.pages == 1 && listing.may_lack_rows;
    is_below_count || (kind.is_fallback() && listing.entries.is_empty())
}

/// Whether accepting a read that may hide rows would remove a stored entry, or could leave one out of a first read.
pub fn needs_second_read(stored: Option<&[StoredEntry]>, listing: &Listing) -> bool {
    let Some(stored) = stored else { return listing.may_lack_rows };
    let ids: HashSet<&str> = listing.entries.iter().map(|entry| entry.id.as_str()).collect();
    stored.iter().any(|old| !ids.contains(old.entry.id.as_str()))
}

/// Adds to the later read the entries that only the earlier one has, so that nobody is gone unless both reads agree.
/// Returns whether the two reads listed the same entries.
pub fn unite(kind: ListingKind, earlier: Vec<Entry>, later: &mut Vec<Entry>) -> bool {
    let have_same_size = earlier.len() == later.len();
    let lists_people = kind.principal() == Some(PrincipalKind::User);
    let later_ids: HashSet<&str> = later.iter().map(|entry| entry.id.as_str()).collect();

    let mut only_in_earlier = Vec::new();
    for old in earlier {
        let is_in_later =
            later_ids.contains(old.id.as_str()) || (lists_people && later.iter().any(|new| same_address(&old, new)));
        if !is_in_later {
            only_in_earlier.push(old);
        }
    }

    let reads_agree = have_same_size && only_in_earlier.is_empty();
    later.extend(only_in_earlier);
    reads_agree
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Role;

    /// Makes an entry of each word, which is an id and a name such as `1:ada`.
    fn entries(text: &str) -> Vec<Entry> {
        text.split_whitespace().filter_map(|word| word.split_once(':')).map(|(id, name)| Entry::new(id, name)).collect()
    }

    fn stored(text: &str) -> Vec<StoredEntry> {
        (0..).zip(entries(text)).map(|(row, entry)| StoredEntry { row, from: Time::default(), entry }).collect()
    }

    #[test]
    fn only_people_are_the_same_under_a_new_id() {
        let before = stored("1:ada 2:bob");
        let after = entries("3:Ada 2:bob");
        for (kind, differences) in [(ListingKind::ProjectUsers, 1), (ListingKind::ProjectTeams, 2)] {
            let delta = compare(kind, &before, &Vec::from_iter(&after));
            assert_eq!(delta.differences.len(), differences);
            assert_eq!(delta.closed, [0]);
            assert_eq!(delta.opened.len(), 1);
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
            assert_eq!(unite(kind, entries(earlier), &mut united), do_agree, "{earlier}, {later}");
            assert_eq!(united.len(), size, "{earlier}, {later}");
        }
    }

    #[test]
    fn a_reply_is_doubted_only_where_a_row_can_be_missing() {
        let listing =
            |text, pages, may_lack_rows| Listing { entries: entries(text), pages, may_lack_rows, ..Listing::default() };
        let whole = listing("1:ada", 1, false);
        let short = listing("1:ada", 1, true);
        let paged = listing("1:ada", 2, true);
        let empty = listing("", 1, false);

        let all = [&whole, &short, &paged, &empty];
        assert_eq!(all.map(may_hide_rows), [false, true, true, true]);
        assert!(may_hide_rows(&listing("1:ada", 2, false)));
        assert_eq!(all.map(|read| is_short(ListingKind::ProjectUsers, read)), [false, true, false, false]);
        assert_eq!(all.map(|read| needs_second_read(None, read)), [false, true, true, false]);
        assert_eq!(all.map(|read| needs_second_read(Some(&stored("1:ada")), read)), [false, false, false, true]);
    }

    #[test]
    fn a_role_keeps_its_age_only_within_one_membership() {
        let entry = |id, status, roles: &[&str]| Entry {
            status,
            roles: roles.iter().map(|role| Role::named(*role)).collect(),
            ..Entry::new(id, "ada")
        };
        let before = [StoredEntry { row: 1, from: Time::default(), entry: entry("1", Status::Pending, &["old"]) }];
        for (id, status, kept) in [("1", Status::Pending, 1), ("2", Status::Pending, 0), ("1", Status::Active, 0)] {
            let after = entry(id, status, &["old", "new"]);
            let delta = compare(ListingKind::ProjectUsers, &before, &[&after]);
            assert_eq!(delta.opened[0].earlier.len(), kept, "{after:?}");
        }
    }
}
