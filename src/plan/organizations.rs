//! Decides which organizations are watched and by which credentials, and makes the plan for each.

use std::collections::BTreeSet;

use super::discovery::{Discoveries, LastDiscovery};
use super::org_context::{ConfigChange, OrgContext};
use super::projects;
use super::targets::{Plan, Target, TargetStatus};
use crate::model::{ListingKind, ScopeId, Watch};

impl Discoveries<'_> {
    /// Returns a plan for each organization that has a selected project, or that was watched before.
    pub fn plans(&self) -> Vec<Plan> {
        let mut orgs: BTreeSet<&ScopeId> = self.selected_projects().into_iter().map(|project| &project.org).collect();
        for (org, listings) in self.known.iter() {
            if listings.is_read_or_failing(org, ListingKind::Organization) {
                orgs.insert(org);
            }
        }
        orgs.into_iter().filter_map(|org| plan(&OrgContext::new(self, org))).collect()
    }
}

/// Returns None if the organization has no credential, but one that is failing may turn out to be its own.
fn plan(org: &OrgContext) -> Option<Plan> {
    if org.readers.is_empty() && may_have_missed_projects(org) {
        return None;
    }
    let projects = projects::targets(org);
    Some(Plan {
        org: org_target(org, &projects),
        discovery: discovery_record(org, &projects),
        projects,
        span: org.discoveries.span,
        is_first: org.previous.is_none(),
    })
}

/// Whether the list of projects failed or was short for a credential that may belong to this organization.
fn may_have_missed_projects(org: &OrgContext) -> bool {
    let discoveries = org.discoveries;
    for (reader, discovery) in discoveries.all.iter().enumerate() {
        if !discovery.is_incomplete() && !discovery.was_list_short {
            continue;
        }
        // A credential that cannot sign in and belongs to no organization may be this one's under a new name.
        let is_unplaced = !discoveries.known_orgs().any(|(id, _)| discoveries.belongs_to(reader, id));
        if is_unplaced || org.readers.contains(&reader) {
            return true;
        }
    }
    false
}

/// Returns what is stored for the next discovery to be compared with.
fn discovery_record(org: &OrgContext, projects: &[Target]) -> LastDiscovery {
    let mut at = org.discoveries.span.began;
    let mut seen: BTreeSet<ScopeId> = org.found.keys().copied().cloned().collect();
    seen.extend(org.settings().watches.iter().flat_map(Watch::project_ids));

    // A discovery that may have missed projects only adds to the previous one, so that a missed project can still be
    // recognized as new or old when it shows up.
    if let Some(previous) = &org.previous
        && may_have_missed_projects(org)
    {
        at = previous.at;
        seen.extend(previous.seen.iter().cloned());
    }
    seen.retain(|id| !projects.iter().any(|project| project.scope.id == *id));

    let since = match &org.previous {
        Some(previous) if org.config_change == ConfigChange::Unchanged => previous.since.unwrap_or(at),
        _ => at,
    };
    let selections: Vec<String> = org.readers.iter().map(|&reader| org.watch(reader).selection()).collect();
    LastDiscovery {
        at,
        seen,
        selection: selections.join("\n"),
        credentials: org.settings().fingerprint(&org.readers),
        since: Some(since),
    }
}

fn org_target(org: &OrgContext, projects: &[Target]) -> Target {
    let readers = org_readers(org, projects);
    let status = org_status(org, &readers);

    let mut discovered_orgs = org.discoveries.all.iter().flat_map(|discovery| &discovery.orgs);
    let scope = match discovered_orgs.find(|named| named.id == *org.id) {
        Some(named) => named.clone(),
        None => org.listings.named(org.id),
    };

    let is_read_or_failing = org.listings.is_read_or_failing(org.id, ListingKind::Organization);
    let was_blind = !is_read_or_failing && projects.iter().all(|project| project.was_blind);
    Target { scope, is_org: true, status, readers, created: None, was_blind }
}

/// Returns the credentials that read the organization's own listings. Normally they are those that read its projects.
fn org_readers(org: &OrgContext, projects: &[Target]) -> Vec<usize> {
    let mut readers: BTreeSet<usize> = projects.iter().flat_map(|project| &project.readers).copied().collect();

    // An organization stays watched when its last project is deleted.
    if projects.is_empty()
        && org.config_change != ConfigChange::Selection
        && let Some(last_reader) = last_reader(org)
    {
        readers.insert(last_reader);
        readers.extend(&org.readers);
    }

    // A credential does not leave the organization just because its list of projects came back empty.
    if org.config_change == ConfigChange::Unchanged {
        for (_, state) in org.listings.of(org.id) {
            if state.is_known() {
                readers.extend(org.settings().reader(&state.credential));
            }
        }
    }
    readers.into_iter().collect()
}

/// Returns the credential that last confirmed the organization, unless the config has dropped or replaced it.
fn last_reader(org: &OrgContext) -> Option<usize> {
    let state = org.listings.get(org.id, ListingKind::Organization)?;
    let reader = org.settings().reader(&state.credential)?;
    if org.settings().is_replaced(state.extra.credential_fingerprint, &[reader]) { None } else { Some(reader) }
}

/// An organization is confirmed unless the list of projects failed for every one of its readers.
fn org_status(org: &OrgContext, readers: &[usize]) -> TargetStatus {
    let Some(&first_reader) = readers.first() else { return TargetStatus::Deselected };
    let have_all_failed = readers.iter().all(|&reader| org.discovery(reader).list_failure.is_some());
    match &org.discovery(first_reader).list_failure {
        Some(failure) if have_all_failed => TargetStatus::Unreachable(failure.clone()),
        _ => TargetStatus::Confirmed,
    }
}
