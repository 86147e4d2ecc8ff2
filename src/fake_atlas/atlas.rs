//! The simulated Atlas: sign-in, rate limits, delay, and a hook for faults.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::api::{self, error};
use super::auth::Auth;
use super::http::{Answer, Request, Server};
use super::lock;
use super::org::Org;

type Hook = Box<dyn FnMut(&Request, &mut State) -> Option<Answer> + Send>;

#[derive(Default)]
pub struct State {
    pub orgs: Vec<Org>,
    pub auth: Auth,
    pub delay: Duration,
    /// A bucket's size and refill a minute for every endpoint, in place of Atlas's own.
    pub rate_limit: Option<(f64, f64)>,
    /// The path and query of each request so far.
    pub requests: Vec<String>,
    /// Set it to build each answer only once, for a benchmark in which nothing changes.
    pub cache: Option<HashMap<(usize, String), Answer>>,
    buckets: HashMap<(usize, String), (f64, super::org::Time)>,
    hook: Option<Hook>,
}

pub struct Atlas {
    server: Server,
    state: Arc<Mutex<State>>,
}

impl Atlas {
    pub fn start(orgs: Vec<Org>) -> io::Result<Self> {
        Self::start_on(0, orgs)
    }

    pub fn start_on(port: u16, orgs: Vec<Org>) -> io::Result<Self> {
        let state = Arc::new(Mutex::new(State { orgs, ..State::default() }));
        let shared = state.clone();
        let server = Server::start(port, move |request| {
            let mut state = lock(&shared);
            state.requests.push(request.target.clone());
            let mut hook = state.hook.take();
            let fault = hook.as_mut().and_then(|hook| hook(&request, &mut state));
            state.hook = hook;
            fault.unwrap_or_else(|| state.answer(&request)).after(state.delay)
        })?;
        Ok(Self { server, state })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.server.port)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Changes the first organization in one step.
    pub fn edit<T>(&self, change: impl FnOnce(&mut Org) -> T) -> T {
        change(&mut self.state().orgs[0])
    }

    /// `hook` sees each request first. It may change the state, or answer in Atlas's place.
    pub fn intercept(&self, hook: impl FnMut(&Request, &mut State) -> Option<Answer> + Send + 'static) {
        self.state().hook = Some(Box::new(hook));
    }

    /// The config lines that sign in to an organization.
    pub fn service_account(&self, org: usize) -> String {
        format!(
            "base_url = \"{}\"\nclient_id = \"mdb_sa_id_{org}\"\nclient_secret = \"{}\"\n",
            self.url(),
            self.state().auth.secret
        )
    }

    pub fn api_key(&self, org: usize) -> String {
        format!(
            "base_url = \"{}\"\npublic_key = \"pubkey{org}\"\nprivate_key = \"{}\"\n",
            self.url(),
            self.state().auth.secret
        )
    }
}

impl Answer {
    /// An error with a body like Atlas's.
    pub fn error(status: u16, code: &str) -> Self {
        error(status, code, "Simulated.")
    }
}

impl State {
    /// What Atlas answers when nothing is wrong.
    pub fn answer(&mut self, request: &Request) -> Answer {
        if request.method == "POST" && request.path().starts_with("/api/oauth/") {
            return self.auth.oauth(request);
        }
        let number = match self.auth.organization(request) {
            Ok(number) => number,
            Err(challenge) => return challenge,
        };
        if let Some(wait) = self.throttle(number, request.path()) {
            return error(429, "RATE_LIMITED_TOKEN_BUCKET", "Rate limit exceeded.").header("retry-after", wait.ceil());
        }
        let Some(org) = self.orgs.get(number) else { return error(401, "USER_UNAUTHORIZED", "No such organization.") };
        let answer = match &mut self.cache {
            _ if request.method != "GET" => error(405, "METHOD_NOT_ALLOWED", "The simulator only reads."),
            _ if request.header("accept") != "application/vnd.atlas.2025-03-12+json" => {
                error(406, "INVALID_VERSION_DATE", "Invalid accept header.")
            }
            Some(cache) if !request.path().ends_with("/events") => cache
                .entry((number, request.target.clone()))
                .or_insert_with(|| api::get(org, &org.permit, request))
                .clone(),
            _ => api::get(org, &org.permit, request),
        };
        answer.header("date", org.now().format("%a, %d %b %Y %T GMT"))
    }

    /// The seconds to wait, if the endpoint's bucket is empty.
    fn throttle(&mut self, org: usize, path: &str) -> Option<f64> {
        let (size, refill) = self.rate_limit.unwrap_or(match (path.contains("/orgs"), path.ends_with("/events")) {
            _ if path.ends_with("/settings") => (10.0, 5.0),
            (true, _) => (500.0, 250.0),
            (false, true) => (300.0, 100.0),
            (false, false) => (1200.0, 500.0),
        });
        let now = self.orgs.get(org)?.now();
        let (tokens, last) = self.buckets.entry((org, path.to_owned())).or_insert((size, now));
        *tokens = size.min(*tokens + (now - std::mem::replace(last, now)).as_seconds_f64().abs() * refill / 60.0);
        if *tokens < 1.0 {
            return Some((1.0 - *tokens) * 60.0 / refill);
        }
        *tokens -= 1.0;
        None
    }
}
