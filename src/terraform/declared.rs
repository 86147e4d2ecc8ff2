//! What any number of states declare together.

use crate::model::{Role, ScopeId};
use std::collections::{BTreeSet, HashMap, HashSet};

use crate::model::drift::ResourceKind;

/// How much a resource's word counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Force {
    Manages,
    /// A list inside a team or a project, which may only mirror Atlas. It gives way to resources of their own.
    Inline,
    /// It accounts for the access, and does not make its kind managed. An invitation leaves the state once accepted.
    Excuses,
}

/// One thing in one scope. The strings are boxed because a large state has some 100,000 of these.
#[derive(Clone, Debug)]
pub struct Declaration {
    /// As `Held` has them. A resource may give only one of the two.
    pub id: Option<Box<str>>,
    pub alias: Option<Box<str>>,
    pub team: Option<Box<str>>,
    pub roles: Box<[Role]>,
    pub address: Box<str>,
    pub force: Force,
}

#[derive(Default)]
pub struct Declared {
    things: HashMap<(ScopeId, ResourceKind), Vec<Declaration>>,
    /// The projects that Terraform made, each with whether it named their first owner.
    pub projects: HashMap<ScopeId, bool>,
}

impl Declared {
    pub fn add(&mut self, scope: &str, thing: ResourceKind, declaration: Declaration) {
        self.things.entry((ScopeId(scope.to_lowercase()), thing)).or_default().push(declaration);
    }

    /// Those that count.
    pub fn of(&self, scope: &ScopeId, thing: ResourceKind) -> Vec<&Declaration> {
        let all = self.things.get(&(scope.clone(), thing)).map_or(&[][..], Vec::as_slice);
        let assigned: HashSet<Option<&str>> =
            all.iter().filter(|it| it.force == Force::Manages).map(|it| it.team.as_deref()).collect();
        all.iter().filter(|it| it.force != Force::Inline || !assigned.contains(&it.team.as_deref())).collect()
    }

    pub fn scopes(&self) -> BTreeSet<ScopeId> {
        let managed = self.things.iter().filter(|(_, all)| all.iter().any(|it| it.force != Force::Excuses));
        managed.map(|((scope, _), _)| scope.clone()).collect()
    }

    /// The ids and aliases of the people, keys and accounts that are declared anywhere. Atlas makes each of them a
    /// member of the organization.
    pub fn members(&self) -> HashSet<&str> {
        let is_a_member = |thing: &ResourceKind| {
            matches!(
                thing,
                ResourceKind::User | ResourceKind::TeamMember | ResourceKind::ApiKey | ResourceKind::ServiceAccount
            )
        };
        let all = self.things.iter().filter(|((_, thing), _)| is_a_member(thing)).flat_map(|(_, all)| all);
        all.flat_map(|it| [it.id.as_deref(), it.alias.as_deref()]).flatten().collect()
    }
}
