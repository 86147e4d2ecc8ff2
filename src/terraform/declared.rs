//! What any number of states declare together.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::model::drift::ResourceKind;
use crate::model::{Role, ScopeId, TeamId};

/// How much a declaration counts. The variants are ordered from the strongest to the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Authority {
    /// A Terraform resource exists to manage this access.
    Dedicated,
    /// The access is in a list inside a team or a project. Such a list may only mirror Atlas, so it is ignored where
    /// there are dedicated resources.
    Inline,
    /// The access is allowed but not required, and its kind does not become managed. Invitations are declared like
    /// this, because one leaves the state once it is accepted.
    AllowOnly,
}

/// One resource that a state declares in one scope. The strings are boxed because a large state has some 100,000 of
/// these.
#[derive(Clone, Debug)]
pub struct Declaration {
    /// `id` and `alias` mean the same as in `ActualResource`. A Terraform resource may give only one of the two.
    pub id: Option<Box<str>>,
    pub alias: Option<Box<str>>,
    /// The team, if this declares a team membership.
    pub team: Option<TeamId>,
    pub roles: Box<[Role]>,
    /// The address of the Terraform resource, such as `module.atlas.mongodbatlas_team.sre`.
    pub address: Box<str>,
    pub authority: Authority,
}

impl Declaration {
    /// Whether Atlas must have this access. Such a declaration also makes its kind managed in its scope.
    pub fn is_required(&self) -> bool {
        self.authority != Authority::AllowOnly
    }

    pub fn with_authority(self, authority: Authority) -> Self {
        Self { authority, ..self }
    }

    pub fn with_roles(self, roles: impl IntoIterator<Item = Role>) -> Self {
        Self { roles: roles.into_iter().collect(), ..self }
    }

    pub fn in_team(self, team: TeamId) -> Self {
        Self { team: Some(team), ..self }
    }
}

/// A project that Terraform created.
#[derive(Clone, Copy)]
pub struct DeclaredProject {
    /// Whether `project_owner_id` names its first owner.
    pub names_owner: bool,
}

#[derive(Default)]
pub struct Declared {
    declarations: HashMap<(ScopeId, ResourceKind), Vec<Declaration>>,
    pub projects: HashMap<ScopeId, DeclaredProject>,
}

impl Declared {
    pub fn add(&mut self, scope_id: &str, kind: ResourceKind, declaration: Declaration) {
        let scope = ScopeId(scope_id.to_lowercase());
        self.declarations.entry((scope, kind)).or_default().push(declaration);
    }

    pub fn count(&self) -> usize {
        self.declarations.values().map(Vec::len).sum()
    }

    /// Returns the declarations of one kind in a scope, without the inline ones that dedicated resources override. Team
    /// members are overridden team by team, and other kinds for the whole scope.
    pub fn effective(&self, scope: &ScopeId, kind: ResourceKind) -> Vec<&Declaration> {
        let Some(declarations) = self.declarations.get(&(scope.clone(), kind)) else { return Vec::new() };

        let overridden_teams: HashSet<&Option<TeamId>> = declarations
            .iter()
            .filter(|declaration| declaration.authority == Authority::Dedicated)
            .map(|declaration| &declaration.team)
            .collect();
        let is_overridden = |declaration: &Declaration| {
            declaration.authority == Authority::Inline && overridden_teams.contains(&declaration.team)
        };
        declarations.iter().filter(|declaration| !is_overridden(declaration)).collect()
    }

    /// Returns the projects and organizations in which some kind of resource is managed.
    pub fn managed_scopes(&self) -> BTreeSet<ScopeId> {
        let mut scopes = BTreeSet::new();
        for ((scope, _), declarations) in &self.declarations {
            if declarations.iter().any(Declaration::is_required) {
                scopes.insert(scope.clone());
            }
        }
        scopes
    }

    /// Returns the ids and aliases of the people, API keys and service accounts that are declared anywhere. Atlas makes
    /// each of them a member of the organization.
    pub fn org_members(&self) -> HashSet<&str> {
        let mut members = HashSet::new();
        for ((_, kind), declarations) in &self.declarations {
            if !implies_org_membership(*kind) {
                continue;
            }
            for declaration in declarations {
                members.extend(declaration.id.as_deref());
                members.extend(declaration.alias.as_deref());
            }
        }
        members
    }
}

fn implies_org_membership(kind: ResourceKind) -> bool {
    match kind {
        ResourceKind::User | ResourceKind::TeamMember | ResourceKind::ApiKey | ResourceKind::ServiceAccount => true,
        ResourceKind::Team | ResourceKind::DatabaseUser | ResourceKind::CustomRole | ResourceKind::Network => false,
    }
}
