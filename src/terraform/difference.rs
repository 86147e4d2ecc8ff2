//! Works out how one resource in Atlas differs from its declarations.

use std::collections::HashSet;

use super::actual::ActualResource;
use super::declared::Declaration;
use super::matching::MatchedResource;
use crate::model::drift::{Difference, Drift, DriftState, Excess, ResourceKind};
use crate::model::{ListingKind, Role, Roles, ScopeSnapshot, TeamId, access, role};
use crate::rules::OrgContext;
use crate::sources::network_access;

/// Finds the differences in one project or organization.
pub struct DifferenceFinder<'a> {
    pub scope: &'a ScopeSnapshot,
    pub org_context: &'a OrgContext<'a>,
    /// `Declared::org_members` if the scope is the organization, and otherwise empty.
    pub declared_members: HashSet<&'a str>,
}

impl DifferenceFinder<'_> {
    /// Returns None if Atlas and the states agree about the resource.
    pub fn difference(&self, resource: &MatchedResource) -> Option<Difference> {
        let actual = resource.actual.first();
        let declared = resource.declared_roles();
        let lacking = role::gained(&resource.actual_roles(), &resource.required_roles());
        let excess = match actual {
            Some(actual) => self.excess(resource, actual, &declared),
            None => Vec::new(),
        };

        let strongest = resource.declarations.iter().copied().min_by_key(|declaration| declaration.authority);
        let is_gone_or_narrower = actual.is_none() || !lacking.is_empty();
        let state = if !excess.is_empty() {
            if strongest.is_some() { DriftState::Wider } else { DriftState::Unmanaged }
        } else if is_gone_or_narrower && strongest.is_some_and(Declaration::is_required) {
            DriftState::Missing
        } else {
            return None;
        };

        let name = self.display_name(resource, strongest)?;
        let address = strongest.map(|declaration| declaration.address.to_string());
        let id = match resource.team {
            Some(team) => format!("{}/{}", team.as_str(), resource.id),
            None => resource.id.clone(),
        };
        Some(Difference {
            drift: Drift { state, kind: resource.kind, name, address },
            id,
            found: actual.map(|actual| (actual.listing, actual.stored.entry.clone())),
            team: resource.team.map(|team| access::team(self.org_context.org, team)),
            declared,
            excess,
            lacking,
        })
    }

    /// Returns the name that Atlas shows for a resource, or would show if the resource were there.
    fn display_name(&self, resource: &MatchedResource, declaration: Option<&Declaration>) -> Option<String> {
        // A project lists its teams by id only.
        if resource.kind == ResourceKind::Team {
            return Some(access::team(self.org_context.org, &TeamId::new(&resource.id)).name);
        }
        if let Some(actual) = resource.actual.first() {
            return Some(actual.stored.entry.name.clone());
        }

        let name = match resource.kind {
            ResourceKind::ApiKey => declaration?.alias.as_deref().unwrap_or(&resource.id),
            ResourceKind::DatabaseUser => {
                let (_auth_database, username) = resource.id.split_once('/')?;
                username
            }
            ResourceKind::User
            | ResourceKind::TeamMember
            | ResourceKind::Team
            | ResourceKind::ServiceAccount
            | ResourceKind::CustomRole
            | ResourceKind::Network => &resource.id,
        };
        Some(name.to_owned())
    }

    /// Returns the access that Atlas gives and no state declares.
    fn excess(&self, resource: &MatchedResource, actual: &ActualResource, declared: &Roles) -> Vec<Excess> {
        let actual_roles = resource.actual_roles();
        if actual_roles.is_empty() {
            if !resource.declarations.is_empty() || actual.is_exempt(self.org_context) {
                return Vec::new();
            }
            return vec![self.excess_without_role(actual)];
        }

        let mut excess = Vec::new();
        for role in role::gained(declared, &actual_roles) {
            if !self.is_implicit(&role, resource, actual) && !actual.is_exempt(self.org_context) {
                excess.push(self.excess_role(role, resource, actual));
            }
        }
        excess
    }

    /// Whether Atlas gives this role by itself, as a side effect of something that is declared.
    fn is_implicit(&self, role: &Role, resource: &MatchedResource, actual: &ActualResource) -> bool {
        match role.as_str() {
            role::ORG_MEMBER => {
                self.declared_members.contains(actual.id.as_str())
                    || actual.alias.is_some_and(|alias| self.declared_members.contains(alias))
            }
            role::PROJECT_OWNER => resource.is_founder,
            _ => false,
        }
    }

    /// Describes an undeclared resource that has no roles, such as a team membership or an IP access list entry.
    fn excess_without_role(&self, actual: &ActualResource) -> Excess {
        if let Some(team) = actual.team {
            let is_privileged = self.org_context.privileged_teams.contains(team.as_str());
            return Excess { role: None, since: actual.stored.since(team.as_str()), is_privileged };
        }
        let is_open_network = actual.listing == ListingKind::NetworkAccess && network_access::is_open(&actual.id);
        Excess { role: None, since: actual.stored.from, is_privileged: is_open_network }
    }

    fn excess_role(&self, role: Role, resource: &MatchedResource, actual: &ActualResource) -> Excess {
        let holders = resource.actual.iter().filter(|holder| holder.stored.entry.roles.contains(&role));
        let since = holders.map(|holder| holder.stored.role_since(&role)).min().unwrap_or(actual.stored.from);

        let policy = self.org_context.policy;
        let is_privileged =
            policy.is_privileged(&role) || policy.any_privileged(&access::inherited(self.scope, [&role]));
        Excess { role: Some(role), since, is_privileged }
    }
}
