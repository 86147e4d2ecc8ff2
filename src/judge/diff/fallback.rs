//! When a project's flattened user list begins to stand in for the organization's users, it has something to be held
//! against: the access that was last known.

use std::collections::BTreeMap;

use super::entries::{Difference, compare};
use crate::judge::stored::{NotLoaded, Stored};
use crate::model::{Entry, ListingId, ListingKind, ScopeId, ScopeSnapshot, StoredEntry, Time, access};

/// The listings from which that access is worked out.
pub fn basis(org: &ScopeId, project: &ScopeId) -> [ListingId; 3] {
    [
        (org.clone(), ListingKind::OrgUsers),
        (project.clone(), ListingKind::ProjectUsers),
        (project.clone(), ListingKind::ProjectTeams),
    ]
}

pub fn differences(
    flattened: &[&Entry],
    org: &ScopeId,
    project: &ScopeId,
    stored: &Stored,
    now: Time,
) -> Result<Vec<Difference>, NotLoaded> {
    let (mut members, mut own) = (ScopeSnapshot::default(), ScopeSnapshot::default());
    for id @ (_, kind) in &basis(org, project) {
        let holdings = if kind.is_org_level() { &mut members } else { &mut own };
        holdings.entries.insert(*kind, stored.entries(id)?.to_vec());
    }

    let mut known: BTreeMap<String, Entry> = BTreeMap::new();
    for path in access::paths(&members, &own, now) {
        let person = &path.holder.entry;
        let without_roles = || Entry { roles: Default::default(), teams: Default::default(), ..person.clone() };
        // Atlas may list these people without their roles, which is no loss of them.
        let has_no_roles =
            flattened.iter().any(|listed| listed.has_id_or_name(&person.name) && listed.roles.is_empty());
        let role = path.role.filter(|_| !has_no_roles).map(std::borrow::Cow::into_owned);
        known.entry(person.name.to_lowercase()).or_insert_with(without_roles).roles.extend(role);
    }
    let known: Vec<StoredEntry> = known.into_values().map(|entry| StoredEntry { row: 0, from: now, entry }).collect();

    // Invitations that had ended gave no access, and so are not among the known.
    let mut differences = compare(ListingKind::IndirectUsers, &known, flattened).differences;
    differences.retain(|it| it.before.iter().chain(&it.after).any(|entry| entry.status.is_live()));
    Ok(differences)
}
