//! Infers the founders of a project that Terraform created: the owners that Atlas added by itself, so that no state
//! declares them.
//!
//! Atlas does not say who they were. They can only be undeclared owners who have been there from the first read, and
//! whose organization role fits. Of several candidates, the earliest owner is taken, and then the one with the oldest
//! id.

use chrono::TimeDelta;

use super::actual::ActualResource;
use super::declared::DeclaredProject;
use super::matching::MatchedResource;
use crate::model::drift::ResourceKind;
use crate::model::{ScopeSnapshot, Time, access, role};
use crate::rules::OrgContext;

/// The longest time from the start of a read to its commit.
const MAX_READ_DURATION: TimeDelta = TimeDelta::minutes(1);

/// The kinds of credential with which Terraform can have created a project.
pub const CREDENTIAL_KINDS: [ResourceKind; 2] = [ResourceKind::ApiKey, ResourceKind::ServiceAccount];

/// Sets `is_founder` on at most one person and at most one credential. No person is inferred if the state names the
/// project's first owner.
pub fn mark(
    resources: &mut [MatchedResource],
    declared: DeclaredProject,
    project: &ScopeSnapshot,
    org_context: &OrgContext,
) {
    if !declared.names_owner {
        mark_most_senior(resources, &[ResourceKind::User], project, org_context);
    }
    mark_most_senior(resources, &CREDENTIAL_KINDS, project, org_context);
}

fn mark_most_senior(
    resources: &mut [MatchedResource],
    kinds: &[ResourceKind],
    project: &ScopeSnapshot,
    org_context: &OrgContext,
) {
    let founder = resources
        .iter_mut()
        .filter(|resource| kinds.contains(&resource.kind) && may_be_founder(resource, project, org_context))
        .min_by_key(|resource| resource.actual.first().map(seniority));
    if let Some(founder) = founder {
        founder.is_founder = true;
    }
}

/// Returns the key by which candidates are ordered: since when each is an owner, and then its id.
fn seniority<'a>(owner: &ActualResource<'a>) -> (Time, &'a str) {
    (owner.stored.since(role::PROJECT_OWNER), &owner.stored.entry.id)
}

fn may_be_founder(resource: &MatchedResource, project: &ScopeSnapshot, org_context: &OrgContext) -> bool {
    let Some(actual) = resource.actual.first() else { return false };
    let entry = &actual.stored.entry;

    role::has(&entry.roles, role::PROJECT_OWNER)
        && !role::has(&resource.declared_roles(), role::PROJECT_OWNER)
        && was_owner_at_first_read(actual, project, org_context)
        && has_fitting_org_role(resource.kind, &entry.id, org_context)
        && !actual.is_exempt(org_context)
}

fn was_owner_at_first_read(owner: &ActualResource, project: &ScopeSnapshot, org_context: &OrgContext) -> bool {
    let state = org_context.listings.get(&project.scope.id, owner.listing);
    let Some(first_read) = state.and_then(|state| state.first_read) else { return false };

    let project_since = access::exists_since(project);
    let first_recorded = if first_read > project_since { first_read + MAX_READ_DURATION } else { project_since };
    owner.stored.since(role::PROJECT_OWNER) <= first_recorded
}

/// Whether a principal has an organization role that a founder of its kind needs. It is assumed to have one if the
/// organization's listing is not known.
fn has_fitting_org_role(kind: ResourceKind, id: &str, org_context: &OrgContext) -> bool {
    let org = org_context.org;
    let Some(&org_listing) = kind.listings(true).first() else { return false };
    if !org_context.listings.is_known(&org.scope.id, org_listing) {
        return true;
    }

    let fitting_roles: &[&str] =
        if kind == ResourceKind::User { &["ORG_OWNER"] } else { &["ORG_OWNER", "ORG_GROUP_CREATOR"] };
    let mut org_roles = org.entries_of(org_listing).filter(|member| member.id == id).flat_map(|member| &member.roles);
    org_roles.any(|role| fitting_roles.contains(&role.as_str()))
}
