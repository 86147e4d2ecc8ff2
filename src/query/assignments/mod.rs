//! Access as the things that can be taken away in Atlas. An Organization Owner is one of them, however many projects
//! it reaches.

mod id;
mod novelty;

use crate::model::{
    ListingKey, ListingKind, Named, Principal, PrincipalKind, Role, Roles, ScopeSnapshot, StoredEntry, Team, TeamId,
    Time, access, role, text,
};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

pub use id::{AssignmentId, Item, Sort, identify};
pub use novelty::Novelty;
use serde::Serialize;

use super::Result;
use super::view::View;
use crate::routing::console::Page;
use crate::rules::Policy;

#[derive(Clone, Debug, Serialize)]
pub struct Assignment {
    pub id: AssignmentId,
    #[serde(rename = "type")]
    pub sort: Sort,
    pub organization: Named,
    /// None for what is held in the organization.
    pub project: Option<Named>,
    pub principal: Principal,
    /// Those held at that place.
    pub roles: Roles,
    /// The team that is joined, or that has the role.
    pub team: Option<Team>,
    pub reaches: Vec<Reach>,
    pub privileged: bool,
    /// Who answers for a key, a service account or a database user.
    pub owner: Option<String>,
    pub since: Time,
    /// The listing that has shown it for longest.
    #[serde(skip)]
    pub listing: ListingKey,
}

/// A role in a project that an assignment gives.
#[derive(Clone, Debug, Serialize)]
pub struct Reach {
    pub project: Named,
    pub role: Option<Role>,
    /// As opposed to coming with a team or an organization role.
    #[serde(skip)]
    pub is_own: bool,
}

impl Assignment {
    /// What is held, in the console's words.
    pub fn what(&self) -> String {
        match (self.sort, &self.team) {
            (Sort::TeamMembership, Some(team)) => format!("member of team {}", team.name),
            (Sort::ApiKey | Sort::ServiceAccount, _) if self.roles.is_empty() => "project roles".to_owned(),
            _ if self.roles.is_empty() => "no known role".to_owned(),
            _ => text::list(self.roles.iter().map(Role::console_name), usize::MAX),
        }
    }

    /// "Project Owner in prod and dev", with `most` projects named for each role.
    pub fn reach(&self, most: usize) -> String {
        let mut by_role: BTreeMap<Option<&Role>, BTreeSet<&str>> = BTreeMap::new();
        for reach in &self.reaches {
            by_role.entry(reach.role.as_ref()).or_default().insert(&reach.project.name);
        }
        let parts = by_role.into_iter().map(|(role, projects)| {
            let role = role.map_or("an unknown role".to_owned(), Role::console_name);
            format!("{role} in {}", text::list(projects, most))
        });
        let unknown = self.roles.iter().any(|role| self.project.is_none() && !role.is_known_org_role());
        let parts: Vec<String> = parts.chain(unknown.then(|| "unknown projects".to_owned())).collect();
        if parts.is_empty() { "no project".to_owned() } else { parts.join("; ") }
    }

    /// What and where, for a sentence about its holder.
    pub fn phrase(&self) -> String {
        let (what, place) = (self.what(), &self.project.as_ref().unwrap_or(&self.organization).name);
        match self.sort {
            Sort::Invitation => format!("invited to {place} as {what}"),
            Sort::TeamMembership => format!("{what} ({})", self.reach(3)),
            Sort::ApiKey | Sort::ServiceAccount if !self.reaches.is_empty() => format!("{what} ({})", self.reach(3)),
            Sort::InheritedRole => format!("{what} in {place}, inherited"),
            _ => format!("{what} in {place}"),
        }
    }

    /// The page of the console on which it is revoked.
    pub fn page(&self) -> String {
        let page = match self.sort {
            Sort::DatabaseUser => Page::DatabaseUsers,
            Sort::TeamRole | Sort::TeamMembership => Page::Teams,
            Sort::ApiKey => Page::ApiKeys,
            Sort::ServiceAccount => Page::ServiceAccounts,
            _ => Page::People,
        };
        page.path(&self.organization.id, self.project.as_ref().map(|project| &project.id))
    }

    /// The address of its holder, or of whoever answers for it, in lower case.
    pub fn person(&self) -> Option<String> {
        self.owner.clone().or_else(|| self.is_held_by_a_person().then(|| self.principal.name.to_lowercase()))
    }

    pub fn is_held_by_a_person(&self) -> bool {
        self.principal.kind == PrincipalKind::User && !access::is_system_user(&self.principal.name)
    }
}

/// Collects them while a view is being read.
pub struct Collector<'a> {
    view: &'a View,
    policy: &'a Policy,
    found: HashMap<AssignmentId, Assignment>,
}

impl<'a> Collector<'a> {
    pub fn new(view: &'a View, policy: &'a Policy) -> Self {
        Self { view, policy, found: HashMap::new() }
    }

    pub fn add(&mut self, org: &ScopeSnapshot, project: &ScopeSnapshot) {
        let policy = self.policy;
        let extend = |assignment: &mut Assignment, role: Option<&Role>, is_own: bool| {
            let role = role.cloned();
            let inherited = access::inherited(project, role.iter().filter(|_| assignment.sort == Sort::DatabaseUser));
            assignment.privileged |= policy.any_privileged(role.iter().chain(&inherited));
            assignment.reaches.push(Reach { project: project.scope.clone(), role, is_own });
        };
        for held in project.of(ListingKind::ProjectTeams) {
            for role in &held.entry.roles {
                if let Some(assignment) =
                    self.note(org, project, ListingKind::ProjectTeams, held, Item::Role(Some(role)))
                {
                    extend(assignment, Some(role), true);
                }
            }
        }
        for path in access::paths(org, project, self.view.at) {
            let (scope, item) = match path.through {
                access::Through::Team(team) => (org, Item::Team(team)),
                access::Through::OrgRole(org_role) => (org, Item::Role(Some(org_role))),
                access::Through::Direct | access::Through::Indirect => (project, Item::Role(path.role.as_deref())),
            };
            if let Some(assignment) = self.note(org, scope, path.listing, path.holder, item) {
                extend(assignment, path.role.as_deref(), path.team().is_none() && path.org_role().is_none());
            }
        }
    }

    fn note(
        &mut self,
        org: &ScopeSnapshot,
        scope: &ScopeSnapshot,
        kind: ListingKind,
        held: &StoredEntry,
        item: Item,
    ) -> Option<&mut Assignment> {
        let listing = ListingKey { org: org.scope.id.clone(), scope: scope.scope.id.clone(), kind };
        let ((sort, id), since) = (identify(&listing, &held.entry, item)?, held.since(item.name()));
        let mut principal = held.entry.principal(kind.principal()?);
        let assignment = self.found.entry(id.clone()).or_insert_with(|| {
            let team = |id: &str| access::team(org, &TeamId::new(id));
            let team = match sort {
                Sort::TeamMembership => Some(team(item.name())),
                Sort::TeamRole => Some(team(&held.entry.id)).inspect(|team| principal.name.clone_from(&team.name)),
                _ => None,
            };
            let is_in_project = !kind.is_org_level() && !matches!(sort, Sort::ApiKey | Sort::ServiceAccount);
            Assignment {
                id,
                sort,
                organization: org.scope.clone(),
                project: is_in_project.then(|| scope.scope.clone()),
                principal,
                roles: Roles::new(),
                team,
                reaches: Vec::new(),
                privileged: false,
                owner: None,
                since,
                listing: listing.clone(),
            }
        });
        if since < assignment.since || since == assignment.since && kind.is_org_level() {
            (assignment.since, assignment.listing) = (since, listing);
        }
        if let Item::Role(Some(role)) = item
            && kind.is_org_level() == assignment.project.is_none()
            && assignment.roles.insert(role.to_owned())
        {
            assignment.privileged |= self.policy.is_privileged(role);
        }
        Some(assignment)
    }

    /// The privileged first, then by holder.
    pub fn finish(mut self) -> Vec<Assignment> {
        let view = self.view;
        for org in view.worlds.iter().map(|world| &world.org) {
            for kind in access::ORG_MEMBERS {
                for held in access::live(org, kind, view.at) {
                    for item in Item::all(&held.entry) {
                        self.note(org, org, kind, held, item);
                    }
                }
            }
        }
        let mut all: Vec<Assignment> = self.found.into_values().collect();
        // An invitation to a project brings one to the organization, which gives nothing of its own.
        let who = |it: &Assignment| (it.organization.id.clone(), it.principal.identity());
        let invited: HashSet<_> =
            all.iter().filter(|it| it.sort == Sort::Invitation && it.project.is_some()).map(who).collect();
        let is_bare =
            |it: &Assignment| it.project.is_none() && it.reaches.is_empty() && role::is_plain_membership(&it.roles);
        all.retain(|it| !(it.sort == Sort::Invitation && is_bare(it) && invited.contains(&who(it))));
        for it in &mut all {
            let projects = Vec::from_iter(it.reaches.iter().map(|reach| &reach.project).chain(&it.project));
            it.owner = self.policy.owner_of(&it.principal, &projects);
        }
        all.sort_by_cached_key(|it| {
            let place = it.project.as_ref().map(|project| project.name.to_lowercase());
            (
                !it.privileged,
                it.principal.kind,
                it.principal.name.to_lowercase(),
                it.sort,
                place,
                it.what(),
                it.id.clone(),
            )
        });
        all
    }
}

pub async fn all(view: &View, policy: &Policy) -> Result<Vec<Assignment>> {
    let mut collector = Collector::new(view, policy);
    for (org, project) in view.projects() {
        collector.add(org, &view.filled(org, project).await?);
    }
    Ok(collector.finish())
}
