//! Decides which projects of an organization are watched, by which credentials, and which are new or gone.

use chrono::{SubsecRound, TimeDelta};

use super::discovery::Discovery;
use super::org_context::{ConfigChange, OrgContext};
use super::targets::{Target, TargetStatus};
use super::unplaced;
use crate::model::{Cause, Coverage, ListingKind, Named, Project, ScopeId, Time};

/// How far the audit's estimate of Atlas's clock may be off.
const MAX_CLOCK_ERROR: TimeDelta = TimeDelta::seconds(5);

/// Returns a target for each project that was watched before, and then for each that is selected for the first time.
pub fn targets(org: &OrgContext) -> Vec<Target> {
    let mut targets = Vec::new();
    for stored in org.listings.projects() {
        let scope = match org.found.get(&stored.id) {
            Some(project) => project.named.clone(),
            None => stored,
        };
        targets.push(watched_target(org, scope));
    }
    for project in org.found.values() {
        if !org.listings.is_read_or_failing(&project.named.id, ListingKind::Project) {
            targets.extend(new_target(org, project));
        }
    }
    targets
}

fn watched_target(org: &OrgContext, scope: Named) -> Target {
    let mut watchers = org.readers.clone();
    watchers.retain(|&reader| org.discoveries.keeps_watching(reader, &scope, &org.listings, org.previous.as_ref()));

    let status = watched_status(org, &scope.id, &watchers);
    let is_deselected = matches!(status, TargetStatus::Deselected);
    let readers = if is_deselected { Vec::new() } else { watched_readers(org, &scope.id, &watchers) };
    Target { scope, status, readers, ..Target::default() }
}

/// Decides what has become of a watched project. `watchers` are the credentials that go on watching it.
fn watched_status(org: &OrgContext, id: &ScopeId, watchers: &[usize]) -> TargetStatus {
    if watchers.is_empty() {
        return TargetStatus::Deselected;
    }

    let discoveries: Vec<&Discovery> = watchers.iter().map(|&reader| org.discovery(reader)).collect();
    let mut as_watchers_found_it = discoveries.iter().filter_map(|discovery| discovery.found.get(id));
    if as_watchers_found_it.any(|project| project.org == *org.id) {
        return TargetStatus::Confirmed;
    }

    let mut as_anyone_found_it = org.discoveries.all.iter().filter_map(|discovery| discovery.found.get(id));
    let has_moved = as_anyone_found_it.any(|project| project.org != *org.id);
    if has_moved || discoveries.iter().any(|discovery| discovery.shows_gone(id)) {
        return TargetStatus::Gone;
    }

    if is_dropped_by_new_credentials(org, id, watchers) {
        return TargetStatus::Deselected;
    }
    match discoveries.iter().find_map(|discovery| discovery.lookup_failures.get(id)) {
        Some(failure) => TargetStatus::Unreachable(failure.clone()),
        None => TargetStatus::Assumed,
    }
}

/// Whether the operator has replaced a project's credential by ones that are all denied access to it. That ends the
/// watching, unless the config names the project by its id.
fn is_dropped_by_new_credentials(org: &OrgContext, id: &ScopeId, watchers: &[usize]) -> bool {
    let is_named_by_id = watchers.iter().any(|&reader| org.watch(reader).project_ids().any(|named| named == *id));
    let is_denied_to_all = watchers.iter().all(|&reader| {
        org.discovery(reader).lookup_failures.get(id).is_some_and(|failure| failure.cause == Cause::Denied)
    });
    let last_reader = org.listings.get(id, ListingKind::Project).and_then(|state| state.extra.credential_fingerprint);
    !is_named_by_id && is_denied_to_all && org.settings().is_replaced(last_reader, watchers)
}

/// Returns the credentials that read a watched project. Those that found it come first.
fn watched_readers(org: &OrgContext, id: &ScopeId, watchers: &[usize]) -> Vec<usize> {
    let (mut readers, others): (Vec<usize>, Vec<usize>) =
        watchers.iter().partition(|&&reader| org.discovery(reader).found.contains_key(id));
    if readers.is_empty() {
        return others;
    }

    // A credential that may merely be having trouble stays, so that what only it can read is not taken for a gap.
    for reader in others {
        let has_read_project = org.listings.of(id).any(|(_, state)| state.credential == org.watch(reader).name);
        if has_read_project || org.discovery(reader).is_incomplete() {
            readers.push(reader);
        }
    }
    readers
}

/// Returns the target for a project that is not watched yet, or None if no credential that found it selects it.
fn new_target(org: &OrgContext, project: &Project) -> Option<Target> {
    let id = &project.named.id;
    let selecting = org.readers.iter().filter(|&&reader| org.watch(reader).selects(&project.named));
    let (mut readers, others): (Vec<usize>, Vec<usize>) =
        selecting.partition(|&&reader| org.discovery(reader).found.contains_key(id));
    if readers.is_empty() {
        return None;
    }

    let was_blind = unplaced::was_project_failing(org.discoveries, id)
        || readers.iter().all(|&reader| unplaced::was_discovery_failing(org.discoveries, reader));

    // The other credentials may have missed it only because it was created between two credentials' discoveries.
    let created = creation_time_if_new(org, project);
    if created.is_some_and(|at| at >= org.discoveries.span.began - MAX_CLOCK_ERROR) {
        readers.extend(others);
    }

    let scope = project.named.clone();
    Some(Target { scope, is_org: false, status: TargetStatus::Confirmed, readers, created, was_blind })
}

/// Returns when a project was created, if it is new in Atlas and not just new to the audit. A project that was gone and
/// has come back counts as created at this discovery.
fn creation_time_if_new(org: &OrgContext, project: &Project) -> Option<Time> {
    let id = &project.named.id;
    let state = org.listings.get(id, ListingKind::Project);
    if org.discoveries.gone.contains(id) || state.is_some_and(|state| state.coverage == Coverage::Gone) {
        return Some(org.discoveries.span.began);
    }

    let previous = org.previous.as_ref()?;
    if state.is_some() || previous.seen.contains(id) {
        return None;
    }

    let created = match project.created {
        Some(created) => created,
        // Without a date from Atlas, a project that appears with another selection may be an old one.
        None if org.config_change == ConfigChange::Selection => return None,
        None => previous.at,
    };
    let earliest_new = match org.config_change {
        // Every discovery with this config should have seen it. One that did not had a list that was short or late.
        ConfigChange::Unchanged => previous.since.unwrap_or(previous.at) - MAX_CLOCK_ERROR,
        ConfigChange::Credentials => previous.at - MAX_CLOCK_ERROR,
        ConfigChange::Selection => previous.at.trunc_subsecs(0),
    };
    if created >= earliest_new { Some(created) } else { None }
}
