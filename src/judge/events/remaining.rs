//! After a loss of access: whether another way in remains.

use std::collections::{BTreeSet, HashMap};

use crate::judge::change::Change;
use crate::judge::freshness::WantedReads;
use crate::model::access::{self, Path};
use crate::model::{
    Data, EventType, ListingKind, Listings, OrgSnapshot, Principal, PrincipalKind, ScopeId, ScopeSnapshot, Time, Via,
};

type Basis<'a> = Vec<(&'a ScopeId, ListingKind)>;

pub struct Remaining<'a> {
    world: &'a OrgSnapshot,
    listings: &'a Listings,
    now: Time,
    projects: HashMap<&'a ScopeId, &'a ScopeSnapshot>,
    /// For each project that has come up, by lower-case name.
    paths: HashMap<&'a ScopeId, HashMap<String, Vec<Path<'a>>>>,
}

impl<'a> Remaining<'a> {
    pub fn new(world: &'a OrgSnapshot, listings: &'a Listings, now: Time) -> Self {
        let projects = world.projects.iter().map(|project| (&project.scope.id, project)).collect();
        Self { world, listings, now, projects, paths: HashMap::new() }
    }

    /// Sets `still_has_access` and `remaining_paths`, as far as reads that are newer than the loss bear them out.
    pub fn add_to(&mut self, data: &mut Data, change: &Change, wanted: &mut WantedReads) {
        let has_paths = |who: &&Principal| !matches!(who.kind, PrincipalKind::DatabaseUser | PrincipalKind::Team);
        let Some(who) = data.principal.as_ref().filter(has_paths).filter(|_| is_a_loss(change, data)) else { return };
        let concerned = data.project.iter().chain(data.affected_projects.iter().flatten());
        let projects: Vec<&ScopeSnapshot> =
            concerned.filter_map(|named| self.projects.get(&named.id).copied()).collect();

        let listings = self.listings;
        let mut is_borne_out = |basis: Basis| {
            let others =
                basis.into_iter().filter(|(scope, kind)| (*scope, *kind) != (&change.listing.0, change.listing.1));
            wanted.are_newer(listings, others, change.period.seen)
        };
        let ways = match self.stored_ways(who, &projects, &mut is_borne_out) {
            Some(ways) => Some(ways).filter(|ways| !ways.is_empty()),
            None if projects.is_empty() => None,
            None => self.basis_of_no_way(who, &projects).is_some_and(is_borne_out).then(Vec::new),
        };
        (data.still_has_access, data.remaining_paths) = (ways.as_ref().map(|ways| !ways.is_empty()), ways);
    }

    /// Those of the stored ways in that are borne out. None if none is stored.
    fn stored_ways(
        &mut self,
        who: &Principal,
        projects: &[&'a ScopeSnapshot],
        is_borne_out: &mut impl FnMut(Basis) -> bool,
    ) -> Option<Vec<Via>> {
        let (org, name, mut found) = (&self.world.org, who.name.to_lowercase(), BTreeSet::new());
        let mut ways: Option<Vec<Via>> = None;
        for project in projects {
            let paths =
                self.paths.entry(&project.scope.id).or_insert_with(|| by_name(access::paths(org, project, self.now)));
            let is_theirs = |path: &&Path| {
                path.listing.principal() == Some(who.kind)
                    && (who.kind == PrincipalKind::User || path.holder.entry.id == who.id)
            };
            for path in paths.get(&name).into_iter().flatten().filter(is_theirs) {
                let (ways, scope) =
                    (ways.get_or_insert_default(), if path.listing.is_org_level() { org } else { project });
                let team_roles = path.team().is_some().then_some((&project.scope.id, ListingKind::ProjectTeams));
                let basis = || [(&scope.scope.id, path.listing)].into_iter().chain(team_roles).collect();
                if !found.contains(&path.through) && is_borne_out(basis()) {
                    found.insert(path.through);
                    ways.push(path.via(org));
                }
            }
        }
        ways.iter_mut().for_each(|ways| ways.sort());
        ways
    }

    /// The listings in which a way in would show. None if one could be there without showing.
    fn basis_of_no_way(&self, who: &Principal, projects: &[&'a ScopeSnapshot]) -> Option<Basis<'a>> {
        let (org, mut basis) = (&self.world.org, BTreeSet::new());
        for project in projects {
            let access::AccessListings { in_org, in_project } = access::listings_for(who.kind, project);
            let member = in_org.and_then(|kind| {
                org.of(kind).iter().find(|it| it.entry.has_id_or_name(&who.id) || it.entry.has_id_or_name(&who.name))
            });
            let has_unknown_role = member.is_some_and(|it| it.entry.roles.iter().any(|role| !role.is_known_org_role()));
            if has_unknown_role || in_project.iter().any(|kind| !project.is_tracked(*kind)) {
                return None;
            }
            // From outside the organization, only a legacy invitation leads into a project.
            let is_outside = in_org.is_some() && member.is_none();
            let kinds = in_project.into_iter().filter(|kind| !is_outside || *kind == ListingKind::LegacyInvitations);
            basis.extend(kinds.map(|kind| (&project.scope.id, kind)));
            basis.extend(in_org.map(|kind| (&org.scope.id, kind)));
        }
        Some(Vec::from_iter(basis))
    }
}

fn is_a_loss(change: &Change, data: &Data) -> bool {
    let mut removed = data.roles.iter().flat_map(|roles| &roles.removed);
    let loses_org_role = change.listing.1.is_org_level() && removed.any(|role| !role.stays_out_of_projects());
    let removals = [EventType::MemberRemoved, EventType::TeamMemberRemoved, EventType::InvitationRevoked];
    removals.into_iter().any(|kind| change.is(kind)) || change.is(EventType::RolesChanged) && loses_org_role
}

fn by_name(paths: Vec<Path<'_>>) -> HashMap<String, Vec<Path<'_>>> {
    let mut by_name: HashMap<String, Vec<Path>> = HashMap::new();
    paths.into_iter().for_each(|path| by_name.entry(path.holder.entry.name.to_lowercase()).or_default().push(path));
    by_name
}
