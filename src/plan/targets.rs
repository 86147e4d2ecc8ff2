//! Which organizations and projects are watched now, by whom, and which are new or gone.

use crate::model::{
    Cause, Coverage, CredentialName, Failure, ListingKind, Listings, Named, Project, ScopeId, Span, Time, Unplaced,
    UnplacedResult, UnplacedResults,
};
use std::collections::{BTreeMap, BTreeSet};

use chrono::{SubsecRound, TimeDelta};

use super::discovery::{Discoveries, LastDiscovery};

/// How far our idea of Atlas's clock may be off.
const SLACK: TimeDelta = TimeDelta::seconds(5);

#[derive(Clone, Debug, Default)]
pub enum Presence {
    /// Atlas has just confirmed it.
    Confirmed,
    /// Known from an earlier poll.
    #[default]
    Assumed,
    /// Atlas neither shows it nor confirms that it is gone.
    Doubtful(Failure),
    Gone,
    Deselected,
}

/// An organization or a project.
#[derive(Clone, Debug, Default)]
pub struct Target {
    pub scope: Named,
    pub is_org: bool,
    pub presence: Presence,
    /// The credentials that may read it.
    pub readers: Vec<usize>,
    /// For a project that is new in Atlas, when it was created.
    pub created: Option<Time>,
    /// Whether the last poll could not get as far as this.
    pub was_blind: bool,
}

impl Target {
    pub fn is_watched(&self) -> bool {
        !matches!(self.presence, Presence::Gone | Presence::Deselected)
    }
}

/// How the config looks at an organization, held against its last discovery.
#[derive(Clone, Copy, PartialEq)]
enum Sight {
    Same,
    OtherCredentials,
    OtherSelection,
}

/// What to audit in one organization.
pub struct Plan {
    pub org: Target,
    pub projects: Vec<Target>,
    /// When the discovery was taken.
    pub span: Span,
    /// To be noted once every project has been recorded.
    pub discovery: LastDiscovery,
    /// No poll has got through the organization's listings before.
    pub is_first: bool,
}

impl Discoveries<'_> {
    pub fn plans(&self) -> Vec<Plan> {
        let discovered = self.settings.watches.iter().zip(self.all);
        let selected =
            discovered.flat_map(|(watch, discovery)| discovery.found.values().filter(|it| watch.selects(&it.named)));
        let watched = self.known.iter().filter(|(org, listings)| listings.is_tracked(org, ListingKind::Organization));
        let orgs: BTreeSet<&ScopeId> =
            selected.map(|project| &project.org).chain(watched.map(|(org, _)| org)).collect();
        orgs.into_iter().filter_map(|org| self.plan(org)).collect()
    }

    fn plan(&self, org: &ScopeId) -> Option<Plan> {
        let listings = self.known.get(org).cloned().unwrap_or_default();
        let (readers, previous) = (self.readers_of(org), self.previous(org));
        let may_miss_projects = self.may_miss_projects(&readers);
        if readers.is_empty() && may_miss_projects {
            return None;
        }
        let found = readers.iter().flat_map(|reader| self.all[*reader].found.values()).filter(|it| it.org == *org);
        let found: BTreeMap<&ScopeId, &Project> = found.map(|project| (&project.named.id, project)).collect();
        let sight = self.sight(&readers, previous.as_ref());

        let mut projects = Vec::new();
        for known in listings.projects() {
            let scope = found.get(&known.id).map_or(known, |project| project.named.clone());
            projects.push(self.watched(scope, org, &readers, &listings, previous.as_ref()));
        }
        for project in found.values().filter(|project| !listings.is_tracked(&project.named.id, ListingKind::Project)) {
            let created = self.created(project, &listings, previous.as_ref(), sight);
            projects.extend(self.unwatched(project, &readers, created));
        }

        let mut seen: BTreeSet<ScopeId> = found.into_keys().cloned().collect();
        seen.extend(self.settings.watches.iter().flat_map(|watch| watch.project_ids()));
        let unfinished = previous.as_ref().filter(|_| may_miss_projects);
        seen.extend(unfinished.iter().flat_map(|previous| previous.seen.clone()));
        seen.retain(|id| projects.iter().all(|target| target.scope.id != *id));
        let is_first = previous.is_none();
        let at = unfinished.map_or(self.span.began, |previous| previous.at);
        let discovery = LastDiscovery {
            at,
            seen,
            selection: Vec::from_iter(readers.iter().map(|reader| self.settings.watches[*reader].selection()))
                .join("\n"),
            credentials: self.settings.fingerprint(&readers),
            since: previous.filter(|_| sight == Sight::Same).and_then(|previous| previous.since).or(Some(at)),
        };
        let org = self.organization(org, &projects, &listings, sight);
        Some(Plan { org, projects, span: self.span, discovery, is_first })
    }

    fn may_miss_projects(&self, readers: &[usize]) -> bool {
        // A credential that can't sign in may be this organization's under a new name.
        let is_unplaced =
            |reader| self.known.keys().all(|org| *org == Unplaced::ORG || !self.readers_of(org).contains(&reader));
        let mut in_doubt =
            (0..self.all.len()).filter(|reader| self.all[*reader].is_incomplete() || self.all[*reader].was_list_short);
        in_doubt.any(|reader| readers.contains(&reader) || is_unplaced(reader))
    }

    fn sight(&self, readers: &[usize], previous: Option<&LastDiscovery>) -> Sight {
        let Some(previous) = previous else { return Sight::OtherSelection };
        // A credential also drops out when its last project is deleted, which is no change of the config.
        let is_old =
            |reader: &usize| previous.selection.lines().any(|old| old == self.settings.watches[*reader].selection());
        if !readers.iter().all(is_old) {
            Sight::OtherSelection
        } else if previous.credentials != self.settings.fingerprint(readers) {
            Sight::OtherCredentials
        } else {
            Sight::Same
        }
    }

    fn watched(
        &self,
        scope: Named,
        org: &ScopeId,
        readers: &[usize],
        listings: &Listings,
        previous: Option<&LastDiscovery>,
    ) -> Target {
        let id = &scope.id;
        let keepers: Vec<usize> =
            readers.iter().copied().filter(|it| self.keeps(*it, &scope, listings, previous)).collect();
        let discoveries = || keepers.iter().map(|reader| &self.all[*reader]);
        let reads_it =
            |reader: usize| listings.of(id).any(|(_, it)| it.credential == self.settings.watches[reader].name);
        let is_named = keepers.iter().any(|it| self.settings.watches[*it].project_ids().any(|named| named == *id));
        let last_reader = listings.get(id, ListingKind::Project).and_then(|state| state.extra.reader);
        let is_out_of_reach = !is_named
            && self.settings.is_replaced(last_reader, &keepers)
            && discoveries()
                .all(|discovery| discovery.unfound.get(id).is_some_and(|failure| failure.cause == Cause::Denied));

        let is_elsewhere = self.all.iter().any(|discovery| discovery.found.get(id).is_some_and(|it| it.org != *org));
        let presence = match discoveries().find_map(|discovery| discovery.unfound.get(id)) {
            _ if discoveries().any(|discovery| discovery.found.get(id).is_some_and(|it| it.org == *org)) => {
                Presence::Confirmed
            }
            _ if keepers.is_empty() => Presence::Deselected,
            _ if is_elsewhere || discoveries().any(|discovery| discovery.shows_gone(id)) => Presence::Gone,
            _ if is_out_of_reach => Presence::Deselected,
            Some(failure) => Presence::Doubtful(failure.clone()),
            None => Presence::Assumed,
        };

        // Those that see it come first. One that may merely be having trouble stays, so that its share is not called a gap.
        let (mut able, others): (Vec<usize>, Vec<usize>) =
            keepers.iter().partition(|it| self.all[**it].found.contains_key(id));
        let has_no_finder = able.is_empty();
        able.extend(others.into_iter().filter(|it| has_no_finder || reads_it(*it) || self.all[*it].is_incomplete()));
        able.retain(|_| !matches!(presence, Presence::Deselected));
        Target { scope, presence, readers: able, ..Target::default() }
    }

    /// None if no credential selects it.
    fn unwatched(&self, project: &Project, readers: &[usize], created: Option<Time>) -> Option<Target> {
        let (scope, id) = (project.named.clone(), &project.named.id);
        let selecting = readers.iter().filter(|it| self.settings.watches[**it].selects(&scope));
        let (mut readers, others): (Vec<usize>, Vec<usize>) =
            selecting.partition(|it| self.all[**it].found.contains_key(id));
        if readers.is_empty() {
            return None;
        }
        let was_blind =
            self.was_blind(&Unplaced::Project(id.clone())) || readers.iter().all(|reader| self.was_failing(*reader));
        // It may have been created between two credentials' discoveries.
        readers.extend(others.into_iter().filter(|_| created.is_some_and(|at| at >= self.span.began - SLACK)));
        Some(Target { scope, is_org: false, presence: Presence::Confirmed, readers, created, was_blind })
    }

    /// When a project was created, if it is new in Atlas and not just to us. One that has come back is new too.
    fn created(
        &self,
        project: &Project,
        listings: &Listings,
        previous: Option<&LastDiscovery>,
        sight: Sight,
    ) -> Option<Time> {
        let (id, coverage) =
            (&project.named.id, listings.get(&project.named.id, ListingKind::Project).map(|it| &it.coverage));
        if self.gone.contains(id) || coverage == Some(&Coverage::Gone) {
            return Some(self.span.began);
        }
        let previous = previous.filter(|previous| coverage.is_none() && !previous.seen.contains(id))?;
        let earliest = match sight {
            // Any discovery since should have seen it. One that did not had a list that was short or late.
            Sight::Same => previous.since.unwrap_or(previous.at) - SLACK,
            Sight::OtherCredentials => previous.at - SLACK,
            Sight::OtherSelection => previous.at.trunc_subsecs(0),
        };
        let undated = (sight != Sight::OtherSelection).then_some(previous.at);
        project.created.or(undated).filter(|created| *created >= earliest)
    }

    /// How discovery went for each credential, and for each project id that has never resolved.
    pub fn outcomes(&self, plans: &[Plan]) -> UnplacedResults {
        let mut outcomes = BTreeMap::new();
        let targets = || plans.iter().flat_map(|plan| &plan.projects);
        let was_watched = |id: &ScopeId| {
            self.gone.contains(id)
                || self
                    .known
                    .iter()
                    .any(|(org, it)| *org != Unplaced::ORG && it.get(id, ListingKind::Project).is_some())
        };
        for (reader, (watch, discovery)) in self.settings.watches.iter().zip(self.all).enumerate() {
            let is_accounted_for =
                |id: &ScopeId| targets().any(|it| it.scope.id == *id) || discovery.shows_gone(id) && was_watched(id);
            let unresolved: Vec<_> = discovery.unfound.iter().filter(|(id, _)| !is_accounted_for(id)).collect();
            let is_idle = unresolved.is_empty() && targets().all(|target| !target.readers.contains(&reader));
            for (id, failure) in unresolved {
                outcomes.insert(
                    Unplaced::Project(id.clone()),
                    UnplacedResult { reader: watch.name.clone(), failure: Some(failure.clone()) },
                );
            }
            let failure = discovery.list_failure.clone().or_else(|| is_idle.then(|| discovery.nothing_to_watch()));
            outcomes.insert(
                Unplaced::Discovery(CredentialName(watch.name.clone())),
                UnplacedResult { reader: watch.name.clone(), failure },
            );
        }
        outcomes
    }

    fn organization(&self, id: &ScopeId, projects: &[Target], listings: &Listings, sight: Sight) -> Target {
        let mut readers: BTreeSet<usize> = projects.iter().flat_map(|project| project.readers.clone()).collect();
        // It stays watched when its last project is deleted.
        if let Some(own) = listings
            .get(id, ListingKind::Organization)
            .filter(|_| projects.is_empty() && sight != Sight::OtherSelection)
        {
            let last =
                self.settings.reader(&own.credential).filter(|it| !self.settings.is_replaced(own.extra.reader, &[*it]));
            readers.extend(last.into_iter().flat_map(|last| self.readers_of(id).into_iter().chain([last])));
        }
        // Nor does a credential leave it because its list of projects came back empty.
        let last_readers = listings.of(id).filter(|(_, it)| it.is_known() && sight == Sight::Same);
        readers.extend(last_readers.filter_map(|(_, state)| self.settings.reader(&state.credential)));
        let failures: Option<Vec<&Failure>> =
            readers.iter().map(|reader| self.all[*reader].list_failure.as_ref()).collect();
        let presence = match failures.as_deref() {
            Some([]) => Presence::Deselected,
            Some([failure, ..]) => Presence::Doubtful((*failure).clone()),
            None => Presence::Confirmed,
        };
        let named = self.all.iter().flat_map(|discovery| &discovery.orgs).find(|org| org.id == *id);
        let scope = named.cloned().unwrap_or_else(|| listings.named(id));
        let was_blind =
            !listings.is_tracked(id, ListingKind::Organization) && projects.iter().all(|project| project.was_blind);
        Target { scope, is_org: true, presence, readers: readers.into_iter().collect(), created: None, was_blind }
    }

    fn was_failing(&self, reader: usize) -> bool {
        self.was_blind(&Unplaced::Discovery(CredentialName(self.settings.watches[reader].name.clone())))
    }

    fn was_blind(&self, subject: &Unplaced) -> bool {
        let (key, kind) = subject.listing();
        let state = self.known.get(&Unplaced::ORG).and_then(|listings| listings.get(&key, kind));
        state.is_some_and(|state| state.coverage.is_blind())
    }
}
