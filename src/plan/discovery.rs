//! What Atlas says about each credential's projects, and what else it has to be asked before a poll can be planned.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::model::{
    Cause, Failure, KnownOrgs, ListingKind, Listings, Named, NoteKey, Notes, Project, ScopeId, Selector, Source, Span,
    Time, Unplaced, Watch,
};
use crate::settings::Settings;

/// The organizations and projects that one credential sees.
#[derive(Clone, Default)]
pub struct Discovery {
    pub orgs: Vec<Named>,
    pub found: BTreeMap<ScopeId, Project>,
    /// The projects for which a request by id failed.
    pub lookup_failures: BTreeMap<ScopeId, Failure>,
    /// The projects that the organization's feed shows to have been deleted or moved away.
    pub departed: BTreeSet<ScopeId>,
    /// Why the list of projects could not be read.
    pub list_failure: Option<Failure>,
    /// Whether the list left out a project that Atlas then gave by its id.
    pub was_list_short: bool,
    /// Whether any request succeeded.
    pub works: bool,
}

impl Discovery {
    /// Returns the failure that every other request of this credential would meet too, if there is one.
    pub fn general_failure(&self) -> Option<&Failure> {
        if self.works {
            return None;
        }
        self.list_failure.iter().chain(self.lookup_failures.values()).find(|failure| failure.is_general)
    }

    pub fn is_incomplete(&self) -> bool {
        self.list_failure.is_some() || self.general_failure().is_some()
    }

    /// Whether Atlas itself says that a project is gone: in the feed, or by a 404 to a credential that otherwise works.
    pub fn shows_gone(&self, project: &ScopeId) -> bool {
        let is_not_found = self.lookup_failures.get(project).is_some_and(|failure| failure.status == Some(404));
        self.departed.contains(project) || (self.works && is_not_found)
    }

    /// Returns the failure to report if this credential watches no project.
    pub fn nothing_to_watch(&self) -> Failure {
        let reason = match self.found.len() {
            0 => "the credential sees none".to_owned(),
            count => format!("none of the {count} that the credential sees is selected"),
        };
        let advice = "Check `projects`, or give the credential Organization Read Only";
        Failure::new(Cause::Missing, format!("no project to watch: {reason}. {advice}"))
    }
}

/// What is stored of an organization's last discovery. It distinguishes a project that is new in Atlas from one that is
/// only new to the audit.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LastDiscovery {
    #[serde(with = "chrono::serde::ts_milliseconds")]
    pub at: Time,
    /// The unwatched projects that it saw, and those that the config named.
    pub seen: BTreeSet<ScopeId>,
    /// Which projects the config selected, as a line for each credential.
    pub selection: String,
    /// A fingerprint of the credentials.
    #[serde(default)]
    pub credentials: i64,
    /// Since when these credentials have been used with this selection.
    #[serde(default, with = "chrono::serde::ts_milliseconds_option")]
    pub since: Option<Time>,
}

impl LastDiscovery {
    fn had_exclusion(&self, pattern: &str) -> bool {
        self.selection.lines().flat_map(Watch::excluded_in).any(|excluded| excluded == pattern)
    }
}

/// Every credential's discovery, together with what was known before.
pub struct Discoveries<'a> {
    pub settings: &'a Settings,
    pub known: &'a KnownOrgs,
    pub notes: &'a Notes,
    /// The projects among `unknown_projects` that were watched until they were deleted or moved away.
    pub gone: &'a BTreeSet<ScopeId>,
    /// One discovery for each credential, in the order of the config.
    pub all: &'a [Discovery],
    pub span: Span,
}

impl Discoveries<'_> {
    pub(super) fn last_discovery(&self, org: &ScopeId) -> Option<LastDiscovery> {
        let note = self.notes.get(&NoteKey::LastDiscovery(org.clone()))?;
        serde_json::from_str(note).ok()
    }

    /// Returns the stored organizations, without the placeholder under which unplaced failures are stored.
    pub(super) fn known_orgs(&self) -> impl Iterator<Item = (&ScopeId, &Listings)> {
        self.known.iter().filter(|(org, _)| **org != Unplaced::ORG)
    }

    /// Returns the credentials that see an organization or one of its projects, or that have read anything in it.
    pub(super) fn readers_of(&self, org: &ScopeId) -> Vec<usize> {
        (0..self.all.len()).filter(|&reader| self.belongs_to(reader, org)).collect()
    }

    pub(super) fn belongs_to(&self, reader: usize, org: &ScopeId) -> bool {
        let discovery = &self.all[reader];
        let name = &self.settings.watches[reader].name;
        discovery.orgs.iter().any(|seen| seen.id == *org)
            || discovery.found.values().any(|project| project.org == *org)
            || self.known.get(org).is_some_and(|listings| listings.all().any(|(.., state)| state.credential == *name))
    }

    /// Returns the projects that a credential found and that the config selects for it.
    pub(super) fn selected_projects(&self) -> Vec<&Project> {
        let mut projects = Vec::new();
        for (watch, discovery) in self.settings.watches.iter().zip(self.all) {
            projects.extend(discovery.found.values().filter(|project| watch.selects(&project.named)));
        }
        projects
    }

    /// Whether a credential goes on watching a project. A former name that the config selects is enough, so that a
    /// rename in Atlas cannot end the watching. The operator can, by adding an exclusion.
    pub(super) fn keeps_watching(
        &self,
        reader: usize,
        project: &Named,
        listings: &Listings,
        previous: Option<&LastDiscovery>,
    ) -> bool {
        let watch = &self.settings.watches[reader];
        if watch.selects(project) {
            return true;
        }

        let mut former_names = listings.names(&project.id).iter();
        let selects_former_name =
            former_names.any(|name| watch.selects(&Named { id: project.id.clone(), name: name.clone() }));
        selects_former_name && !previous.is_some_and(|previous| is_newly_excluded(project, watch, previous))
    }

    /// Returns the selected projects of which nothing is known.
    pub fn unknown_projects(&self) -> Vec<ScopeId> {
        let mut ids: BTreeSet<ScopeId> =
            self.selected_projects().into_iter().map(|project| project.named.id.clone()).collect();
        ids.extend(self.settings.watches.iter().flat_map(Watch::project_ids));
        ids.retain(|id| !self.known.values().any(|listings| listings.is_known(id, ListingKind::Project)));
        ids.into_iter().collect()
    }

    /// Returns the watched projects that no list showed, each with a credential that should ask for it by id.
    pub fn lookups(&self) -> Vec<(usize, ScopeId)> {
        let mut lookups = Vec::new();
        for (org, listings) in self.known_orgs() {
            let readers = self.readers_of(org);
            let previous = self.last_discovery(org);
            for project in listings.projects() {
                let mut watchers = readers.clone();
                watchers.retain(|&reader| self.keeps_watching(reader, &project, listings, previous.as_ref()));
                if watchers.iter().any(|&reader| self.all[reader].found.contains_key(&project.id)) {
                    continue;
                }

                for reader in watchers {
                    let discovery = &self.all[reader];
                    if !discovery.is_incomplete() && !discovery.lookup_failures.contains_key(&project.id) {
                        lookups.push((reader, project.id.clone()));
                    }
                }
            }
        }
        lookups
    }

    /// Returns the organizations' feeds that must be searched for projects that left, because a project that was moved
    /// away answers as if a role were missing. The key is a credential and an organization, and the value is the time
    /// from which to search.
    pub fn doubts(&self) -> BTreeMap<(usize, ScopeId), Time> {
        let mut searches: BTreeMap<(usize, ScopeId), Time> = BTreeMap::new();
        for (reader, discovery) in self.all.iter().enumerate() {
            if !self.settings.watches[reader].reads(Source::Activity) {
                continue;
            }
            for (project, failure) in &discovery.lookup_failures {
                if failure.cause != Cause::Denied {
                    continue;
                }
                for (org, listings) in self.known.iter() {
                    let Some(last_seen) = last_seen(project, listings) else { continue };
                    let since = searches.entry((reader, org.clone())).or_insert(last_seen);
                    *since = last_seen.min(*since);
                }
            }
        }
        searches
    }
}

/// Whether a project matches an exclusion that was added to the config after the previous discovery.
fn is_newly_excluded(project: &Named, watch: &Watch, previous: &LastDiscovery) -> bool {
    watch.exclude.0.iter().any(|pattern| Selector::fits(pattern, project) && !previous.had_exclusion(pattern))
}

/// Returns when Atlas last confirmed a project, if it is known in the organization that has these listings.
fn last_seen(project: &ScopeId, listings: &Listings) -> Option<Time> {
    let state = listings.get(project, ListingKind::Project)?;
    if state.is_known() { state.last_read } else { None }
}
