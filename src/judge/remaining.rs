//! After a loss of access: whether another way in remains.

use std::collections::{BTreeSet, HashMap};

use super::Diff;
use super::change::Change;
use crate::model::access::{self, Path};
use crate::model::{Data, EventType, Holdings, Kind, PrincipalKind, ScopeId, ViaKind, World, role};

pub struct Remaining<'a> {
    world: &'a World,
    projects: HashMap<&'a ScopeId, &'a Holdings>,
    /// For each project that has come up, by lower-case name.
    paths: HashMap<&'a ScopeId, HashMap<String, Vec<Path<'a>>>>,
}

impl<'a> Remaining<'a> {
    pub fn new(world: &'a World) -> Self {
        Self { world, projects: world.projects.iter().map(|it| (&it.scope.id, it)).collect(), paths: HashMap::new() }
    }

    /// Sets `still_has_access` and `remaining_paths`, as far as reads that are newer than the loss bear them out.
    pub fn add_to(&mut self, data: &mut Data, finding: &Change, diff: &mut Diff) {
        let (who, org) = (&finding.principal, &self.world.org);
        let loses_org_role = finding.kind == EventType::RolesChanged
            && finding.listing.is_org_level()
            && data.roles.as_ref().is_some_and(|roles| roles.removed.iter().any(|it| !role::stays_out_of_projects(it)));
        let concerned = data.project.iter().chain(data.affected_projects.iter().flatten());
        let projects: Vec<&Holdings> = concerned.filter_map(|named| self.projects.get(&named.id).copied()).collect();
        let has_paths = !matches!(who.kind, PrincipalKind::DatabaseUser | PrincipalKind::Team);
        if !(finding.takes_away() || loses_org_role) || !has_paths || projects.is_empty() {
            return;
        }
        let seen =
            diff.found.get(&(finding.scope.clone(), finding.listing)).map(|found| found.seen).unwrap_or_default();
        let mut holds = |basis: Vec<(&ScopeId, Kind)>| {
            let others = basis.into_iter().filter(|place| *place != (&finding.scope, finding.listing));
            diff.wanted.are_newer(&diff.transaction.listings, others, seen)
        };

        let (name, mut ways, mut has_stored_path) = (who.name.to_lowercase(), BTreeSet::new(), false);
        for project in &projects {
            let paths = self
                .paths
                .entry(&project.scope.id)
                .or_insert_with(|| by_name(access::paths(org, project, diff.context.now)));
            let is_theirs = |path: &&Path| {
                path.listing.principal() == Some(who.kind)
                    && (who.kind == PrincipalKind::User || path.held.entry.id == who.id)
            };
            for path in paths.get(&name).into_iter().flatten().filter(is_theirs) {
                let scope = if path.listing.is_org_level() { &org.scope.id } else { &project.scope.id };
                let team_roles = (path.via == ViaKind::Team).then_some((&project.scope.id, Kind::ProjectTeams));
                has_stored_path = true;
                if !ways.contains(&(path.via, path.through))
                    && holds([(scope, path.listing)].into_iter().chain(team_roles).collect())
                {
                    ways.insert((path.via, path.through));
                    data.remaining_paths.get_or_insert_default().push(path.via(org));
                }
            }
        }
        if has_stored_path {
            data.remaining_paths.iter_mut().for_each(|paths| paths.sort());
            data.still_has_access = (!ways.is_empty()).then_some(true);
            return;
        }

        let mut basis = Vec::new();
        for project in projects {
            let (in_org, in_project) = access::basis(who.kind, project);
            let member = in_org
                .map(|kind| org.of(kind).iter().find(|held| held.entry.goes_by(&who.id) || held.entry.goes_by(&name)));
            let has_unknown_role =
                member.flatten().is_some_and(|held| held.entry.roles.iter().any(|it| !role::is_org_role(it)));
            if has_unknown_role || in_project.iter().any(|kind| !project.counts(*kind)) {
                return;
            }
            // Outside the organization, only a legacy invitation leads into a project.
            let matters = |kind: &Kind| !matches!(member, Some(None)) || *kind == Kind::LegacyInvitations;
            basis.extend(in_project.into_iter().filter(matters).map(|kind| (&project.scope.id, kind)));
            basis.extend(in_org.map(|kind| (&org.scope.id, kind)));
        }
        basis.sort();
        basis.dedup();
        if holds(basis) {
            (data.still_has_access, data.remaining_paths) = (Some(false), Some(Vec::new()));
        }
    }
}

fn by_name(paths: Vec<Path<'_>>) -> HashMap<String, Vec<Path<'_>>> {
    let mut by_name: HashMap<String, Vec<Path>> = HashMap::new();
    paths.into_iter().for_each(|path| by_name.entry(path.held.entry.name.to_lowercase()).or_default().push(path));
    by_name
}
