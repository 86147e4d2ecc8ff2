//! Checks `access.transient`, which says that something came and went, or was different for a while.

use std::collections::BTreeSet;

use crate::fake_atlas::Member;
use crate::simulation::oracle::truth::{direct_roles, find_member, status_at};
use crate::simulation::oracle::{CheckResult, Event, feed, require};
use crate::simulation::world::{FeedEntry, Snapshot};

/// The types of the feed entries about a change of roles end in one of these.
const ROLE_CHANGE_SUFFIXES: [&str; 3] = ["ROLES_CHANGED", "ROLES_CHANGED_AUDIT", "ROLES_MODIFIED"];

pub fn check(event: &Event, snapshots: &[Snapshot]) -> CheckResult {
    let mut entries: Vec<&FeedEntry> =
        feed::entries(snapshots).filter(|entry| entry.project_id() == event.project_id()).collect();

    let has_happened = match event.text("/data/transient") {
        "network" => {
            count_by_suffix(&entries, &["ENTRY_ADDED"]) > 0 && count_by_suffix(&entries, &["ENTRY_REMOVED"]) > 0
        }
        "custom_role" => count_by_suffix(&entries, &["ROLE_UPDATED"]) > 1,
        "roles" => {
            entries.retain(|entry| entry.has_same_subject(event));
            count_by_suffix(&entries, &ROLE_CHANGE_SUFFIXES) > 1
        }
        // The other kinds are "membership" and "team".
        _ => {
            snapshots_show_join_and_leave(event, snapshots)
                || feed_shows_join_and_leave(event, snapshots)
                || has_lapsed_legacy_invitation(event, snapshots)
        }
    };
    require!(has_happened, "invented: nothing came and went");
    Ok(())
}

fn count_by_suffix(entries: &[&FeedEntry], suffixes: &[&str]) -> usize {
    entries.iter().filter(|entry| suffixes.iter().any(|suffix| entry.type_name().ends_with(suffix))).count()
}

/// Whether the principal gained a membership in one snapshot and lacks it in a later one.
fn snapshots_show_join_and_leave(event: &Event, snapshots: &[Snapshot]) -> bool {
    let memberships: Vec<BTreeSet<String>> = snapshots.iter().map(|snapshot| memberships_in(snapshot, event)).collect();
    for index in 1..memberships.len() {
        for gained in memberships[index].difference(&memberships[index - 1]) {
            if memberships[index..].iter().any(|later| !later.contains(gained)) {
                return true;
            }
        }
    }
    false
}

/// Names the principal's memberships of the kind that the event is about: in teams, or in the event's scope. Each name
/// includes the member's id, so that a new id counts as a new membership.
fn memberships_in(snapshot: &Snapshot, event: &Event) -> BTreeSet<String> {
    let Some(member) = find_member(&snapshot.org, event.principal()) else {
        return BTreeSet::new();
    };
    if event.text("/data/transient") == "team" {
        return member.teams.iter().map(|team| format!("{team}{}", member.id)).collect();
    }

    let is_listed = direct_roles(member, event.principal(), event.project_id()).is_some();
    if is_listed && status_at(member, snapshot.at) != "rejected" {
        BTreeSet::from([member.id.clone()])
    } else {
        BTreeSet::new()
    }
}

/// Whether the feed has a removal of the principal after another entry about them. The snapshots miss this if a single
/// change adds and removes the principal, or creates a database user again under the same id.
fn feed_shows_join_and_leave(event: &Event, snapshots: &[Snapshot]) -> bool {
    let entries: Vec<&FeedEntry> = feed::entries(snapshots).filter(|entry| entry.has_same_subject(event)).collect();
    let mut from_first_join = entries.iter().skip_while(|entry| entry.is_removal());
    if from_first_join.any(|entry| entry.is_removal()) {
        return true;
    }

    // Entries on different feeds have no order within one second. A legacy invitation that follows a removal so
    // closely can be read as preceding it.
    let (removals, joins): (Vec<&FeedEntry>, Vec<&FeedEntry>) = entries.iter().partition(|entry| entry.is_removal());
    let has_unordered_pair = removals.iter().any(|removal| joins.iter().any(|join| are_unordered(removal, join)));
    has_unordered_pair && !legacy_invitations(event, snapshots).is_empty()
}

fn are_unordered(first: &FeedEntry, second: &FeedEntry) -> bool {
    first.json["created"] == second.json["created"] && first.is_on_org_feed != second.is_on_org_feed
}

/// A legacy invitation that expires or is rejected disappears without a feed entry.
fn has_lapsed_legacy_invitation(event: &Event, snapshots: &[Snapshot]) -> bool {
    legacy_invitations(event, snapshots).iter().any(|invitation| status_at(invitation, event.at) != "pending")
}

/// Returns the event's principal from each snapshot in which they have a legacy invitation.
fn legacy_invitations<'a>(event: &Event, snapshots: &'a [Snapshot]) -> Vec<&'a Member> {
    let versions = snapshots.iter().filter_map(|snapshot| find_member(&snapshot.org, event.principal()));
    versions.filter(|member| member.legacy).collect()
}
