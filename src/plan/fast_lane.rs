//! The fast lane's plan: a few cheap reads show which listings have changed, and only those are read again.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::requests::{FeedRange, ListingRequest, Planner, ReadReason, Request};
use super::targets::{Plan, Target, TargetStatus};
use crate::model::{Activity, ListingId, ListingKind, Listings, Memberships, Named, Read, ScopeId, Tick, Time};
use crate::settings::Settings;

/// An entry that reaches the feed later than this after its action is left to the full poll.
const MAX_FEED_DELAY: TimeDelta = TimeDelta::minutes(2);
/// An entry that is older than this is left to the full poll too.
const MAX_LOOK_BACK: TimeDelta = TimeDelta::minutes(10);
const MILLISECONDS_PER_MINUTE: u128 = 60_000;

/// What the fast lane remembers between turns. It is kept in memory only, so an idle organization writes nothing.
#[derive(Default)]
pub struct FastLanePlan {
    /// What each of the organization's listings last showed of the projects' members.
    memberships: BTreeMap<ListingKind, Memberships>,
    /// The time of each feed entry that has been acted on, by its id.
    seen_entries: BTreeMap<String, Time>,
    feeds: BTreeMap<ScopeId, FeedState>,
    turn: u64,
    /// The fraction of a request that earlier turns have left of each credential's `watch_budget`. One request is
    /// `MILLISECONDS_PER_MINUTE` of these units.
    budget_remainders: BTreeMap<usize, u128>,
    /// The listings that have changed. Each stays here until a read that began after its tick is recorded.
    outdated: BTreeMap<ListingId, Tick>,
    /// Whether a project may have come, gone or been renamed.
    pub wants_discovery: bool,
}

#[derive(Clone, Copy, Default)]
struct FeedState {
    /// The turn in which the rotation last chose this feed.
    last_turn: u64,
    /// The start of the last read that succeeded.
    last_read: Option<Time>,
}

/// The feeds to read in one turn.
#[derive(Default)]
pub struct Feeds {
    /// The feeds of the organization and of `fast_projects`.
    pub at_every_turn: Vec<(ScopeId, ListingRequest)>,
    /// The feeds of the other projects whose turn it is.
    pub in_rotation: Vec<(ScopeId, ListingRequest)>,
}

impl FastLanePlan {
    /// Plans reads of the organization's listings that also show who is in each project.
    pub fn membership_requests(planner: &Planner) -> Vec<Request> {
        let mut requests = Vec::new();
        for kind in ListingKind::at_level(true) {
            if kind.project_listing().is_some() {
                let id = (planner.org.clone(), kind);
                requests.extend(planner.rereads([&id], ReadReason::Routine));
            }
        }
        requests
    }

    /// Begins a turn. Within each credential's `watch_budget`, the projects that have waited longest are read.
    pub fn next_feeds(&mut self, planner: &Planner) -> Feeds {
        let Planner { settings, listings, org, .. } = *planner;
        self.turn += 1;
        self.feeds.retain(|scope, _| listings.is_read_or_failing(scope, ListingKind::feed(scope == org)));
        let mut budgets = self.take_turn_budgets(settings);

        let mut feeds = Feeds::default();
        if let Some(request) = self.feed_request(planner, org) {
            feeds.at_every_turn.push((org.clone(), request));
        }

        let mut projects = listings.projects();
        projects.sort_by_key(|project| self.feeds.get(&project.id).map(|feed| feed.last_turn));
        for project in projects {
            let Some(request) = self.feed_request(planner, &project.id) else { continue };
            if is_fast_project(planner, &project) {
                feeds.at_every_turn.push((project.id, request));
            } else if let Some(budget) = budgets.get_mut(request.readers[0])
                && *budget > 0
            {
                *budget -= 1;
                self.feeds.entry(project.id.clone()).or_default().last_turn = self.turn;
                feeds.in_rotation.push((project.id, request));
            }
        }
        feeds
    }

    /// Returns how many feeds each credential may read in this turn. A fraction of a request carries over to the next.
    fn take_turn_budgets(&mut self, settings: &Settings) -> Vec<u128> {
        let mut budgets = Vec::new();
        for (reader, watch) in settings.watches.iter().enumerate() {
            let remainder = self.budget_remainders.entry(reader).or_default();
            let available = *remainder + watch.watch_budget as u128 * settings.watch_interval.as_millis();
            budgets.push(available / MILLISECONDS_PER_MINUTE);
            *remainder = available % MILLISECONDS_PER_MINUTE;
        }
        budgets
    }

    /// Plans a read of a scope's feed from shortly before its last read, whether that was a poll's or the fast lane's.
    fn feed_request(&self, planner: &Planner, scope: &ScopeId) -> Option<ListingRequest> {
        let request = planner.reread(scope, ListingKind::feed(scope == planner.org))?;
        let read_by_poll = planner.listings.get(scope, request.kind)?.last_read;
        let read_by_fast_lane = self.feeds.get(scope).and_then(|feed| feed.last_read);
        let last_read = read_by_fast_lane.max(read_by_poll)?;

        let since = last_read.clamp(planner.now - MAX_LOOK_BACK, planner.now) - MAX_FEED_DELAY;
        Some(ListingRequest { range: FeedRange::starting_at(since), ..request })
    }

    /// Takes a full poll's memberships as the first to compare with, if there are none yet. That is safe because the
    /// poll reads the projects afterwards.
    pub fn start_from(&mut self, memberships: Memberships) {
        self.memberships.entry(memberships.kind).or_insert(memberships);
    }

    /// Marks a project's listing as outdated if the organization's listing shows other members for it than last time.
    pub fn note_memberships(&mut self, current: Memberships, listings: &Listings, at: Tick) {
        let Some(previous) = self.memberships.insert(current.kind, current.clone()) else { return };
        let Some(project_listing) = current.kind.project_listing() else { return };

        let ids: BTreeSet<&[u8; 12]> = previous.fingerprints.keys().chain(current.fingerprints.keys()).collect();
        for id in ids {
            let before = previous.fingerprints.get(id);
            let after = current.fingerprints.get(id);
            if before == after {
                continue;
            }

            let project = ScopeId(hex::encode(id));
            let is_watched = listings.is_read_or_failing(&project, ListingKind::Project);
            let may_be_gone = is_watched && after.is_none();
            let may_be_new = !is_watched && before.is_none();
            if may_be_gone || may_be_new {
                self.wants_discovery = true;
            }
            self.mark_outdated((project, project_listing), at);
        }
    }

    /// Marks the listings that a feed's new entries are about as outdated.
    pub fn note_feed(&mut self, scope: &ScopeId, read: &Read, listings: &Listings, at: Tick) {
        if let Some(feed) = read.feed() {
            for entry in &feed.entries {
                self.note_entry(entry, listings, at);
            }
        }

        if read.failure().is_none() {
            let began = read.span.began;
            self.feeds.entry(scope.clone()).or_default().last_read = Some(began);
            // An entry can be forgotten once no read of the fast lane reaches back to it.
            self.seen_entries.retain(|_, entry_time| began - *entry_time < MAX_LOOK_BACK + MAX_FEED_DELAY * 2);
        }
    }

    fn note_entry(&mut self, entry: &Activity, listings: &Listings, at: Tick) {
        let was_seen = self.seen_entries.insert(entry.id.clone(), entry.at).is_some();
        let last_read = listings.get(&entry.scope, entry.kind).and_then(|state| state.last_read);
        let was_listing_read_since = last_read.is_some_and(|read| read >= entry.at + MAX_FEED_DELAY);
        if was_seen || was_listing_read_since {
            return;
        }

        // The listings of `membership_requests` need no mark, because every turn reads them.
        if entry.kind == ListingKind::Project {
            self.wants_discovery = true;
        } else if entry.kind.project_listing().is_none() {
            self.mark_outdated((entry.scope.clone(), entry.kind), at);
        }
    }

    /// A full poll calls this too, for each change that it finds: if the change were undone at once, the fingerprints
    /// of the memberships would never differ.
    pub fn mark_outdated(&mut self, id: ListingId, at: Tick) {
        self.outdated.insert(id, at);
    }

    /// Plans reads of the outdated listings. `asked` records what this turn has requested, so that a listing is read
    /// again only if it has been marked anew.
    pub fn requests(&mut self, planner: &Planner, asked: &mut BTreeMap<ListingId, Tick>) -> Vec<Request> {
        self.outdated.retain(|(scope, kind), marked_at| {
            let Some(state) = planner.listings.get(scope, *kind) else { return false };
            state.is_known() && !kind.is_feed() && state.age.read < *marked_at
        });

        let mut due = Vec::new();
        for (id, &marked_at) in &self.outdated {
            let last_asked_for = asked.insert(id.clone(), marked_at);
            if last_asked_for != Some(marked_at) {
                due.push(id);
            }
        }
        planner.rereads(due, ReadReason::SuspectedChange)
    }

    /// Plans the work for the projects that have come, gone or been renamed. What the config has changed is left for
    /// the full poll to report.
    pub fn project_requests(planner: &Planner, plan: &Plan) -> Vec<Request> {
        let no_org_reads = BTreeMap::new();
        let mut requests = Vec::new();
        for target in &plan.projects {
            match target.status {
                TargetStatus::Gone => requests.push(planner.request(target, plan.span, &no_org_reads)),
                TargetStatus::Confirmed if target.created.is_some() => {
                    requests.push(planner.request(target, plan.span, &no_org_reads));
                }
                TargetStatus::Confirmed if is_renamed(target, planner.listings) => {
                    // Only the new name is recorded.
                    let mut request = planner.request(target, plan.span, &no_org_reads);
                    request.settled.retain(|read| read.kind == ListingKind::Project);
                    request.listings.clear();
                    requests.push(request);
                }
                TargetStatus::Confirmed
                | TargetStatus::Assumed
                | TargetStatus::Unreachable(_)
                | TargetStatus::Deselected => {}
            }
        }
        requests
    }
}

fn is_fast_project(planner: &Planner, project: &Named) -> bool {
    let names = planner.listings.names(&project.id);
    planner.settings.watches.iter().any(|watch| watch.fast_projects.matches_any(project, names))
}

fn is_renamed(project: &Target, listings: &Listings) -> bool {
    let id = &project.scope.id;
    listings.is_read_or_failing(id, ListingKind::Project) && listings.named(id) != project.scope
}
