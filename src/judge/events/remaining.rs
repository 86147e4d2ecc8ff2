//! After a loss of access: whether another way in remains.

use std::collections::{BTreeSet, HashMap};

use crate::judge::change::Change;
use crate::judge::freshness::WantedReads;
use crate::model::access::{self, AccessListings, Path};
use crate::model::{
    EventType, ListingKind, Listings, Location, OrgSnapshot, Principal, PrincipalKind, Role, RoleChange, ScopeId,
    ScopeSnapshot, Time, Via,
};

/// The listings on which a claim rests.
type Basis<'a> = Vec<(&'a ScopeId, ListingKind)>;

pub struct RemainingPaths<'a> {
    snapshot: &'a OrgSnapshot,
    listings: &'a Listings,
    now: Time,
    projects: HashMap<&'a ScopeId, &'a ScopeSnapshot>,
    /// The paths into each project that has come up so far, by the lower-case name of their holder.
    paths: HashMap<&'a ScopeId, HashMap<String, Vec<Path<'a>>>>,
}

impl<'a> RemainingPaths<'a> {
    pub fn new(snapshot: &'a OrgSnapshot, listings: &'a Listings, now: Time) -> Self {
        let projects = snapshot.projects.iter().map(|project| (&project.scope.id, project)).collect();
        Self { snapshot, listings, now, projects, paths: HashMap::new() }
    }

    /// The ways by which a principal still gets into the projects at `location`. None if the change is no loss, or if
    /// no read that is newer than the loss confirms an answer. The reads that would confirm one are added to `wanted`.
    pub fn after(
        &mut self,
        change: &Change,
        principal: &Principal,
        location: &Location,
        roles: &RoleChange,
        wanted: &mut WantedReads,
    ) -> Option<Vec<Via>> {
        let has_only_one_path = matches!(principal.kind, PrincipalKind::DatabaseUser | PrincipalKind::Team);
        if has_only_one_path || !is_a_loss(change, roles) {
            return None;
        }
        let projects: Vec<&ScopeSnapshot> =
            location.projects().iter().filter_map(|project| self.projects.get(&project.id).copied()).collect();
        if projects.is_empty() {
            return None;
        }

        let listings = self.listings;
        let changed_listing = (&change.listing.0, change.listing.1);
        let mut is_confirmed = |basis: Basis| {
            let others = basis.into_iter().filter(|listing| *listing != changed_listing);
            wanted.require_read_after(listings, others, change.period.seen)
        };
        if let Some(confirmed) = self.confirmed_paths(principal, &projects, &mut is_confirmed) {
            return (!confirmed.is_empty()).then_some(confirmed);
        }
        let basis = self.basis_of_no_path(principal, &projects)?;
        is_confirmed(basis).then(Vec::new)
    }

    /// Those of the principal's stored paths that newer reads confirm. None if no path is stored at all.
    fn confirmed_paths(
        &mut self,
        principal: &Principal,
        projects: &[&'a ScopeSnapshot],
        is_confirmed: &mut impl FnMut(Basis) -> bool,
    ) -> Option<Vec<Via>> {
        let org = &self.snapshot.org;
        let name = principal.name.to_lowercase();
        let mut has_stored_path = false;
        let mut seen = BTreeSet::new();
        let mut confirmed = Vec::new();
        for project in projects {
            let paths =
                self.paths.entry(&project.scope.id).or_insert_with(|| by_name(access::paths(org, project, self.now)));
            for path in paths.get(&name).into_iter().flatten().filter(|path| is_held_by(path, principal)) {
                has_stored_path = true;
                if !seen.contains(&path.through) && is_confirmed(basis_of(path, org, project)) {
                    seen.insert(path.through);
                    confirmed.push(path.via(org));
                }
            }
        }
        confirmed.sort();
        has_stored_path.then_some(confirmed)
    }

    /// The listings in which a path would show. None if one could exist without showing in any that is read.
    fn basis_of_no_path(&self, principal: &Principal, projects: &[&'a ScopeSnapshot]) -> Option<Basis<'a>> {
        let org = &self.snapshot.org;
        let mut basis = BTreeSet::new();
        for project in projects {
            let AccessListings { in_org, mut in_project } = access::listings_for(principal.kind, project);
            if !in_project.iter().all(|kind| project.is_read_or_failing(*kind)) {
                return None;
            }
            if let Some(org_listing) = in_org {
                let member = org
                    .entries_of(org_listing)
                    .find(|member| member.has_id_or_name(&principal.id) || member.has_id_or_name(&principal.name));
                match member {
                    Some(member) if !member.roles.iter().all(Role::is_known_org_role) => return None,
                    Some(_) => {}
                    // From outside the organization, only a legacy invitation leads into a project.
                    None => in_project.retain(|kind| *kind == ListingKind::LegacyInvitations),
                }
                basis.insert((&org.scope.id, org_listing));
            }
            basis.extend(in_project.into_iter().map(|kind| (&project.scope.id, kind)));
        }
        Some(Vec::from_iter(basis))
    }
}

fn is_a_loss(change: &Change, roles: &RoleChange) -> bool {
    if change.is(EventType::RolesChanged) {
        return change.listing.1.is_org_level() && !roles.removed.iter().all(Role::stays_out_of_projects);
    }
    change.is(EventType::MemberRemoved)
        || change.is(EventType::TeamMemberRemoved)
        || change.is(EventType::InvitationRevoked)
}

/// For a path that is already known to have the principal's name. Only people are identified by that alone.
fn is_held_by(path: &Path, principal: &Principal) -> bool {
    path.listing.principal() == Some(principal.kind)
        && (principal.kind == PrincipalKind::User || path.holder.entry.id == principal.id)
}

fn basis_of<'a>(path: &Path, org: &'a ScopeSnapshot, project: &'a ScopeSnapshot) -> Basis<'a> {
    let scope = if path.listing.is_org_level() { org } else { project };
    let mut basis = vec![(&scope.scope.id, path.listing)];
    if path.team().is_some() {
        basis.push((&project.scope.id, ListingKind::ProjectTeams));
    }
    basis
}

fn by_name(paths: Vec<Path<'_>>) -> HashMap<String, Vec<Path<'_>>> {
    let mut by_name: HashMap<String, Vec<Path>> = HashMap::new();
    for path in paths {
        by_name.entry(path.holder.entry.name.to_lowercase()).or_default().push(path);
    }
    by_name
}
