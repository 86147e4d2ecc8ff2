//! The stand-in Atlas server. It passes each request through a hook for faults, sign-in and the rate limits, and then
//! to the endpoints in `api`.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::api::{self, error};
use super::auth::Auth;
use super::http::{Answer, Request, Server};
use super::lock;
use super::org::Org;
use super::rate_limit::{RateLimit, TokenBucket};

/// The only version of the API that the stand-in serves.
const ACCEPTED_MEDIA_TYPE: &str = "application/vnd.atlas.2025-03-12+json";

type Hook = Box<dyn FnMut(&Request, &mut State) -> Option<Answer> + Send>;

/// The data and settings of the stand-in, which a test may change while it runs.
#[derive(Default)]
pub struct State {
    pub orgs: Vec<Org>,
    pub auth: Auth,
    /// How long every answer is delayed.
    pub delay: Duration,
    /// A token bucket's capacity and its refill per minute. If set, it replaces Atlas's limits on every endpoint.
    pub rate_limit: Option<(f64, f64)>,
    /// The path and query of each request so far.
    pub requests: Vec<String>,
    /// The answers so far, by organization number and target. A benchmark in which nothing changes sets it, so that
    /// each answer is built only once. Activity feeds are never cached.
    pub cache: Option<HashMap<(usize, String), Answer>>,
    /// The rate limits' buckets, by organization number and path.
    buckets: HashMap<(usize, String), TokenBucket>,
    hook: Option<Hook>,
}

/// A running stand-in. It stops when it is dropped.
pub struct Atlas {
    server: Server,
    state: Arc<Mutex<State>>,
}

impl Atlas {
    /// Starts the server on any free port.
    pub fn start(orgs: Vec<Org>) -> io::Result<Self> {
        Self::start_on(0, orgs)
    }

    pub fn start_on(port: u16, orgs: Vec<Org>) -> io::Result<Self> {
        let state = Arc::new(Mutex::new(State { orgs, ..State::default() }));
        let server_state = state.clone();
        let server = Server::start(port, move |request| lock(&server_state).handle(&request))?;
        Ok(Self { server, state })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.server.port)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Changes the first organization. No request sees the change half made.
    pub fn edit<T>(&self, change: impl FnOnce(&mut Org) -> T) -> T {
        change(&mut self.state().orgs[0])
    }

    /// Installs a hook that sees each request first. It may change the state, or answer in Atlas's place.
    pub fn intercept(&self, hook: impl FnMut(&Request, &mut State) -> Option<Answer> + Send + 'static) {
        self.state().hook = Some(Box::new(hook));
    }

    /// Returns the config lines that sign in to organization number `org` with a service account.
    pub fn service_account(&self, org: usize) -> String {
        let url = self.url();
        let secret = self.state().auth.secret.clone();
        format!("base_url = \"{url}\"\nclient_id = \"mdb_sa_id_{org}\"\nclient_secret = \"{secret}\"\n")
    }

    /// Returns the config lines that sign in to organization number `org` with an API key.
    pub fn api_key(&self, org: usize) -> String {
        let url = self.url();
        let secret = self.state().auth.secret.clone();
        format!("base_url = \"{url}\"\npublic_key = \"pubkey{org}\"\nprivate_key = \"{secret}\"\n")
    }
}

impl Answer {
    /// Returns an error with a body like Atlas's.
    pub fn error(status: u16, code: &str) -> Self {
        error(status, code, "Simulated.")
    }
}

impl State {
    fn handle(&mut self, request: &Request) -> Answer {
        self.requests.push(request.target.clone());
        let answer = match self.run_hook(request) {
            Some(answer) => answer,
            None => self.answer(request),
        };
        answer.after(self.delay)
    }

    fn run_hook(&mut self, request: &Request) -> Option<Answer> {
        // The hook is taken out while it runs, because it borrows the state that holds it.
        let mut hook = self.hook.take()?;
        let answer = hook(request, self);
        self.hook = Some(hook);
        answer
    }

    /// Returns what Atlas answers when no fault is injected.
    pub fn answer(&mut self, request: &Request) -> Answer {
        if request.method == "POST" && request.path().starts_with("/api/oauth/") {
            return self.auth.oauth(request);
        }

        let org_number = match self.auth.authenticate(request) {
            Ok(org_number) => org_number,
            Err(challenge) => return challenge,
        };
        let Some(org) = self.orgs.get(org_number) else {
            return error(401, "USER_UNAUTHORIZED", "No such organization.");
        };

        let limit = self.rate_limit_for(request.path());
        let now = org.now();
        let bucket_key = (org_number, request.path().to_owned());
        let bucket = self.buckets.entry(bucket_key).or_insert(TokenBucket::full(limit, now));
        if let Err(wait_seconds) = bucket.take(limit, now) {
            let refusal = error(429, "RATE_LIMITED_TOKEN_BUCKET", "Rate limit exceeded.");
            return refusal.header("retry-after", wait_seconds.ceil());
        }

        let answer = self.read(org_number, request);
        answer.header("date", self.orgs[org_number].now().format("%a, %d %b %Y %T GMT"))
    }

    fn rate_limit_for(&self, path: &str) -> RateLimit {
        match self.rate_limit {
            Some((capacity, refill_per_minute)) => RateLimit { capacity, refill_per_minute },
            None => RateLimit::for_path(path),
        }
    }

    /// Answers a request that is signed in to an existing organization and is within the rate limit.
    fn read(&mut self, org_number: usize, request: &Request) -> Answer {
        if request.method != "GET" {
            return error(405, "METHOD_NOT_ALLOWED", "The simulator only reads.");
        }
        if request.header("accept") != ACCEPTED_MEDIA_TYPE {
            return error(406, "INVALID_VERSION_DATE", "Invalid accept header.");
        }

        let org = &self.orgs[org_number];
        if let Some(cache) = &mut self.cache
            && !request.path().ends_with("/events")
        {
            let key = (org_number, request.target.clone());
            return cache.entry(key).or_insert_with(|| api::get(org, &org.permit, request)).clone();
        }
        api::get(org, &org.permit, request)
    }
}
