//! The fast lane's plan: a few cheap looks at an organization show which listings are worth reading now.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::requests::{FeedRange, ListingRequest, Planner, Request};
use crate::model::{Activity, Kind, ListingId, Listings, Memberships, ScopeId, Tick, Time};

/// A feed entry that is later than this is left to the full poll.
const LATENESS: TimeDelta = TimeDelta::minutes(2);
const PROBES_A_TURN: usize = 2;
/// What an idle turn may spend on listings, besides the feeds.
const REQUESTS_A_TURN: usize = 5;

/// What needs no second look. It is kept in memory only, so an idle organization writes nothing.
#[derive(Default)]
pub struct FastLanePlan {
    memberships: BTreeMap<Kind, Memberships>,
    entries: BTreeMap<String, Time>,
    /// When each feed was last looked at with success.
    glimpsed: BTreeMap<ScopeId, Time>,
    probed: BTreeMap<String, Vec<ScopeId>>,
    probes_made: usize,
    rounds_made: usize,
    /// Listings that have changed, until a read that began after the tick is recorded.
    suspects: BTreeMap<ListingId, Tick>,
    /// Whether a project may have come or gone.
    pub wants_discovery: bool,
}

impl FastLanePlan {
    /// The listings that show other listings' changes.
    pub fn glances(planner: &Planner) -> Vec<Request> {
        let telling = Kind::at_level(true).into_iter().filter(|kind| kind.spec().assigns.is_some());
        telling.flat_map(|kind| planner.rereads([&(planner.org.clone(), kind)])).collect()
    }

    /// The feeds of the organization and of its fast projects.
    pub fn glimpses(&self, planner: &Planner) -> Vec<(ScopeId, ListingRequest)> {
        let watches = &planner.settings.watches;
        let mut projects = planner.listings.projects();
        projects.retain(|it| {
            watches.iter().any(|watch| watch.fast_projects.matches_any(it, planner.listings.names(&it.id)))
        });
        let glimpse = |scope: ScopeId| {
            let ask = planner.reread(&scope, Kind::feed(scope == *planner.org))?;
            let polled = planner.listings.get(&scope, ask.kind)?.last_read;
            let last = self.glimpsed.get(&scope).copied().max(polled)?.clamp(planner.now - LATENESS * 5, planner.now);
            Some((scope, ListingRequest { range: FeedRange { since: last - LATENESS, backlog: None }, ..ask }))
        };
        projects.into_iter().map(|project| project.id).chain([planner.org.clone()]).filter_map(glimpse).collect()
    }

    /// The next few of `ids`, in rotation.
    pub fn probes<'a>(&mut self, ids: &'a [String]) -> Vec<&'a String> {
        self.probed.retain(|id, _| ids.contains(id));
        self.probes_made += PROBES_A_TURN;
        ids.iter().cycle().skip(self.probes_made % ids.len().max(1)).take(PROBES_A_TURN.min(ids.len())).collect()
    }

    /// Suspects the next of `places` in rotation, if the glances and the probes of `ids` leave a request for that.
    pub fn make_a_round(&mut self, places: &[ListingId], ids: &[String], at: Tick) {
        let spent = self.memberships.values().map(|memberships| memberships.pages).sum::<usize>()
            + ids.len().min(PROBES_A_TURN);
        self.rounds_made += 1;
        if let Some(place) = places.get(self.rounds_made % places.len().max(1)).filter(|_| spent < REQUESTS_A_TURN) {
            self.suspect(place.clone(), at);
        }
    }

    /// From a full poll, whose other reads come after this one.
    pub fn seed(&mut self, memberships: Memberships) {
        self.memberships.entry(memberships.kind).or_insert(memberships);
    }

    pub fn notice_shares(&mut self, memberships: Memberships, listings: &Listings, at: Tick) {
        let (Some(listing), Some(old)) =
            (memberships.kind.spec().assigns, self.memberships.insert(memberships.kind, memberships.clone()))
        else {
            return;
        };
        let (old, memberships) = (old.fingerprints, memberships.fingerprints);
        let changed: BTreeSet<&[u8; 12]> =
            old.keys().chain(memberships.keys()).filter(|id| old.get(*id) != memberships.get(*id)).collect();
        for id in changed {
            let project = ScopeId(hex::encode(id));
            let is_watched = listings.counts(&project, Kind::Project);
            self.wants_discovery |= if is_watched { !memberships.contains_key(id) } else { !old.contains_key(id) };
            self.suspect((project, listing), at);
        }
    }

    pub fn notice_feed(
        &mut self,
        scope: &ScopeId,
        entries: &[Activity],
        began: Option<Time>,
        listings: &Listings,
        at: Tick,
    ) {
        for entry in entries {
            let last_read = listings.get(&entry.scope, entry.kind).and_then(|state| state.last_read);
            let is_news = self.entries.insert(entry.id.clone(), entry.at).is_none()
                && last_read.is_none_or(|read| read < entry.at + LATENESS);
            if is_news && entry.kind == Kind::Project {
                self.wants_discovery = true;
            } else if is_news && entry.kind.spec().assigns.is_none() {
                self.suspect((entry.scope.clone(), entry.kind), at);
            }
        }
        if let Some(began) = began {
            self.glimpsed.insert(scope.clone(), began);
            self.entries.retain(|_, at| began - *at < LATENESS * 7);
        }
    }

    /// Whether a probe's answer is another than the last.
    pub fn is_probe_news(&mut self, id: &str, projects: &[ScopeId]) -> bool {
        self.probed.insert(id.to_owned(), projects.to_vec()).as_deref() != Some(projects)
    }

    /// A full poll's changes are suspects too: if one was undone at once, no fingerprint would show it.
    pub fn suspect(&mut self, place: ListingId, at: Tick) {
        self.suspects.insert(place, at);
    }

    /// The suspects that have not been read since, and that this turn has not asked for since.
    pub fn requests(&mut self, planner: &Planner, asked: &mut BTreeMap<ListingId, Tick>) -> Vec<Request> {
        self.suspects.retain(|(scope, kind), at| {
            let state = planner.listings.get(scope, *kind).filter(|state| state.is_known() && !kind.is_feed());
            state.is_some_and(|state| state.age.read < *at)
        });
        let due = self.suspects.iter().filter(|(place, at)| asked.insert((*place).clone(), **at) != Some(**at));
        planner.rereads(due.map(|(place, _)| place))
    }
}
