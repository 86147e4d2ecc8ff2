//! Gives the current state of one organization in the forms that `plan` and `judge` take.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::database::Database;
use super::last_uses::LastUses;
use super::storage::Storage;
use crate::atlas::Client;
use crate::model::{Listings, ScopeId, Time};
use crate::plan::Planner;
use crate::rules::Policy;
use crate::settings::Settings;

/// A read-only view of one organization. Each call returns the state at that moment.
pub struct OrgView<'a, S> {
    id: ScopeId,
    settings: &'a Settings,
    database: &'a Database<S>,
    last_uses: &'a LastUses,
    /// The client whose estimate of the time at Atlas is used.
    time_source: &'a Client,
    /// While this flag is set, listings that were denied are requested again. The fast lane has no such flag.
    retries_gaps: Option<&'a AtomicBool>,
}

impl<'a, S: Storage> OrgView<'a, S> {
    pub fn new(
        id: ScopeId,
        settings: &'a Settings,
        database: &'a Database<S>,
        last_uses: &'a LastUses,
        time_source: &'a Client,
    ) -> Self {
        Self { id, settings, database, last_uses, time_source, retries_gaps: None }
    }

    pub fn retrying_gaps_while(self, flag: &'a AtomicBool) -> Self {
        Self { retries_gaps: Some(flag), ..self }
    }

    pub fn id(&self) -> &ScopeId {
        &self.id
    }

    pub fn settings(&self) -> &'a Settings {
        self.settings
    }

    pub fn policy(&self) -> &'a Policy {
        &self.settings.policy
    }

    pub fn listings(&self) -> Listings {
        self.database.listings(&self.id)
    }

    pub fn last_used(&self) -> HashMap<String, Time> {
        self.last_uses.in_org(&self.id)
    }

    pub fn atlas_time(&self) -> Time {
        self.time_source.now()
    }

    pub fn planner<'b>(&'b self, listings: &'b Listings) -> Planner<'b> {
        Planner {
            settings: self.settings,
            org: &self.id,
            listings,
            now: self.atlas_time(),
            retries_gaps: self.retries_gaps.is_some_and(|flag| flag.load(Relaxed)),
        }
    }
}
