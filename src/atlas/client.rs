//! A GET with retries.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;
use url::Url;

use super::auth::Auth;
use super::transport::Transport;
use super::{AtlasError, Lane, Result};
use crate::config::Credential;
use crate::model::{Kind, Time, text};
use crate::net;
use crate::vitals::{Vitals, lock};

const ATTEMPTS: u32 = 4;
const FIRST_WAIT: Duration = Duration::from_millis(250);
const FIRST_WAIT_WHEN_THROTTLED: Duration = Duration::from_secs(1);
/// For one request in all. A longer `Retry-After` fails the listing for now, and is still heeded by later polls.
const LONGEST_WAIT: Duration = Duration::from_secs(75);

pub struct Client {
    auth: Auth,
    pub credential: Credential,
    pub base_url: Url,
    paused: Mutex<HashMap<String, Instant>>,
    sunsets: Mutex<HashSet<Kind>>,
    /// The listings whose optional filter this deployment answers with 400.
    pub(super) unfiltered: Mutex<HashSet<Kind>>,
}

impl Client {
    /// It shares its connections with any of `others` that talks to the same Atlas, since each one holds a large buffer.
    pub fn new<'a>(
        base_url: &Url,
        credential: &Credential,
        vitals: Arc<Vitals>,
        others: impl IntoIterator<Item = &'a Self>,
    ) -> Result<Self> {
        let sibling = others.into_iter().find(|other| other.base_url == *base_url).map(|other| &other.auth.transport);
        Ok(Self {
            auth: Auth::new(Transport::new(base_url, vitals, sibling)?, credential.clone()),
            credential: credential.clone(),
            base_url: base_url.clone(),
            paused: Mutex::default(),
            sunsets: Mutex::default(),
            unfiltered: Mutex::default(),
        })
    }

    /// The time at Atlas.
    pub fn now(&self) -> Time {
        self.auth.transport.now()
    }

    /// Gives a refused credential another chance.
    pub async fn begin_poll(&self) {
        if let Some(account) = self.auth.account() {
            account.forget_refusal().await;
        }
    }

    /// Revokes the token.
    pub async fn sign_out(&self) {
        if let Some(account) = self.auth.account() {
            account.sign_out(&self.auth.transport).await;
        }
    }

    pub(super) async fn get(&self, lane: &mut Lane, kind: Kind, path: &str, query: &str) -> Result<Vec<u8>> {
        let mut url = self.auth.transport.url(&format!("api/atlas/v2/{path}"))?;
        url.set_query(Some(query).filter(|query| !query.is_empty()));
        // A page of organization users lists every project of each of 500 people.
        let limit = if kind == Kind::OrgUsers { 48 << 20 } else { 8 << 20 };
        let pause = lock(&self.paused).get(path).map(|until| until.saturating_duration_since(Instant::now()));
        let (mut rest, mut wait, mut waited) = (pause.unwrap_or_default(), Duration::ZERO, Duration::ZERO);
        let mut error = if rest.is_zero() { AtlasError::OutOfTime } else { AtlasError::Paused(rest) };
        for _ in 0..ATTEMPTS {
            waited += rest;
            if waited > LONGEST_WAIT || !lane.can_wait(rest) {
                break;
            }
            if !rest.is_zero() {
                lane.rest(rest).await;
            }
            error = match self.auth.get(&url, limit).await {
                Ok(reply) => {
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

    fn note_sunset(&self, kind: Kind, headers: &reqwest::header::HeaderMap) {
        if let Some(header) = headers.get("sunset")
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
