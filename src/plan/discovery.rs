//! What Atlas says about each credential's projects, and what else it has to be asked.

use crate::model::{
    Cause, Failure, KnownOrgs, ListingKind, Listings, Named, NoteKey, Notes, Project, ScopeId, Selector, Source, Span,
    Time, Unplaced, Watch,
};
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::settings::Settings;

/// One credential's.
#[derive(Clone, Default)]
pub struct Discovery {
    pub orgs: Vec<Named>,
    pub found: BTreeMap<ScopeId, Project>,
    /// The projects that were asked for by id, in vain.
    pub unfound: BTreeMap<ScopeId, Failure>,
    /// Those that the organization's feed shows to have been deleted or moved away.
    pub departed: BTreeSet<ScopeId>,
    pub list_failure: Option<Failure>,
    /// The list left out a project that Atlas then gave by its id.
    pub was_list_short: bool,
    /// Whether any request succeeded.
    pub works: bool,
}

impl Discovery {
    /// The failure that every other request would meet too.
    pub fn dead_end(&self) -> Option<&Failure> {
        self.list_failure.iter().chain(self.unfound.values()).find(|failure| failure.is_general && !self.works)
    }

    pub fn is_incomplete(&self) -> bool {
        self.list_failure.is_some() || self.dead_end().is_some()
    }

    /// Only Atlas's own word counts.
    pub fn shows_gone(&self, id: &ScopeId) -> bool {
        self.departed.contains(id) || self.works && self.unfound.get(id).is_some_and(|it| it.status == Some(404))
    }

    pub fn nothing_to_watch(&self) -> Failure {
        let why = match self.found.len() {
            0 => "the credential sees none".to_owned(),
            n => format!("none of the {n} that the credential sees is selected"),
        };
        let advice = "Check `projects`, or give the credential Organization Read Only";
        Failure::new(Cause::Missing, format!("no project to watch: {why}. {advice}"))
    }
}

/// What is kept of an organization's last discovery. It tells a project that is new in Atlas from one that is new to us.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LastDiscovery {
    #[serde(with = "chrono::serde::ts_milliseconds")]
    pub at: Time,
    /// The unwatched projects that it saw, and those that the config named.
    pub seen: BTreeSet<ScopeId>,
    /// A line for each credential.
    pub selection: String,
    /// A fingerprint of the credentials.
    #[serde(default)]
    pub credentials: i64,
    /// Since when these credentials have looked with this selection.
    #[serde(default, with = "chrono::serde::ts_milliseconds_option")]
    pub since: Option<Time>,
}

/// Every credential's discovery, in the order of the config, with what was known before.
pub struct Discoveries<'a> {
    pub settings: &'a Settings,
    pub known: &'a KnownOrgs,
    pub notes: &'a Notes,
    /// Those of `strangers` that were watched until they were deleted or moved away.
    pub gone: &'a BTreeSet<ScopeId>,
    pub all: &'a [Discovery],
    pub span: Span,
}

impl Discoveries<'_> {
    pub(super) fn previous(&self, org: &ScopeId) -> Option<LastDiscovery> {
        serde_json::from_str(self.notes.get(&NoteKey::LastDiscovery(org.clone()))?).ok()
    }

    /// The credentials that see into an organization, or that did.
    pub(super) fn readers_of(&self, org: &ScopeId) -> Vec<usize> {
        let belongs = |(reader, discovery): &(usize, &Discovery)| {
            let name = &self.settings.watches[*reader].name;
            discovery.orgs.iter().any(|it| it.id == *org)
                || discovery.found.values().any(|project| project.org == *org)
                || self.known.get(org).is_some_and(|it| it.all().any(|(.., state)| state.credential == *name))
        };
        self.all.iter().enumerate().filter(belongs).map(|(reader, _)| reader).collect()
    }

    /// Whether a credential goes on watching a project. A name that it was watched under keeps it in, so that only
    /// the operator can end the watching.
    pub(super) fn keeps(
        &self,
        reader: usize,
        project: &Named,
        listings: &Listings,
        previous: Option<&LastDiscovery>,
    ) -> bool {
        let watch = &self.settings.watches[reader];
        let is_old = |pattern: &str| {
            previous.is_none_or(|it| it.selection.lines().flat_map(Watch::excluded_in).any(|old| old == pattern))
        };
        let newly_excluded = || watch.exclude.0.iter().any(|it| Selector::fits(it, project) && !is_old(it));
        let selects_as = |name: &String| watch.selects(&Named { name: name.clone(), ..project.clone() });
        watch.selects(project) || listings.names(&project.id).iter().any(selects_as) && !newly_excluded()
    }

    /// The selected projects of which nothing is known.
    pub fn strangers(&self) -> Vec<ScopeId> {
        let mut ids = BTreeSet::new();
        for (watch, discovery) in self.settings.watches.iter().zip(self.all) {
            ids.extend(discovery.found.values().filter(|it| watch.selects(&it.named)).map(|it| it.named.id.clone()));
            ids.extend(watch.project_ids());
        }
        ids.into_iter()
            .filter(|id| self.known.values().all(|listings| !listings.is_known(id, ListingKind::Project)))
            .collect()
    }

    /// The watched projects that no list showed, each with a credential that should ask for it by id.
    pub fn lookups(&self) -> Vec<(usize, ScopeId)> {
        let mut lookups = Vec::new();
        for (org, listings) in self.known.iter().filter(|(org, _)| **org != Unplaced::ORG) {
            let (readers, previous) = (self.readers_of(org), self.previous(org));
            for project in listings.projects() {
                let keeps = |reader: &&usize| self.keeps(**reader, &project, listings, previous.as_ref());
                let keepers = readers.iter().filter(keeps).map(|reader| (*reader, &self.all[*reader]));
                if keepers.clone().all(|(_, discovery)| !discovery.found.contains_key(&project.id)) {
                    let able = keepers.filter(|(_, it)| !it.is_incomplete() && !it.unfound.contains_key(&project.id));
                    lookups.extend(able.map(|(reader, _)| (reader, project.id.clone())));
                }
            }
        }
        lookups
    }

    /// A project that was moved away answers as if a role were missing. For each credential and organization with
    /// such a project, since when the feed has to be searched.
    pub fn doubts(&self) -> BTreeMap<(usize, ScopeId), Time> {
        let mut doubts: BTreeMap<(usize, ScopeId), Time> = BTreeMap::new();
        for (reader, discovery) in
            self.all.iter().enumerate().filter(|(it, _)| self.settings.watches[*it].reads(Source::Activity))
        {
            for (id, _) in discovery.unfound.iter().filter(|(_, failure)| failure.cause == Cause::Denied) {
                let states = self.known.iter().filter_map(|(org, it)| Some((org, it.get(id, ListingKind::Project)?)));
                for (org, last_seen) in
                    states.filter(|(_, it)| it.is_known()).filter_map(|(org, it)| Some((org, it.last_read?)))
                {
                    doubts
                        .entry((reader, org.clone()))
                        .and_modify(|since| *since = last_seen.min(*since))
                        .or_insert(last_seen);
                }
            }
        }
        doubts
    }
}
