//! The results of a discovery that belong to no organization: whether each credential works, and which configured
//! project ids have never resolved.

use super::discovery::{Discoveries, Discovery};
use super::targets::{Plan, Target};
use crate::model::{CredentialName, ListingKind, ScopeId, Unplaced, UnplacedResult, UnplacedResults};

impl Discoveries<'_> {
    /// Returns how the discovery went for each credential, and for each project id that has never resolved.
    pub fn outcomes(&self, plans: &[Plan]) -> UnplacedResults {
        let targets: Vec<&Target> = plans.iter().flat_map(|plan| &plan.projects).collect();
        let mut results = UnplacedResults::new();
        for (reader, (watch, discovery)) in self.settings.watches.iter().zip(self.all).enumerate() {
            let mut has_unresolved_ids = false;
            for (id, failure) in &discovery.lookup_failures {
                if !self.is_accounted_for(id, discovery, &targets) {
                    has_unresolved_ids = true;
                    let result = UnplacedResult { reader: watch.name.clone(), failure: Some(failure.clone()) };
                    results.insert(Unplaced::Project(id.clone()), result);
                }
            }

            let reads_a_project = targets.iter().any(|target| target.readers.contains(&reader));
            let mut failure = discovery.list_failure.clone();
            if failure.is_none() && !has_unresolved_ids && !reads_a_project {
                failure = Some(discovery.nothing_to_watch());
            }
            let result = UnplacedResult { reader: watch.name.clone(), failure };
            results.insert(Unplaced::Discovery(CredentialName(watch.name.clone())), result);
        }
        results
    }

    /// Whether a project that a credential could not get is in a plan anyway, or was watched and is gone.
    fn is_accounted_for(&self, id: &ScopeId, discovery: &Discovery, targets: &[&Target]) -> bool {
        targets.iter().any(|target| target.scope.id == *id) || (discovery.shows_gone(id) && self.was_watched(id))
    }

    fn was_watched(&self, id: &ScopeId) -> bool {
        self.gone.contains(id)
            || self.known_orgs().any(|(_, listings)| listings.get(id, ListingKind::Project).is_some())
    }
}

/// Whether a credential's last recorded discovery failed.
pub fn was_discovery_failing(discoveries: &Discoveries, reader: usize) -> bool {
    let credential = CredentialName(discoveries.settings.watches[reader].name.clone());
    was_failing(discoveries, &Unplaced::Discovery(credential))
}

/// Whether a configured project id is recorded as one that does not resolve.
pub fn was_project_failing(discoveries: &Discoveries, id: &ScopeId) -> bool {
    was_failing(discoveries, &Unplaced::Project(id.clone()))
}

fn was_failing(discoveries: &Discoveries, subject: &Unplaced) -> bool {
    let (scope, kind) = subject.listing();
    let state = discoveries.known.get(&Unplaced::ORG).and_then(|listings| listings.get(&scope, kind));
    state.is_some_and(|state| state.coverage.is_blind())
}
