//! The Atlas client: it retries requests, respects rate limits, and follows Atlas's clock.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use reqwest::header::HeaderMap;
use tokio::time::Instant;

use super::auth::Authenticator;
use super::clock::{AtlasClock, DateVerdict, LocalTime};
use super::error::{AtlasError, Result};
use super::link::AtlasConnection;
use super::slots::Slot;
use super::transport::Transport;
use crate::config::Login;
use crate::model::{ListingKind, Time, text};
use crate::vitals::{Vitals, lock};
use crate::{net, sources};

const MAX_ATTEMPTS: u32 = 4;
const MIN_BACKOFF: Duration = Duration::from_millis(250);
const MIN_BACKOFF_WHEN_THROTTLED: Duration = Duration::from_secs(1);
/// The limit on all the waits of one request together. A longer `Retry-After` fails the listing in this poll, and
/// later polls still respect it.
const MAX_TOTAL_WAIT: Duration = Duration::from_secs(75);

const MAX_REPLY_BYTES: usize = 8 << 20;
/// A page of organization users lists every project of each of 500 people.
const MAX_ORG_USERS_REPLY_BYTES: usize = 48 << 20;

/// The operator is warned if this machine's clock and Atlas's differ by more than this.
const MAX_SKEW_WITHOUT_WARNING: TimeDelta = TimeDelta::minutes(1);

/// The login that a client was made for, and the authenticator that uses it.
struct Session {
    login: Login,
    auth: Arc<Authenticator>,
}

impl Session {
    fn can_share_connections_with(&self, login: &Login) -> bool {
        self.login.base_url == login.base_url && self.login.roots == login.roots
    }
}

pub struct Client {
    link: Arc<dyn AtlasConnection>,
    /// A client in the simulation has no session.
    session: Option<Session>,
    clock: Mutex<AtlasClock>,
    has_warned_of_clock: AtomicBool,
    /// For each path, the time at which its last `Retry-After` ends.
    paused_until: Mutex<HashMap<String, Instant>>,
    /// The kinds of listing whose `Sunset` header has been logged.
    logged_sunsets: Mutex<HashSet<ListingKind>>,
    /// The kinds of listing whose filter Atlas has rejected since the poll began.
    pub(super) rejected_filters: Mutex<HashSet<ListingKind>>,
}

impl Client {
    /// The client shares its connections with any of `others` that talks to the same Atlas, because each connection
    /// holds a large buffer.
    pub fn new<'a>(login: &Login, vitals: Arc<Vitals>, others: impl IntoIterator<Item = &'a Self>) -> Result<Self> {
        let shared_transport = others
            .into_iter()
            .filter_map(|other| other.session.as_ref())
            .find(|session| session.can_share_connections_with(login))
            .map(|session| &session.auth.transport);
        let transport = Transport::new(login, vitals, shared_transport)?;
        let auth = Arc::new(Authenticator::new(transport, login.credential.clone()));

        let mut client = Self::over(auth.clone());
        client.session = Some(Session { login: login.clone(), auth });
        Ok(client)
    }

    /// Makes a client that sends its requests through `link`.
    pub fn over(link: Arc<dyn AtlasConnection>) -> Self {
        Self {
            link,
            session: None,
            clock: Mutex::default(),
            has_warned_of_clock: AtomicBool::new(false),
            paused_until: Mutex::default(),
            logged_sunsets: Mutex::default(),
            rejected_filters: Mutex::default(),
        }
    }

    pub fn uses(&self, login: &Login) -> bool {
        self.session.as_ref().is_some_and(|session| session.login == *login)
    }

    /// Returns the time by Atlas's clock.
    pub fn now(&self) -> Time {
        lock(&self.clock).now(self.local_time())
    }

    fn local_time(&self) -> LocalTime {
        LocalTime { wall: self.link.now(), monotonic: Instant::now() }
    }

    /// Sets Atlas's time at the last poll, so that a `Date` header far before it can be distrusted.
    pub fn follows(&self, last_poll: Option<Time>) {
        lock(&self.clock).set_last_poll(last_poll);
    }

    /// Gives a refused credential and rejected filters another chance, and forgets the pauses that have ended.
    pub async fn begin_poll(&self) {
        lock(&self.rejected_filters).clear();
        lock(&self.paused_until).retain(|_, until| *until > Instant::now());

        if let Some(session) = &self.session
            && let Some(account) = session.auth.service_account()
        {
            account.forget_failure().await;
        }
    }

    /// Revokes the tokens of a service account. An API key has none.
    pub async fn sign_out(&self) {
        if let Some(session) = &self.session
            && let Some(account) = session.auth.service_account()
        {
            account.sign_out(&session.auth.transport).await;
        }
    }

    /// Returns the body of a successful reply. Transient errors are retried with exponential backoff.
    pub(super) async fn get(&self, slot: &mut Slot, kind: ListingKind, path: &str, query: &str) -> Result<Vec<u8>> {
        let mut wait = self.remaining_pause(path);
        let mut total_wait = Duration::ZERO;
        let mut backoff = Duration::ZERO;
        // This first value is returned if not even one attempt can be made.
        let mut last_error = if wait.is_zero() { AtlasError::OutOfTime } else { AtlasError::Paused(wait) };

        for _ in 0..MAX_ATTEMPTS {
            total_wait += wait;
            // Retrying under a low rate limit would use up requests that the customer's other tools need too.
            let has_hit_low_rate_limit = sources::spec(kind).has_low_rate_limit && last_error.is_throttled();
            if has_hit_low_rate_limit || total_wait > MAX_TOTAL_WAIT || !slot.can_wait(wait) {
                break;
            }
            if !wait.is_zero() {
                slot.release_for(wait).await;
            }

            last_error = match self.get_once(slot, kind, path, query).await {
                Err(error) if error.is_transient() => error,
                result => return result,
            };

            if let Some(pause) = last_error.retry_after() {
                lock(&self.paused_until).insert(path.to_owned(), Instant::now() + pause);
            }
            backoff = next_backoff(backoff, &last_error);
            wait = net::jitter(backoff);
        }
        Err(last_error)
    }

    /// Returns how much of the last `Retry-After` for `path` is left.
    fn remaining_pause(&self, path: &str) -> Duration {
        match lock(&self.paused_until).get(path) {
            Some(until) => until.saturating_duration_since(Instant::now()),
            None => Duration::ZERO,
        }
    }

    async fn get_once(&self, slot: &Slot, kind: ListingKind, path: &str, query: &str) -> Result<Vec<u8>> {
        let max_bytes = if kind == ListingKind::OrgUsers { MAX_ORG_USERS_REPLY_BYTES } else { MAX_REPLY_BYTES };

        let _permit = slot.request_permit().await;
        let sent_at = Instant::now();
        let result = self.link.get(path, query, max_bytes).await;
        slot.count_finished_request();

        let reply = result?;
        self.update_clock(&reply.headers, sent_at);
        self.warn_of_sunset(kind, &reply.headers);
        Ok(reply.body)
    }

    /// Corrects the clock by a reply's `Date` header, and warns once if that is far from this machine's time.
    fn update_clock(&self, headers: &HeaderMap, sent_at: Instant) {
        let Some(date) = net::date(headers, "date") else { return };
        let received_at = self.local_time();
        let verdict = lock(&self.clock).observe(date, sent_at, received_at);

        let skew = (date - received_at.wall).abs();
        if skew <= MAX_SKEW_WITHOUT_WARNING {
            return;
        }
        let has_warned = self.has_warned_of_clock.swap(true, Relaxed);
        if has_warned {
            return;
        }

        let skew = text::span(skew);
        match verdict {
            DateVerdict::Accepted => {
                tracing::warn!("this machine's clock is {skew} off Atlas's; expiry is judged by Atlas's");
            }
            DateVerdict::Ignored => {
                tracing::warn!("a reply's Date is {skew} ahead, and is ignored; check any proxy and the clock");
            }
        }
    }

    /// Warns once for each kind of listing if a `Sunset` header announces the end of its API.
    fn warn_of_sunset(&self, kind: ListingKind, headers: &HeaderMap) {
        // The end of the legacy invitations API is known, and the audit already handles it.
        if kind == ListingKind::LegacyInvitations {
            return;
        }
        let Some(header) = headers.get("sunset") else { return };
        let is_first_warning = lock(&self.logged_sunsets).insert(kind);
        if !is_first_warning {
            return;
        }

        let date = match net::date(headers, "sunset") {
            Some(date) => text::time(date),
            None => net::quote(header.to_str().unwrap_or_default(), []),
        };
        tracing::warn!(
            "Atlas will retire the API behind {} (Sunset: {date}); look for a newer atlas-audit before then",
            kind.label()
        );
    }
}

/// Doubles the backoff, and raises it to the minimum for this error and to any `Retry-After`.
fn next_backoff(previous: Duration, error: &AtlasError) -> Duration {
    let minimum = if error.is_throttled() { MIN_BACKOFF_WHEN_THROTTLED } else { MIN_BACKOFF };
    let requested = error.retry_after().unwrap_or_default();
    (previous * 2).max(minimum).max(requested)
}
