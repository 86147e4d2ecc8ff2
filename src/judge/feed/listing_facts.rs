//! What the listings say about the subject of a feed entry, and whether they are recent enough to be compared with it.

use chrono::{SubsecRound, TimeDelta};

use super::names::name_in_feed;
use super::subject::SubjectState;
use crate::judge::context::Context;
use crate::judge::diff::{Diff, SeenEntry};
use crate::judge::freshness::WantedReads;
use crate::model::{
    Activity, Coverage, Effect, ListingId, ListingKind, Listings, OrgSnapshot, PendingNotice, PrincipalKind, ScopeId,
    Time,
};

/// Two timestamps from Atlas, or our estimate of its clock, are taken to be off by no more than this.
pub const MAX_CLOCK_SKEW: TimeDelta = TimeDelta::seconds(5);

/// Whether a listing shows what feed entries about `in_feed` did. For a project's users, so do its legacy invitations.
fn shows_entries_about(listing: ListingKind, in_feed: ListingKind) -> bool {
    listing.in_feed() == in_feed && !listing.is_fallback()
}

pub fn subject_state(id: &ListingId, name: &str, snapshot: &OrgSnapshot, listings: &Listings) -> SubjectState {
    let (scope_id, kind) = id;
    let Some(principal) = kind.principal() else { return SubjectState::NotAPrincipal(kind.transient()) };
    if name.is_empty() {
        return SubjectState::Unnamed;
    }

    let mut is_listed = false;
    if let Some(scope) = snapshot.scopes().find(|scope| scope.scope.id == *scope_id) {
        for (_, entries) in scope.entries.iter().filter(|(listing, _)| shows_entries_about(**listing, *kind)) {
            for stored in entries.iter().filter(|stored| name_in_feed(*kind, &stored.entry) == name) {
                if stored.entry.status.is_live() {
                    return SubjectState::Live;
                }
                is_listed = true;
            }
        }
    }

    if is_listed {
        SubjectState::InvitationEnded
    } else if principal == PrincipalKind::User && !listings.is_read_or_failing(scope_id, ListingKind::LegacyInvitations)
    {
        SubjectState::AbsentOrHidden
    } else {
        SubjectState::Absent
    }
}

/// Whether the subject is a database user, and no user of that name can have a password.
pub fn is_passwordless((scope, kind): &ListingId, name: &str, snapshot: &OrgSnapshot) -> bool {
    if *kind != ListingKind::DatabaseUsers {
        return false;
    }
    let Some(project) = snapshot.project(scope) else { return false };
    !project.entries_of(*kind).any(|user| user.name == name && user.may_have_password())
}

/// Returns when a listing was last read, if that read shows what all of `entries` did. Otherwise it asks for a new
/// read.
pub fn read_time_after(
    entries: &[&SeenEntry],
    (scope, kind): &ListingId,
    listings: &Listings,
    now: Time,
    wanted: &mut WantedReads,
) -> Option<Time> {
    // Ada switched off the requirement for multi-factor authentication. If the settings can be read, the entry waits,
    // because their listing reports the change better. If they cannot, it is reported by itself at once.
    let need_no_listing = entries.iter().all(|seen| seen.entry.effect.needs_no_listing());
    let is_readable = listings.get(scope, *kind).is_some_and(|state| state.coverage == Coverage::Read);
    if need_no_listing && (kind.is_feed() || !is_readable) {
        return Some(now);
    }

    let last_logged = entries.iter().map(|seen| seen.entry.at).max()?;
    let last_seen = entries.iter().map(|seen| seen.seen).max()?;
    let ends_with_an_arrival = entries.last().is_some_and(|seen| seen.entry.effect == Effect::Granted);

    let mut oldest_read = now;
    for (listing, state) in listings.of(scope) {
        if !shows_entries_about(listing, *kind) || !state.coverage.is_read_or_failing() {
            continue;
        }
        if !state.was_read {
            return None;
        }
        let read_at = state.last_read?;

        // A read that began after the feed returned the entries is certain to be newer, so one is always asked for.
        // The timestamps decide only if that read cannot be made. Even then, a single empty reply is not believed
        // against a feed which says that Eve was just added.
        let is_newer_by_order = wanted.require_read_after(listings, [(scope, listing)], last_seen);
        let is_suspiciously_empty = ends_with_an_arrival && listing == *kind && state.is_empty();
        let is_newer_by_clock =
            !is_suspiciously_empty && (last_logged + MAX_CLOCK_SKEW..=now + MAX_CLOCK_SKEW).contains(&read_at);
        if !is_newer_by_order && !is_newer_by_clock {
            return None;
        }
        oldest_read = oldest_read.min(read_at);
    }
    Some(oldest_read)
}

/// Whether an entry can be reported by itself. One that cannot is left unused, for a change that has yet to be read.
pub fn is_watched(entry: &Activity, listings: &Listings) -> bool {
    if entry.effect.needs_no_listing() {
        return listings.is_read_or_failing(&entry.scope, ListingKind::own(entry.kind.is_org_level()));
    }
    let has_feed_only_events = entry.kind.principal().is_some() || entry.kind.transient().is_some();
    has_feed_only_events && listings.is_read_or_failing(&entry.scope, entry.kind)
}

/// Whether an entry is about the time before the audit watched its feed or its listing.
///
/// If Ada added and removed Eve a minute before the first poll, that is not reported. The feed of a new project is
/// different: it counts as watched from the project's creation, even if its first read failed.
pub fn is_before_baseline(entry: &Activity, diff: &Diff, context: Context) -> bool {
    let feed = ListingKind::feed(entry.feed == *context.org);
    let feed_before_batch = context.listings.get(&entry.feed, feed);
    let was_feed_watched = diff.is_new_project(&entry.feed)
        || feed_before_batch
            .is_some_and(|state| state.is_known() || state.pending_notice() == Some(&PendingNotice::Gains));

    let listings = &diff.transaction.listings;
    if !was_feed_watched || is_before_first_read(entry, &entry.feed, feed, listings) {
        return true;
    }

    // A security change or a new password means the same whatever the listing held. Every version has marked these
    // entries as used, so reporting them does not repeat an event after an upgrade.
    let depends_on_listing = !entry.effect.needs_no_listing() && entry.effect != Effect::Updated;
    depends_on_listing && is_before_first_read(entry, &entry.scope, entry.kind, listings)
}

fn is_before_first_read(entry: &Activity, scope: &ScopeId, kind: ListingKind, listings: &Listings) -> bool {
    let first_read = listings.get(scope, kind).and_then(|state| state.first_read);
    first_read.is_some_and(|first_read| entry.at < first_read.trunc_subsecs(0))
}
