//! The facts about one organization from which its targets are decided.

use std::collections::BTreeMap;

use super::discovery::{Discoveries, Discovery, LastDiscovery};
use crate::model::{Listings, Project, ScopeId, Watch};
use crate::settings::Settings;

/// How an organization's config differs from that of its last discovery.
#[derive(Clone, Copy, PartialEq)]
pub enum ConfigChange {
    Unchanged,
    /// The same projects are selected, with other credentials.
    Credentials,
    /// The selection of projects differs, or there has been no discovery before.
    Selection,
}

pub struct OrgContext<'a> {
    pub discoveries: &'a Discoveries<'a>,
    pub id: &'a ScopeId,
    pub listings: Listings,
    /// The credentials that belong to the organization.
    pub readers: Vec<usize>,
    /// The organization's projects that any of those credentials found.
    pub found: BTreeMap<&'a ScopeId, &'a Project>,
    pub previous: Option<LastDiscovery>,
    pub config_change: ConfigChange,
}

impl<'a> OrgContext<'a> {
    pub fn new(discoveries: &'a Discoveries<'a>, id: &'a ScopeId) -> Self {
        let readers = discoveries.readers_of(id);
        let mut found = BTreeMap::new();
        for &reader in &readers {
            for project in discoveries.all[reader].found.values() {
                if project.org == *id {
                    found.insert(&project.named.id, project);
                }
            }
        }

        let listings = discoveries.known.get(id).cloned().unwrap_or_default();
        let previous = discoveries.last_discovery(id);
        let config_change = config_change(discoveries.settings, &readers, previous.as_ref());
        Self { discoveries, id, listings, readers, found, previous, config_change }
    }

    pub fn settings(&self) -> &'a Settings {
        self.discoveries.settings
    }

    pub fn watch(&self, reader: usize) -> &'a Watch {
        &self.settings().watches[reader]
    }

    pub fn discovery(&self, reader: usize) -> &'a Discovery {
        &self.discoveries.all[reader]
    }
}

fn config_change(settings: &Settings, readers: &[usize], previous: Option<&LastDiscovery>) -> ConfigChange {
    let Some(previous) = previous else { return ConfigChange::Selection };

    // Only a line that is new counts. A credential's line also vanishes when its last project is deleted, which is no
    // change of the config.
    for &reader in readers {
        let selection = settings.watches[reader].selection();
        if !previous.selection.lines().any(|line| line == selection) {
            return ConfigChange::Selection;
        }
    }

    if previous.credentials == settings.fingerprint(readers) {
        ConfigChange::Unchanged
    } else {
        ConfigChange::Credentials
    }
}
