//! One simulated organization: its current state, a snapshot after each change, and the unreliable connection through
//! which the audit reads it.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::atlas::{AtlasConnection, AtlasError, Reply};
use crate::fake_atlas::{self, Answer, Org, Permit, Request};
use crate::model::Time;
use crate::vitals::lock;

/// How long the feed entries of a change take to appear. With `None` they are lost.
pub type FeedDelay = Option<TimeDelta>;

/// The state of the organization from one change until the next.
pub struct Snapshot {
    pub at: Time,
    /// The organization, with an empty feed.
    pub org: Org,
    /// The people whom the roster lists as active.
    pub staff: BTreeSet<String>,
    /// The feed entries of the change that led to this state.
    pub entries: Vec<FeedEntry>,
    /// Whether Atlas answered any request while it was in this state.
    pub was_observed: bool,
}

/// An entry of an activity feed, with what only the simulation knows about it.
pub struct FeedEntry {
    pub json: Value,
    pub delay: FeedDelay,
    /// Whether the entry is on the organization's feed rather than a project's.
    pub is_on_org_feed: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// The percentage of requests that fail.
    pub failing: u8,
    /// The percentage of requests and replies that take up to four seconds.
    pub slow: u8,
    /// The percentage of replies that lack rows.
    pub short: u8,
    /// This is added to the `Date` header of each reply, as a proxy with a wrong clock would do.
    pub date_error: TimeDelta,
}

/// An endpoint of one project or organization.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Resource {
    /// The id of the project or organization.
    pub scope: String,
    /// The part of the request's path that follows the id.
    pub path: String,
}

impl Resource {
    /// Parses a path such as `groups/{id}/users`.
    fn from_request_path(path: &str) -> Self {
        let mut parts = path.splitn(3, '/').skip(1);
        let scope = parts.next().unwrap_or_default().to_owned();
        let path = parts.next().unwrap_or_default().to_owned();
        Self { scope, path }
    }
}

/// A feed entry that has not appeared yet.
struct PendingEntry {
    due: Time,
    /// The entry in the form in which `Org::feed` holds it.
    entry: (Value, bool, bool),
}

pub struct World {
    pub org: Org,
    /// The people whom the roster lists as active.
    pub staff: BTreeSet<String>,
    /// Every state that the organization has been in, oldest first.
    pub snapshots: Vec<Snapshot>,
    pub faults: Faults,
    /// Every request for one of these resources fails.
    pub broken: BTreeSet<Resource>,
    /// The resources for which a request has failed. An alarm may name only these.
    pub failed: BTreeSet<Resource>,
    /// Whether the credentials have lost their organization roles, so that they can only read the projects.
    pub is_demoted: bool,
    /// Overrides the page size of every list except the feeds.
    pub page_size: Option<usize>,
    /// How far Atlas's clock is ahead of the audit's.
    pub skew: TimeDelta,
    /// The source of the latencies and faults.
    rng: Rng,
    /// The paths that have had a short reply. The audit believes two short replies that agree, so each gets only one.
    shortened_paths: BTreeSet<String>,
    /// The paths that have had a correct reply.
    answered_paths: BTreeSet<String>,
    pending_entries: Vec<PendingEntry>,
    started: Instant,
}

/// Returns the time on Atlas's clock at which every history starts.
pub fn epoch() -> Time {
    Time::from_timestamp(1_800_000_000, 0).unwrap()
}

impl World {
    pub fn new(org: Org, staff: BTreeSet<String>, rng: Rng) -> Self {
        let first =
            Snapshot { at: epoch(), org: org.clone(), staff: staff.clone(), entries: Vec::new(), was_observed: false };
        Self {
            org,
            staff,
            snapshots: vec![first],
            faults: Faults::default(),
            broken: BTreeSet::new(),
            failed: BTreeSet::new(),
            is_demoted: false,
            page_size: None,
            skew: TimeDelta::zero(),
            rng,
            shortened_paths: BTreeSet::new(),
            answered_paths: BTreeSet::new(),
            pending_entries: Vec::new(),
            started: Instant::now(),
        }
    }

    /// Returns the time on Atlas's clock.
    pub fn now(&self) -> Time {
        epoch() + TimeDelta::from_std(self.started.elapsed()).unwrap()
    }

    /// Returns the time on the audit's clock.
    pub fn audit_now(&self) -> Time {
        self.now() - self.skew
    }

    pub fn project_ids(&self) -> Vec<String> {
        self.org.projects.keys().cloned().collect()
    }

    /// Starts a period of faults, in which each list can have one more short reply.
    pub fn start_faults(&mut self, faults: Faults, rng: Rng) {
        self.faults = faults;
        self.rng = rng;
        self.shortened_paths.clear();
    }

    /// Applies a change to the organization, and records a snapshot. The change's feed entries appear after `delay`.
    pub fn change(&mut self, delay: FeedDelay, change: impl FnOnce(&mut Org)) {
        let at = self.now();
        self.org.frozen = Some(at);

        // The visible feed is set aside, which separates the new entries and keeps the feed out of the snapshot.
        let visible_feed = std::mem::take(&mut self.org.feed);
        change(&mut self.org);
        let new_entries = std::mem::take(&mut self.org.feed);

        let entries = new_entries
            .iter()
            .map(|(json, is_on_org_feed, _)| FeedEntry { json: json.clone(), delay, is_on_org_feed: *is_on_org_feed })
            .collect();
        let snapshot = Snapshot { at, org: self.org.clone(), staff: self.staff.clone(), entries, was_observed: false };
        self.snapshots.push(snapshot);

        self.org.feed = visible_feed;
        if let Some(delay) = delay {
            for entry in new_entries {
                self.pending_entries.push(PendingEntry { due: at + delay, entry });
            }
        }
    }

    /// Answers a request, subject to the current faults and outages.
    fn answer(&mut self, permit: &Permit, path: &str, query: &str) -> Answer {
        let resource = Resource::from_request_path(path);
        let answer = if self.broken.contains(&resource) {
            unparsable_answer()
        } else if self.rng.u8(..100) < self.faults.failing {
            self.random_failure()
        } else {
            self.correct_answer(permit, path, query)
        };

        let has_failed = answer.status != 200 || answer.body.starts_with(b"<");
        if has_failed {
            self.failed.insert(resource);
            return answer;
        }

        let may_be_short = !is_feed(path) && !self.shortened_paths.contains(path);
        if may_be_short && self.rng.u8(..100) < self.faults.short {
            self.shortened_paths.insert(path.to_owned());
            // The first answer for a path keeps a row, because nothing could reveal that its count is wrong as well.
            let min_rows = if self.answered_paths.contains(path) { 0 } else { 1 };
            return shorten(&answer, self.rng.usize(min_rows..2));
        }

        self.answered_paths.insert(path.to_owned());
        answer
    }

    fn random_failure(&mut self) -> Answer {
        match self.rng.u8(..6) {
            0 => Answer::error(400, "INVALID_PARAMETER"),
            1 => Answer::error(429, "RATE_LIMITED"),
            2 => Answer::error(500, "UNEXPECTED_ERROR"),
            _ => unparsable_answer(),
        }
    }

    fn correct_answer(&mut self, permit: &Permit, path: &str, query: &str) -> Answer {
        let now = self.now();
        self.org.frozen = Some(now);
        self.snapshots.last_mut().unwrap().was_observed = true;
        self.publish_due_entries(now);

        let request = self.request(path, query);
        if self.is_demoted && !matches!(permit, Permit::Projects(_)) {
            return fake_atlas::get(&self.org, &Permit::Projects(self.project_ids()), &request);
        }
        fake_atlas::get(&self.org, permit, &request)
    }

    /// Moves the pending entries that are due into the feed. A late entry takes the place that its id gives it.
    fn publish_due_entries(&mut self, now: Time) {
        let old_length = self.org.feed.len();
        for pending in self.pending_entries.extract_if(.., |pending| pending.due <= now) {
            self.org.feed.push(pending.entry);
        }
        if self.org.feed.len() > old_length {
            self.org.feed.sort_by(|(left, ..), (right, ..)| left["id"].as_str().cmp(&right["id"].as_str()));
        }
    }

    fn request(&self, path: &str, query: &str) -> Request {
        // The long filter of event types is dropped, because parsing it would take most of the simulation's time. The
        // client has to ignore other types anyway.
        let parameters: Vec<&str> = query.split('&').filter(|part| !part.starts_with("eventType=")).collect();
        let mut target = format!("/api/atlas/v2/{path}?{}", parameters.join("&"));
        if let Some(size) = self.page_size
            && !is_feed(path)
        {
            target += &format!("&itemsPerPage={size}");
        }

        Request {
            method: "GET".to_owned(),
            target,
            headers: Default::default(),
            body: Default::default(),
            at: self.started.into_std(),
        }
    }

    /// Draws the time that a request or a reply spends on the network.
    fn random_latency(&mut self) -> Duration {
        let is_slow = self.rng.u8(..100) < self.faults.slow;
        let milliseconds = if is_slow { self.rng.u64(500..4000) } else { self.rng.u64(5..40) };
        Duration::from_millis(milliseconds)
    }
}

fn is_feed(path: &str) -> bool {
    path.ends_with("/events")
}

fn unparsable_answer() -> Answer {
    Answer::with(200, "<html>")
}

/// Cuts a list that fits on one page down to `rows` rows. Its `totalCount` stays correct, unless no row is left.
fn shorten(answer: &Answer, rows: usize) -> Answer {
    let mut page: Value = serde_json::from_slice(&answer.body).unwrap();
    let has_one_link = page["links"].as_array().is_some_and(|links| links.len() == 1);
    let row_count = page["results"].as_array().map(|results| results.len() as u64);

    if has_one_link && row_count == page["totalCount"].as_u64() {
        page["results"].as_array_mut().unwrap().truncate(rows);
        if rows == 0 {
            page["totalCount"] = json!(0);
        }
    }
    Answer::with(200, page.to_string())
}

/// The connection of one credential to the world. Atlas computes its answer between the request and the reply, so the
/// answer can be out of date when it arrives.
pub struct Wire {
    pub world: Arc<Mutex<World>>,
    pub permit: Permit,
}

impl AtlasConnection for Wire {
    fn get<'a>(&'a self, path: &'a str, query: &'a str, _: usize) -> BoxFuture<'a, Result<Reply, AtlasError>> {
        Box::pin(async move {
            let request_latency = lock(&self.world).random_latency();
            let reply_latency = lock(&self.world).random_latency();

            sleep(request_latency).await;
            let answer = lock(&self.world).answer(&self.permit, path, query);
            let date = {
                let world = lock(&self.world);
                world.now() + world.faults.date_error
            };
            sleep(reply_latency).await;

            let reply = Reply {
                status: answer.status.try_into().unwrap(),
                headers: [(reqwest::header::DATE, date.to_rfc2822().parse().unwrap())].into_iter().collect(),
                body: answer.body.to_vec(),
            };
            if reply.status.is_success() { Ok(reply) } else { Err(AtlasError::Api(reply.error(&[]))) }
        })
    }

    fn now(&self) -> Time {
        lock(&self.world).audit_now()
    }
}
