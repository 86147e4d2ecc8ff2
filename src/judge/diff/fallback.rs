//! The first read of a project's flattened user list, which is the fallback when the organization's users are denied.
//!
//! That read has no stored entries to be compared with. So that no change is lost in the switch, it is compared with
//! the access that the other listings last showed.

use std::collections::{BTreeMap, BTreeSet};

use super::entries::{Difference, compare};
use crate::judge::stored::{NotLoaded, Stored};
use crate::model::{Entry, ListingId, ListingKind, Listings, Roles, ScopeId, ScopeSnapshot, StoredEntry, Time, access};

/// Whether a read of `kind` is a fallback that takes over. It is if the organization's listing was read more recently
/// than the fallback and while the project was watched, and the rest of `basis` is known.
pub fn is_taking_over(listings: &Listings, org: &ScopeId, project: &ScopeId, kind: ListingKind) -> bool {
    let Some(replaced) = kind.fallback_for() else { return false };
    let Some(org_read) = last_successful_read(listings, org, replaced) else { return false };

    let fallback_read = last_successful_read(listings, project, kind);
    let watched_since = listings.get(project, ListingKind::Project).and_then(|state| state.first_read);
    fallback_read.is_none_or(|at| at <= org_read)
        && watched_since.is_none_or(|at| at <= org_read)
        && listings.is_known(project, ListingKind::ProjectUsers)
        && listings.is_known(project, ListingKind::ProjectTeams)
}

fn last_successful_read(listings: &Listings, scope: &ScopeId, kind: ListingKind) -> Option<Time> {
    listings.get(scope, kind).filter(|state| state.was_read)?.last_read
}

/// The listings from which the last known access is worked out.
pub fn basis(org: &ScopeId, project: &ScopeId) -> [ListingId; 3] {
    [
        (org.clone(), ListingKind::OrgUsers),
        (project.clone(), ListingKind::ProjectUsers),
        (project.clone(), ListingKind::ProjectTeams),
    ]
}

/// How the flattened list differs from the last known access.
pub fn differences(
    flattened: &[&Entry],
    org: &ScopeId,
    project: &ScopeId,
    stored: &Stored,
    now: Time,
) -> Result<Vec<Difference>, NotLoaded> {
    let mut org_snapshot = ScopeSnapshot::default();
    let mut project_snapshot = ScopeSnapshot::default();
    for id in basis(org, project) {
        let (_, kind) = id;
        let snapshot = if kind.is_org_level() { &mut org_snapshot } else { &mut project_snapshot };
        snapshot.entries.insert(kind, stored.entries(&id)?.to_vec());
    }

    let expected = expected_entries(&org_snapshot, &project_snapshot, flattened, now);
    let mut differences = compare(ListingKind::IndirectUsers, &expected, flattened).differences;
    // Invitations that had ended gave no access, so they are not among the expected entries and would look new.
    differences
        .retain(|difference| difference.before.iter().chain(&difference.after).any(|entry| entry.status.is_live()));
    Ok(differences)
}

/// What the flattened list would show if nothing had changed: each person once, with the roles of all their paths.
fn expected_entries(org: &ScopeSnapshot, project: &ScopeSnapshot, flattened: &[&Entry], now: Time) -> Vec<StoredEntry> {
    let mut by_address: BTreeMap<String, Entry> = BTreeMap::new();
    for path in access::paths(org, project, now) {
        let person = &path.holder.entry;
        let expected = by_address.entry(person.name.to_lowercase()).or_insert_with(|| Entry {
            roles: Roles::new(),
            teams: BTreeSet::new(),
            ..person.clone()
        });

        // Atlas may list a person without their roles, which does not mean that they have lost them.
        let is_listed_without_roles =
            flattened.iter().any(|listed| listed.has_id_or_name(&person.name) && listed.roles.is_empty());
        if !is_listed_without_roles && let Some(role) = path.role {
            expected.roles.insert(role.into_owned());
        }
    }
    by_address.into_values().map(|entry| StoredEntry { row: 0, from: now, entry }).collect()
}
