//! Atlas as the simulation has it: the simulator's organization, a record of all that it has been, and the weather.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::BoxFuture;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use crate::atlas::{AtlasError, Link, Reply};
use crate::model::Time;
use crate::simulator::{self, Org, Permit, Request};
use crate::vitals::lock;

/// The organization from one change to the next, without its feed.
pub struct Moment {
    pub at: Time,
    pub org: Org,
    /// The feed entries that the change made, whether or not they were ever shown.
    pub entries: Vec<Value>,
}

/// In percent.
#[derive(Clone, Copy, Default)]
pub struct Weather {
    pub failing: u8,
    pub slow: u8,
}

pub struct World {
    pub org: Org,
    pub past: Vec<Moment>,
    pub weather: Weather,
    /// Requests whose path holds one of these fail.
    pub broken: Vec<String>,
    pub rng: Rng,
    /// Entries that have yet to show, and when they will.
    late: Vec<(Time, (Value, bool, bool))>,
    started: Instant,
}

pub fn epoch() -> Time {
    Time::from_timestamp(1_800_000_000, 0).unwrap()
}

impl World {
    pub fn new(org: Org, rng: Rng) -> Self {
        let past = vec![Moment { at: epoch(), org: org.clone(), entries: Vec::new() }];
        Self {
            org,
            past,
            weather: Weather::default(),
            broken: Vec::new(),
            rng,
            late: Vec::new(),
            started: Instant::now(),
        }
    }

    pub fn now(&self) -> Time {
        epoch() + TimeDelta::from_std(self.started.elapsed()).unwrap()
    }

    /// Makes a change. Its entries show after `delay`, or never.
    pub fn change(&mut self, delay: Option<TimeDelta>, change: impl FnOnce(&mut Org)) {
        let (at, shown) = (self.now(), std::mem::take(&mut self.org.feed));
        self.org.frozen = Some(at);
        change(&mut self.org);
        let made = std::mem::take(&mut self.org.feed);
        self.past.push(Moment {
            at,
            org: self.org.clone(),
            entries: made.iter().map(|(entry, ..)| entry.clone()).collect(),
        });
        self.org.feed = shown;
        self.late.extend(made.into_iter().filter_map(|entry| Some((at + delay?, entry))));
    }

    fn answer(&mut self, permit: &Permit, path: &str, query: &str) -> simulator::Answer {
        let now = self.now();
        self.org.frozen = Some(now);
        if self.late.iter().any(|(due, _)| *due <= now) {
            self.org.feed.extend(self.late.extract_if(.., |(due, _)| *due <= now).map(|(_, entry)| entry));
            self.org.feed.sort_by(|a, b| a.0["id"].as_str().cmp(&b.0["id"].as_str()));
        }
        if self.broken.iter().any(|part| path.contains(part)) || self.rng.u8(..100) < self.weather.failing {
            return simulator::Answer::with(200, "<html>");
        }
        // Parsing the long filter of types would take most of the time, and the client has to ignore others anyway.
        let query = query.split_once("eventType=").map_or(query, |(dates, _)| dates);
        let (method, target) = ("GET".to_owned(), format!("/api/atlas/v2/{path}?{query}"));
        let request = Request {
            method,
            target,
            headers: Default::default(),
            body: Default::default(),
            at: self.started.into_std(),
        };
        simulator::get(&self.org, permit, &request)
    }

    fn latency(&mut self) -> Duration {
        Duration::from_millis(if self.rng.u8(..100) < self.weather.slow {
            self.rng.u64(500..4000)
        } else {
            self.rng.u64(5..80)
        })
    }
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
            let answer = lock(&self.world).answer(&self.permit, path, query);
            sleep(back).await;
            let reply = Reply {
                status: answer.status.try_into().unwrap(),
                headers: Default::default(),
                body: answer.body.to_vec(),
            };
            if reply.status.is_success() { Ok(reply) } else { Err(AtlasError::Api(reply.error(&[]))) }
        })
    }

    fn now(&self) -> Time {
        lock(&self.world).now()
    }
}
