//! Compares what the states declare in a scope with what Atlas has there. Nothing here does I/O.

use std::collections::{BTreeSet, HashSet};

use strum::IntoEnumIterator;

use super::actual;
use super::declared::Declared;
use super::difference::DifferenceFinder;
use super::founders;
use super::matching::{self, MatchedResource};
use crate::model::drift::{Comparison, ResourceKind};
use crate::model::{Principal, ScopeId, ScopeSnapshot, Time};
use crate::rules::{OrgContext, States};

/// The states, as they were at one reading.
pub struct Snapshot {
    pub declared: Declared,
    pub files: Vec<String>,
    /// Those of `files` that declare some access.
    pub declaring_files: Vec<String>,
    /// Whatever Terraform had done by this time is in every state.
    pub complete_until: Time,
    /// Whether to check even the kinds of resource that no state manages in a scope.
    pub checks_all_kinds: bool,
}

impl Snapshot {
    /// Matches the resources of every kind that the comparison needs, and notes in `comparison` which kinds are
    /// managed, not managed or not read.
    fn match_scope<'a>(
        &'a self,
        scope: &'a ScopeSnapshot,
        org_context: &OrgContext,
        comparison: &mut Comparison,
    ) -> Vec<MatchedResource<'a>> {
        let scope_id = &scope.scope.id;
        let is_org = *scope_id == org_context.org.scope.id;

        let mut resources = Vec::new();
        for kind in ResourceKind::iter() {
            let Some(&main_listing) = kind.listings(is_org).first() else { continue };
            let declarations = self.declared.effective(scope_id, kind);
            let is_managed = declarations.iter().any(|declaration| declaration.is_required());
            if !org_context.listings.is_known(scope_id, main_listing) {
                if is_managed {
                    comparison.not_read.push(kind);
                }
                continue;
            }

            let in_atlas = actual::resources(kind, scope, org_context);
            if is_managed {
                comparison.managed.push(kind);
            } else if !self.checks_all_kinds && in_atlas.iter().any(|resource| !resource.is_exempt(org_context)) {
                comparison.not_managed.push(kind);
            }

            // The credential that founded a project is looked for among keys and accounts alike, checked or not.
            if self.is_checked(kind, comparison) || founders::CREDENTIAL_KINDS.contains(&kind) {
                resources.extend(matching::match_resources(kind, in_atlas, declarations));
            }
        }
        resources
    }

    /// Whether differences in a kind of resource are reported for the scope of `comparison`.
    fn is_checked(&self, kind: ResourceKind, comparison: &Comparison) -> bool {
        self.checks_all_kinds || comparison.managed.contains(&kind)
    }
}

impl States for Snapshot {
    fn compare(&self, scope: &ScopeSnapshot, org_context: &OrgContext) -> Comparison {
        let mut comparison = Comparison::default();
        let mut resources = self.match_scope(scope, org_context, &mut comparison);
        if let Some(&project) = self.declared.projects.get(&scope.scope.id) {
            founders::mark(&mut resources, project, scope, org_context);
        }
        resources.retain(|resource| self.is_checked(resource.kind, &comparison));

        let is_org = scope.scope.id == org_context.org.scope.id;
        let declared_members = if is_org { self.declared.org_members() } else { HashSet::new() };
        let finder = DifferenceFinder { scope, org_context, declared_members };
        comparison.differences = resources.iter().filter_map(|resource| finder.difference(resource)).collect();
        comparison.founders = resources.iter().filter(|resource| resource.is_founder).filter_map(principal).collect();
        comparison
    }

    fn complete_until(&self) -> Time {
        self.complete_until
    }

    fn scopes(&self) -> BTreeSet<ScopeId> {
        self.declared.managed_scopes()
    }

    fn declaring_files(&self) -> &[String] {
        &self.declaring_files
    }

    fn files(&self) -> &[String] {
        &self.files
    }
}

fn principal(resource: &MatchedResource) -> Option<Principal> {
    let entry = &resource.actual.first()?.stored.entry;
    Some(entry.principal(resource.kind.principal()?))
}
