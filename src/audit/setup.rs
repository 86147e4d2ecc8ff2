//! What an auditor is built from: the services that outlive a reload, and the setup that comes from the config.

use std::sync::Arc;

use tokio::sync::watch::Sender;

use super::inputs::{self, InputFiles};
use super::storage::Clock;
use crate::atlas::{AtlasError, Client};
use crate::config::{Config, Secrets};
use crate::model::{self, Roster, Time};
use crate::rules::States;
use crate::settings::Settings;
use crate::store::Store;
use crate::vitals::Vitals;

/// The parts of a process that outlive a reload of the config.
#[derive(Clone)]
pub struct Services<S = Store> {
    pub store: S,
    pub vitals: Arc<Vitals>,
    /// This is signalled after each commit that queued alerts.
    pub queued: Sender<()>,
    /// This clock dates the history. The demo sets it back, to simulate several weeks in a moment.
    pub clock: Clock,
}

impl<S> Services<S> {
    pub fn new(store: S) -> Self {
        Self { store, vitals: Arc::default(), queued: Sender::new(()), clock: Arc::new(model::now) }
    }
}

/// Takes the start and the end of a poll, and returns the time until which that poll counts as fresh.
pub type FreshUntil = Box<dyn Fn(Time, Time) -> Time + Send + Sync>;

/// The parts of an auditor that are derived from the config.
pub struct Setup {
    pub settings: Settings,
    /// There is one client for each of `settings.watches`, in the same order.
    pub clients: Vec<Arc<Client>>,
    /// The maximum number of requests in flight: first for a full poll, then for the fast lane.
    pub concurrency: (usize, usize),
    pub fresh_until: FreshUntil,
    pub roster: Option<InputFiles<Roster>>,
    pub states: Option<InputFiles<dyn States>>,
}

impl Setup {
    /// Reuses those of `previous_clients` whose credentials are unchanged, so that they need not sign in again.
    /// A fast lane gets a quarter of the requests in flight.
    pub fn new(
        config: &Config,
        secrets: &Secrets,
        vitals: &Arc<Vitals>,
        previous_clients: Option<&[Arc<Client>]>,
        has_fast_lane: bool,
    ) -> Result<Self, AtlasError> {
        let clients = build_clients(secrets, vitals, previous_clients.unwrap_or_default())?;

        let fast_lane_concurrency = if has_fast_lane { config.concurrency.div_ceil(4) } else { 0 };
        let poll_concurrency = (config.concurrency - fast_lane_concurrency).max(1);

        let schedule = config.schedule.clone();
        let timezone = config.timezone;
        Ok(Self {
            settings: config.settings(secrets),
            clients,
            concurrency: (poll_concurrency, fast_lane_concurrency),
            fresh_until: Box::new(move |started, ended| schedule.stale_after(started, ended, timezone)),
            roster: inputs::roster(config),
            states: inputs::states(config),
        })
    }
}

fn build_clients(
    secrets: &Secrets,
    vitals: &Arc<Vitals>,
    previous: &[Arc<Client>],
) -> Result<Vec<Arc<Client>>, AtlasError> {
    let mut clients: Vec<Arc<Client>> = Vec::new();
    for login in &secrets.logins {
        let client = match previous.iter().find(|client| client.uses(login)) {
            Some(client) => client.clone(),
            None => Arc::new(Client::new(login, vitals.clone(), clients.iter().map(Arc::as_ref))?),
        };
        clients.push(client);
    }
    Ok(clients)
}
