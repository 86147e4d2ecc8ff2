//! What changed, what it means and who must hear of it, decided from values alone. Nothing here does I/O.
//!
//! A batch goes through two steps. `Diff::new` holds it against the stored listings, and `Diff::judge` turns the
//! differences into events. Between them the driver loads what `Diff::needs` names.

mod actors;
mod baseline;
mod batch;
mod change;
pub mod compare;
mod conditions;
mod diff;
mod feeds;
mod freshness;
pub mod health;
mod members;
pub mod policy;
mod remaining;
mod summary;
mod tell;
mod visits;

use std::collections::{BTreeMap, BTreeSet};

pub use batch::{Batch, Gathered, ScopeResult};
use chrono::TimeDelta;
pub use diff::Diff;
pub use freshness::Wanted;
pub use tell::Facts;

use crate::model::{Alert, Event, ListingId, Listings, ScopeId, Settings, StoredEntry, Tick, Time};

/// Stored entries by listing.
pub type Stored = BTreeMap<ListingId, Vec<StoredEntry>>;

/// The circumstances of a transaction within one organization.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub org: &'a ScopeId,
    /// As they are stored.
    pub listings: &'a Listings,
    pub gathered: &'a Gathered,
    /// Only a full poll may call a listing blind, or read it for the first time.
    pub is_full: bool,
    /// When the poll, or the turn of the fast lane, began.
    pub began: Tick,
    /// By Atlas's clock.
    pub now: Time,
    /// How far that is ahead of ours, which dates the history.
    pub skew: TimeDelta,
}

impl Context<'_> {
    /// The most that Atlas's clock can be ahead. A skew is measured short, from a header that has whole seconds.
    pub fn greatest_skew(&self) -> TimeDelta {
        if self.skew.is_zero() { self.skew } else { self.skew + TimeDelta::seconds(2) }
    }
}

/// Gives an event its link and its reason if it was expected, and addresses it. `also` gets it whatever their filters.
pub fn address(mut event: Event, also: &BTreeSet<String>, settings: &Settings, listings: &Listings) -> Alert {
    if let Some(org) = &event.data.organization {
        let reader = listings.of(&org.id).next().and_then(|(_, own)| settings.reader(&own.credential));
        let page = match &event.data.project {
            Some(project) => format!("v2/{}#/access", project.id),
            None => format!("v2#/org/{}/access/users", org.id),
        };
        event.data.link = reader.map(|reader| format!("{}{page}", settings.watches[reader].console));
    }
    event.data.expected = settings.expected.iter().find(|rule| rule.fits(&event)).map(|rule| rule.reason.clone());
    let routes = settings.routes.iter().filter(|route| also.contains(&route.webhook) || route.wants(&event, listings));
    Alert { webhooks: routes.map(|route| route.webhook.clone()).collect(), event }
}
