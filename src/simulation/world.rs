//! One organization as the simulation has it: the simulator's, a record of all that it has been, and the faults on the
//! way to it.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::atlas::{AtlasError, Link, Reply};
use crate::fake_atlas::{self, Answer, Org, Permit, Request};
use crate::model::Time;
use crate::vitals::lock;

/// The organization from one change to the next, without its feed.
pub struct Moment {
    pub at: Time,
    pub org: Org,
    /// Whom the roster lists as active.
    pub staff: BTreeSet<String>,
    /// The feed entries that the change made, each with `lost`, `late` and `on_org_feed`.
    pub entries: Vec<Value>,
    /// Whether Atlas answered any request meanwhile.
    pub was_observed: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// These three are shares of the requests, in percent.
    pub failing: u8,
    pub slow: u8,
    pub short: u8,
    /// Added to each reply's `Date`, as by a proxy.
    pub date_error: TimeDelta,
}

/// A project's or the organization's id, and what comes after it in a path.
pub type Resource = (String, String);

pub struct World {
    pub org: Org,
    pub staff: BTreeSet<String>,
    pub past: Vec<Moment>,
    pub faults: Faults,
    /// Every request for these fails.
    pub broken: BTreeSet<Resource>,
    /// Those for which a request has failed.
    pub failed: BTreeSet<Resource>,
    /// The credentials have lost their organization roles, and may only read the projects.
    pub is_demoted: bool,
    pub page_size: Option<usize>,
    /// How far Atlas's clock is ahead of the audit's.
    pub skew: TimeDelta,
    pub rng: Rng,
    /// Two short replies that agree are believed, so each list is cut short only once.
    pub shortened: BTreeSet<String>,
    answered: BTreeSet<String>,
    /// Entries that have yet to show, and when they will.
    late: Vec<(Time, (Value, bool, bool))>,
    started: Instant,
}

pub fn epoch() -> Time {
    Time::from_timestamp(1_800_000_000, 0).unwrap()
}

impl World {
    pub fn new(org: Org, staff: BTreeSet<String>, rng: Rng) -> Self {
        let first =
            Moment { at: epoch(), org: org.clone(), staff: staff.clone(), entries: Vec::new(), was_observed: false };
        let (faults, broken, failed, is_demoted, page_size, skew, shortened, answered, late) = Default::default();
        let (past, started) = (vec![first], Instant::now());
        Self {
            org,
            staff,
            past,
            faults,
            broken,
            failed,
            is_demoted,
            page_size,
            skew,
            rng,
            shortened,
            answered,
            late,
            started,
        }
    }

    /// By Atlas's clock.
    pub fn now(&self) -> Time {
        epoch() + TimeDelta::from_std(self.started.elapsed()).unwrap()
    }

    /// Makes a change. Its entries show after `delay`, or never.
    pub fn change(&mut self, delay: Option<TimeDelta>, change: impl FnOnce(&mut Org)) {
        let (at, shown) = (self.now(), std::mem::take(&mut self.org.feed));
        self.org.frozen = Some(at);
        change(&mut self.org);
        let made = std::mem::take(&mut self.org.feed);
        let labelled = |(entry, on_org_feed, _): &(Value, bool, bool)| {
            let mut entry = entry.clone();
            (entry["lost"], entry["late"]) = (json!(delay.is_none()), json!(delay != Some(TimeDelta::zero())));
            entry["on_org_feed"] = json!(on_org_feed);
            entry
        };
        let entries = made.iter().map(labelled).collect();
        self.past.push(Moment { at, org: self.org.clone(), staff: self.staff.clone(), entries, was_observed: false });
        self.org.feed = shown;
        self.late.extend(made.into_iter().filter_map(|entry| Some((at + delay?, entry))));
    }

    fn answer(&mut self, permit: &Permit, path: &str, query: &str) -> Answer {
        let mut parts = path.splitn(3, '/').skip(1).map(str::to_owned);
        let resource = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let answer = match () {
            () if self.broken.contains(&resource) => Answer::with(200, "<html>"),
            () if self.rng.u8(..100) < self.faults.failing => match self.rng.u8(..6) {
                0 => Answer::error(400, "INVALID_PARAMETER"),
                1 => Answer::error(429, "RATE_LIMITED"),
                2 => Answer::error(500, "UNEXPECTED_ERROR"),
                _ => Answer::with(200, "<html>"),
            },
            () => self.true_answer(permit, path, query),
        };
        if answer.status != 200 || answer.body.starts_with(b"<") {
            self.failed.insert(resource);
            return answer;
        }
        let may_be_short = !path.ends_with("/events") && !self.shortened.contains(path);
        if may_be_short && self.rng.u8(..100) < self.faults.short {
            self.shortened.insert(path.to_owned());
            // Nothing could show that the very first answer is wrong in its count too.
            return shorten(&answer, self.rng.usize(usize::from(!self.answered.contains(path))..2));
        }
        self.answered.insert(path.to_owned());
        answer
    }

    fn true_answer(&mut self, permit: &Permit, path: &str, query: &str) -> Answer {
        let now = self.now();
        self.org.frozen = Some(now);
        self.past.last_mut().unwrap().was_observed = true;
        if self.late.iter().any(|(due, _)| *due <= now) {
            self.org.feed.extend(self.late.extract_if(.., |(due, _)| *due <= now).map(|(_, entry)| entry));
            self.org.feed.sort_by(|a, b| a.0["id"].as_str().cmp(&b.0["id"].as_str()));
        }
        // Parsing the long filter of types would take most of the time, and the client has to ignore others anyway.
        let kept: Vec<&str> = query.split('&').filter(|part| !part.starts_with("eventType=")).collect();
        let page_size = self.page_size.filter(|_| !path.ends_with("/events"));
        let page_size = page_size.map(|size| format!("&itemsPerPage={size}")).unwrap_or_default();
        let request = Request {
            method: "GET".to_owned(),
            target: format!("/api/atlas/v2/{path}?{}{page_size}", kept.join("&")),
            headers: Default::default(),
            body: Default::default(),
            at: self.started.into_std(),
        };
        let loses_a_role = self.is_demoted && !matches!(permit, Permit::Projects(_));
        let demoted = loses_a_role.then(|| Permit::Projects(self.org.projects.keys().cloned().collect()));
        fake_atlas::get(&self.org, demoted.as_ref().unwrap_or(permit), &request)
    }

    fn latency(&mut self) -> Duration {
        let is_slow = self.rng.u8(..100) < self.faults.slow;
        Duration::from_millis(if is_slow { self.rng.u64(500..4000) } else { self.rng.u64(5..40) })
    }
}

/// Keeps so many rows and the true count. With none, even the count is wrong.
fn shorten(answer: &Answer, rows: usize) -> Answer {
    let mut page: Value = serde_json::from_slice(&answer.body).unwrap();
    let is_only_page = page["links"].as_array().is_some_and(|links| links.len() == 1)
        && page["results"].as_array().map(Vec::len) == page["totalCount"].as_u64().map(|total| total as usize);
    if is_only_page {
        page["results"].as_array_mut().unwrap().truncate(rows);
        if rows == 0 {
            page["totalCount"] = json!(0);
        }
    }
    Answer::with(200, page.to_string())
}

/// One credential's way to the world. Atlas makes its answer at some point between the request and the reply.
pub struct Wire {
    pub world: Arc<Mutex<World>>,
    pub permit: Permit,
}

impl Link for Wire {
    fn get<'a>(&'a self, path: &'a str, query: &'a str, _: usize) -> BoxFuture<'a, Result<Reply, AtlasError>> {
        Box::pin(async move {
            let [there, back] = [(); 2].map(|()| lock(&self.world).latency());
            sleep(there).await;
            let (answer, date) = {
                let mut world = lock(&self.world);
                (world.answer(&self.permit, path, query), world.now() + world.faults.date_error)
            };
            sleep(back).await;
            let reply = Reply {
                status: answer.status.try_into().unwrap(),
                headers: [(reqwest::header::DATE, date.to_rfc2822().parse().unwrap())].into_iter().collect(),
                body: answer.body.to_vec(),
            };
            if reply.status.is_success() { Ok(reply) } else { Err(AtlasError::Api(reply.error(&[]))) }
        })
    }

    fn now(&self) -> Time {
        let world = lock(&self.world);
        world.now() - world.skew
    }
}
