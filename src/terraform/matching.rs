//! Matches each resource that Atlas has with the declarations that refer to it.

use std::collections::{BTreeMap, HashMap};

use super::actual::ActualResource;
use super::declared::Declaration;
use crate::model::drift::ResourceKind;
use crate::model::{Roles, TeamId};

/// One resource, as Atlas has it and as it is declared. Either side may be empty, and either may have it twice.
pub struct MatchedResource<'a> {
    pub kind: ResourceKind,
    pub id: String,
    /// The team, if the resource is a team membership.
    pub team: Option<&'a TeamId>,
    pub actual: Vec<ActualResource<'a>>,
    pub declarations: Vec<&'a Declaration>,
    /// Whether Atlas made this principal an owner when Terraform created the project.
    pub is_founder: bool,
}

impl<'a> MatchedResource<'a> {
    fn empty(kind: ResourceKind, key: &Key<'a>) -> Self {
        Self {
            kind,
            id: key.id.clone(),
            team: key.team,
            actual: Vec::new(),
            declarations: Vec::new(),
            is_founder: false,
        }
    }

    /// Returns the roles that any declaration allows.
    pub fn declared_roles(&self) -> Roles {
        self.declarations.iter().flat_map(|declaration| &declaration.roles).cloned().collect()
    }

    /// Returns the declared roles that Atlas must give.
    pub fn required_roles(&self) -> Roles {
        let required = self.declarations.iter().filter(|declaration| declaration.is_required());
        required.flat_map(|declaration| &declaration.roles).cloned().collect()
    }

    /// Returns the roles that Atlas gives. A team membership has none: the roles in its entry are the person's own.
    pub fn actual_roles(&self) -> Roles {
        let with_roles = self.actual.iter().filter(|actual| actual.team.is_none());
        with_roles.flat_map(|actual| &actual.stored.entry.roles).cloned().collect()
    }
}

/// Identifies a resource among those of its kind in a scope.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key<'a> {
    team: Option<&'a TeamId>,
    id: String,
}

/// Matches the resources of one kind in one scope. The result is ordered by team and id.
pub fn match_resources<'a>(
    kind: ResourceKind,
    actual_resources: Vec<ActualResource<'a>>,
    declarations: Vec<&'a Declaration>,
) -> Vec<MatchedResource<'a>> {
    let mut ids_by_alias: HashMap<&str, &str> = HashMap::new();
    for actual in &actual_resources {
        if let Some(alias) = actual.alias {
            ids_by_alias.insert(alias, &actual.id);
        }
    }

    let mut matches: BTreeMap<Key, MatchedResource> = BTreeMap::new();
    for declaration in declarations {
        let key = Key { team: declaration.team.as_ref(), id: resolve_id(declaration, &ids_by_alias) };
        let matched = matches.entry(key).or_insert_with_key(|key| MatchedResource::empty(kind, key));
        matched.declarations.push(declaration);
    }
    for actual in actual_resources {
        let key = Key { team: actual.team, id: actual.id.clone() };
        let matched = matches.entry(key).or_insert_with_key(|key| MatchedResource::empty(kind, key));
        matched.actual.push(actual);
    }
    matches.into_values().collect()
}

/// Returns the id of the resource that a declaration refers to. An alias that Atlas knows wins over the declared id.
fn resolve_id(declaration: &Declaration, ids_by_alias: &HashMap<&str, &str>) -> String {
    let alias = declaration.alias.as_deref();
    let id_in_atlas = alias.and_then(|alias| ids_by_alias.get(alias).copied());
    id_in_atlas.or(declaration.id.as_deref()).or(alias).unwrap_or_default().to_owned()
}
