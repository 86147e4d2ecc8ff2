//! A GET with retries.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::auth::Auth;
use super::clock::{AtlasClock, DateUse, LocalTime};
use super::error::{AtlasError, Result};
use super::slots::Slot;
use super::transport::{Reply, Transport};
use crate::config::Login;
use crate::model::{ListingKind, Time, text};
use crate::net;
use crate::vitals::{Vitals, lock};

const ATTEMPTS: u32 = 4;
const FIRST_WAIT: Duration = Duration::from_millis(250);
const FIRST_WAIT_WHEN_THROTTLED: Duration = Duration::from_secs(1);
/// For one request in all. A longer `Retry-After` fails the listing for now, and is still heeded by later polls.
const MAX_WAIT: Duration = Duration::from_secs(75);

/// One signed exchange. The deterministic simulation has its own, without a network.
pub trait Link: Send + Sync {
    /// A successful reply of at most `limit` bytes to a path below the API's root, or the error.
    fn get<'a>(&'a self, path: &'a str, query: &'a str, limit: usize) -> BoxFuture<'a, Result<Reply>>;

    /// Our own time.
    fn now(&self) -> Time;
}

pub struct Client {
    link: Arc<dyn Link>,
    /// What is behind a real link.
    signed_in: Option<(Login, Arc<Auth>)>,
    clock: Mutex<AtlasClock>,
    has_warned_of_clock: AtomicBool,
    paused: Mutex<HashMap<String, Instant>>,
    sunsets: Mutex<HashSet<ListingKind>>,
    /// The kinds of listing whose filter Atlas has refused since the poll began.
    pub(super) unfiltered: Mutex<HashSet<ListingKind>>,
}

impl Client {
    /// It shares its connections with any of `others` that talks to the same Atlas, since each one holds a large buffer.
    pub fn new<'a>(login: &Login, vitals: Arc<Vitals>, others: impl IntoIterator<Item = &'a Self>) -> Result<Self> {
        let mut signed_in = others.into_iter().filter_map(|other| other.signed_in.as_ref());
        let sibling = signed_in.find(|(other, _)| (&other.base_url, &other.roots) == (&login.base_url, &login.roots));
        let transport = Transport::new(login, vitals, sibling.map(|(_, auth)| &auth.transport))?;
        let auth = Arc::new(Auth::new(transport, login.credential.clone()));
        Ok(Self { signed_in: Some((login.clone(), auth.clone())), ..Self::over(auth) })
    }

    pub fn over(link: Arc<dyn Link>) -> Self {
        let (clock, has_warned_of_clock, paused, sunsets, unfiltered) = Default::default();
        Self { link, signed_in: None, clock, has_warned_of_clock, paused, sunsets, unfiltered }
    }

    pub fn uses(&self, login: &Login) -> bool {
        self.signed_in.as_ref().is_some_and(|(own, _)| own == login)
    }

    /// The time at Atlas.
    pub fn now(&self) -> Time {
        lock(&self.clock).now(self.local_time())
    }

    fn local_time(&self) -> LocalTime {
        LocalTime { wall: self.link.now(), monotonic: Instant::now() }
    }

    /// Gives Atlas's time at the last poll, against which a `Date` is checked.
    pub fn follows(&self, last_poll: Option<Time>) {
        lock(&self.clock).follows(last_poll);
    }

    /// Gives a refused credential and a refused filter another chance.
    pub async fn begin_poll(&self) {
        lock(&self.unfiltered).clear();
        lock(&self.paused).retain(|_, until| *until > Instant::now());
        if let Some(account) = self.signed_in.as_ref().and_then(|(_, auth)| auth.account()) {
            account.forget_refusal().await;
        }
    }

    /// Revokes the token.
    pub async fn sign_out(&self) {
        if let Some((_, auth)) = &self.signed_in
            && let Some(account) = auth.account()
        {
            account.sign_out(&auth.transport).await;
        }
    }

    pub(super) async fn get(&self, slot: &mut Slot, kind: ListingKind, path: &str, query: &str) -> Result<Vec<u8>> {
        // A page of organization users lists every project of each of 500 people.
        let limit = if kind == ListingKind::OrgUsers { 48 << 20 } else { 8 << 20 };
        let pause = lock(&self.paused).get(path).map(|until| until.saturating_duration_since(Instant::now()));
        let (mut rest, mut wait, mut waited) = (pause.unwrap_or_default(), Duration::ZERO, Duration::ZERO);
        let mut error = if rest.is_zero() { AtlasError::OutOfTime } else { AtlasError::Paused(rest) };
        for _ in 0..ATTEMPTS {
            waited += rest;
            // Asking again would only take more of what the customer's other tools need too.
            let is_starved = crate::sources::spec(kind).has_low_rate_limit && error.status() == Some(429);
            if is_starved || waited > MAX_WAIT || !slot.can_wait(rest) {
                break;
            }
            if !rest.is_zero() {
                slot.rest(rest).await;
            }
            let _turn = slot.turn().await;
            let sent = Instant::now();
            let answer = self.link.get(path, query, limit).await;
            slot.count_exchange();
            error = match answer {
                Ok(reply) => {
                    self.note_date(&reply.headers, sent);
                    self.note_sunset(kind, &reply.headers);
                    return Ok(reply.body);
                }
                Err(error) if error.is_transient() => error,
                Err(error) => return Err(error),
            };
            let asked = if let AtlasError::Api(api) = &error { api.retry_after } else { None };
            if let Some(asked) = asked {
                lock(&self.paused).insert(path.to_owned(), Instant::now() + asked);
            }
            let first = if error.status() == Some(429) { FIRST_WAIT_WHEN_THROTTLED } else { FIRST_WAIT };
            wait = (wait * 2).max(first).max(asked.unwrap_or_default());
            rest = net::jitter(wait);
        }
        Err(error)
    }

    fn note_date(&self, headers: &reqwest::header::HeaderMap, sent: Instant) {
        let Some(date) = net::date(headers, "date") else { return };
        let received = self.local_time();
        let date_use = lock(&self.clock).observe(date, sent, received);
        let distance = (date - received.wall).abs();
        if distance > TimeDelta::minutes(1) && !self.has_warned_of_clock.swap(true, Relaxed) {
            let distance = text::span(distance);
            match date_use {
                DateUse::Believed => {
                    tracing::warn!("this machine's clock is {distance} off Atlas's; expiry is judged by Atlas's");
                }
                DateUse::Ignored => {
                    tracing::warn!("a reply's Date is {distance} ahead, and is ignored; check any proxy and the clock");
                }
            }
        }
    }

    fn note_sunset(&self, kind: ListingKind, headers: &reqwest::header::HeaderMap) {
        // The end of the legacy invitations is known, and provided for.
        if let Some(header) = headers.get("sunset").filter(|_| kind != ListingKind::LegacyInvitations)
            && lock(&self.sunsets).insert(kind)
        {
            let raw = || net::quote(header.to_str().unwrap_or_default(), []);
            let date = net::date(headers, "sunset").map_or_else(raw, text::time);
            tracing::warn!(
                "Atlas will retire the API behind {} (Sunset: {date}); look for a newer atlas-audit before then",
                kind.label()
            );
        }
    }
}
