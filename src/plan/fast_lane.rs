//! The fast lane's plan: a few cheap reads show which listings are worth reading now.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::requests::{FeedRange, ListingRequest, Occasion, Planner, Request};
use super::targets::{Plan, Presence};
use crate::model::{ListingId, ListingKind, Listings, Memberships, Read, ScopeId, Tick, Time};

/// A feed entry that is later than this is left to the full poll.
const LATENESS: TimeDelta = TimeDelta::minutes(2);
/// So is anything older than this.
const MAX_LOOK_BACK: TimeDelta = TimeDelta::minutes(10);
const MILLISECONDS_A_MINUTE: u128 = 60_000;

/// What the fast lane remembers between turns. It is kept in memory only, so an idle organization writes nothing.
#[derive(Default)]
pub struct FastLanePlan {
    memberships: BTreeMap<ListingKind, Memberships>,
    /// The feed entries that have been acted on, by id.
    entries: BTreeMap<String, Time>,
    feeds: BTreeMap<ScopeId, FeedState>,
    turn: u64,
    /// By credential: what earlier turns have left of `watch_budget`, in requests times `MILLISECONDS_A_MINUTE`.
    unspent: BTreeMap<usize, u128>,
    /// Listings that have changed, until a read that began after the tick is recorded.
    outdated: BTreeMap<ListingId, Tick>,
    /// Whether a project may have come, gone or been renamed.
    pub wants_discovery: bool,
}

#[derive(Clone, Copy, Default)]
struct FeedState {
    /// The turn in which it was last asked for.
    asked: u64,
    /// The start of the last read that succeeded.
    read: Option<Time>,
}

/// The feeds to read in one turn.
#[derive(Default)]
pub struct Feeds {
    /// Of the organization and of `fast_projects`.
    pub at_every_turn: Vec<(ScopeId, ListingRequest)>,
    /// Of the other projects whose turn it is.
    pub in_rotation: Vec<(ScopeId, ListingRequest)>,
}

impl FastLanePlan {
    /// The organization's listings that also show who is in each project.
    pub fn membership_requests(planner: &Planner) -> Vec<Request> {
        let kinds = ListingKind::at_level(true).into_iter().filter(|kind| kind.assigns().is_some());
        kinds.flat_map(|kind| planner.rereads([&(planner.org.clone(), kind)], Occasion::Routine)).collect()
    }

    /// Begins a turn. Within each credential's `watch_budget`, the projects that have waited longest are read.
    pub fn next_feeds(&mut self, planner: &Planner) -> Feeds {
        let Planner { settings, listings, org, .. } = *planner;
        self.turn += 1;
        self.feeds.retain(|scope, _| listings.is_tracked(scope, ListingKind::feed(scope == org)));
        let mut allowance = Vec::new();
        for (reader, watch) in settings.watches.iter().enumerate() {
            let unspent = self.unspent.entry(reader).or_default();
            *unspent += watch.watch_budget as u128 * settings.watch_interval.as_millis();
            allowance.push(*unspent / MILLISECONDS_A_MINUTE);
            *unspent %= MILLISECONDS_A_MINUTE;
        }

        let (mut projects, mut feeds) = (listings.projects(), Feeds::default());
        feeds.at_every_turn.extend(self.feed_request(planner, org).map(|request| (org.clone(), request)));
        projects.sort_by_key(|project| self.feeds.get(&project.id).map(|feed| feed.asked));
        for project in projects {
            let Some(request) = self.feed_request(planner, &project.id) else { continue };
            let is_fast =
                settings.watches.iter().any(|it| it.fast_projects.matches_any(&project, listings.names(&project.id)));
            if is_fast {
                feeds.at_every_turn.push((project.id, request));
            } else if let Some(left) = allowance.get_mut(request.readers[0]).filter(|left| **left > 0) {
                *left -= 1;
                self.feeds.entry(project.id.clone()).or_default().asked = self.turn;
                feeds.in_rotation.push((project.id, request));
            }
        }
        feeds
    }

    fn feed_request(&self, planner: &Planner, scope: &ScopeId) -> Option<ListingRequest> {
        let request = planner.reread(scope, ListingKind::feed(scope == planner.org))?;
        let polled = planner.listings.get(scope, request.kind)?.last_read;
        let last = self.feeds.get(scope).and_then(|feed| feed.read).max(polled)?;
        let since = last.clamp(planner.now - MAX_LOOK_BACK, planner.now) - LATENESS;
        Some(ListingRequest { range: FeedRange { since, backlog: None }, ..request })
    }

    /// From a full poll, whose other reads come after this one.
    pub fn start_from(&mut self, memberships: Memberships) {
        self.memberships.entry(memberships.kind).or_insert(memberships);
    }

    /// A project whose share of the organization's members differs has changed.
    pub fn note_memberships(&mut self, new: Memberships, listings: &Listings, at: Tick) {
        let (Some(kind), Some(old)) = (new.kind.assigns(), self.memberships.insert(new.kind, new.clone())) else {
            return;
        };
        let (old, new) = (old.fingerprints, new.fingerprints);
        let changed: BTreeSet<&[u8; 12]> =
            old.keys().chain(new.keys()).filter(|id| old.get(*id) != new.get(*id)).collect();
        for id in changed {
            let project = ScopeId(hex::encode(id));
            let is_watched = listings.is_tracked(&project, ListingKind::Project);
            self.wants_discovery |= if is_watched { !new.contains_key(id) } else { !old.contains_key(id) };
            self.mark_outdated((project, kind), at);
        }
    }

    pub fn note_feed(&mut self, scope: &ScopeId, read: &Read, listings: &Listings, at: Tick) {
        for entry in read.feed().into_iter().flat_map(|feed| &feed.entries) {
            let last_read = listings.get(&entry.scope, entry.kind).and_then(|state| state.last_read);
            let is_news = self.entries.insert(entry.id.clone(), entry.at).is_none()
                && last_read.is_none_or(|read| read < entry.at + LATENESS);
            if is_news && entry.kind == ListingKind::Project {
                self.wants_discovery = true;
            } else if is_news && entry.kind.assigns().is_none() {
                self.mark_outdated((entry.scope.clone(), entry.kind), at);
            }
        }
        if read.failure().is_none() {
            self.feeds.entry(scope.clone()).or_default().read = Some(read.span.began);
            self.entries.retain(|_, at| read.span.began - *at < MAX_LOOK_BACK + LATENESS * 2);
        }
    }

    /// A full poll's changes count too: if one was undone at once, no fingerprint would show it.
    pub fn mark_outdated(&mut self, id: ListingId, at: Tick) {
        self.outdated.insert(id, at);
    }

    /// For the outdated listings that this turn has not `asked` for since they were marked.
    pub fn requests(&mut self, planner: &Planner, asked: &mut BTreeMap<ListingId, Tick>) -> Vec<Request> {
        self.outdated.retain(|(scope, kind), at| {
            let state = planner.listings.get(scope, *kind).filter(|state| state.is_known() && !kind.is_feed());
            state.is_some_and(|state| state.age.read < *at)
        });
        let due = self.outdated.iter().filter(|(id, at)| asked.insert((*id).clone(), **at) != Some(**at));
        planner.rereads(due.map(|(id, _)| id), Occasion::Doubt)
    }

    /// For the projects that have come, gone or been renamed. What the config has changed is the full poll's to tell.
    pub fn project_requests(planner: &Planner, plan: &Plan) -> Vec<Request> {
        let mut requests = Vec::new();
        for target in &plan.projects {
            let request = || planner.request(target, plan.span, &BTreeMap::new());
            let is_renamed = planner.listings.is_tracked(&target.scope.id, ListingKind::Project)
                && planner.listings.named(&target.scope.id) != target.scope;
            match target.presence {
                Presence::Gone => requests.push(request()),
                Presence::Confirmed if target.created.is_some() => requests.push(request()),
                Presence::Confirmed if is_renamed => {
                    let Request { target, mut settled, .. } = request();
                    settled.retain(|read| read.kind == ListingKind::Project);
                    requests.push(Request { target, settled, listings: Vec::new() });
                }
                _ => {}
            }
        }
        requests
    }
}
