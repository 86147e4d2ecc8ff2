//! The long-running process: one loop that polls and reloads, and the fast lane beside it.

mod fast_lane;
mod signals;
mod systemd;
mod timer;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use fast_lane::FastLane;
pub use signals::Signals;
use systemd::Systemd;
use timer::Timer;
use tokio::time::{Instant, MissedTickBehavior, sleep_until};
use tracing::{error, info, warn};

use crate::audit::{Auditor, Services, Stats};
use crate::config::{Config, ConfigError, Environment, Secrets};
use crate::model::{self, text};
use crate::notify::{self, DeliveryWorkers};
use crate::store::{Check, Store, StoreError};
use crate::web::{Server, Site};

const PRUNE_EVERY: Duration = Duration::from_secs(24 * 3600);
const CHECK_FILE_EVERY: Duration = Duration::from_secs(1);
const SITE_CONNECTIONS: u32 = 3;

pub struct Daemon {
    environment: Environment,
    config: Config,
    secrets: Secrets,
    services: Services,
    site_store: Store,
    auditor: Arc<Auditor>,
    fast_lane: FastLane,
    couriers: DeliveryWorkers,
    server: Option<Server>,
    systemd: Systemd,
    /// Why the secret files can't be used, so that it is said once.
    secrets_problem: Option<String>,
}

impl Daemon {
    pub async fn start(config: Config, environment: Environment) -> anyhow::Result<Self> {
        let secrets = config.unlock()?;
        let services = Services::new(Store::open_to_audit(&config.database, Check::Always).await?);
        let site_store = services.store.with_own_readers(SITE_CONNECTIONS);
        let auditor = Auditor::start(services.clone(), &config, &secrets, None, config.watch_interval.is_some())?;
        let fast_lane = FastLane::start(&auditor, &services.vitals, config.watch_interval);
        let server = listen(site(&site_store, &services, &config, &secrets))?;
        let couriers = DeliveryWorkers::start(&services.store, &secrets.endpoints, &services.queued);
        let systemd = Systemd::new();
        Ok(Self {
            environment,
            config,
            secrets,
            services,
            site_store,
            auditor,
            fast_lane,
            couriers,
            server,
            systemd,
            secrets_problem: None,
        })
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.server.as_ref().map(|server| server.address)
    }

    pub async fn run(mut self, mut signals: Signals) -> anyhow::Result<()> {
        let mut timer = Timer::start().await.context("cannot start the scheduler")?;
        let mut chores = tokio::time::interval(self.systemd.pace());
        chores.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut next_pruning = Instant::now();
        info!("atlas-audit {} is using {}", env!("CARGO_PKG_VERSION"), self.config.database.display());
        self.announce().await;
        let (stop, store) = (signals.stop.clone(), self.services.store.clone());
        let work = async {
            loop {
                tokio::select! {
                    biased;
                    _ = signals.hangup.recv() => if self.reload().await { timer.fire_now() },
                    () = timer.due() => {
                        let started = Instant::now();
                        self.follow_secrets().await;
                        self.poll().await;
                        timer.arm(&self.config, started).await;
                    }
                    _ = chores.tick() => {
                        self.systemd.alive();
                        if self.follow_secrets().await { timer.fire_now() }
                    }
                    () = sleep_until(next_pruning) => {
                        next_pruning = Instant::now() + PRUNE_EVERY;
                        if let Err(error) = self.services.store.prune(model::now()).await {
                            warn!("{error}");
                        }
                    }
                }
            }
        };
        // A poll can be dropped at any point: what it has committed is whole, and the rest is read again.
        let lost = tokio::select! {
            _ = stop.run_until_cancelled(work) => None,
            error = loss_of(&store) => Some(error),
        };
        self.systemd.stopping();
        drop(self.server);
        self.fast_lane.stop().await;
        tokio::join!(self.couriers.stop(), self.auditor.sign_out(None));
        let close = async {
            self.site_store.close_readers().await;
            self.services.store.close().await;
        };
        // A download in progress may hold a connection. Leaving without it loses nothing.
        let _ = tokio::time::timeout(Duration::from_secs(2), close).await;
        if let Some(error) = lost {
            return Err(error.into());
        }
        info!("stopped");
        Ok(())
    }

    async fn announce(&mut self) {
        self.auditor.retry_gaps();
        self.address().inspect(|address| info!("serving the site, metrics and health checks on http://{address}"));
        notify::warn_of_templates(&self.secrets.endpoints);
        if self.secrets.endpoints.is_empty() {
            warn!("no webhook is set, so changes are recorded and nobody is told");
        }
        let queues = async { self.services.store.read().await?.queues().await }.await.unwrap_or_default();
        for queue in
            queues.iter().filter(|queue| self.secrets.endpoints.iter().all(|known| known.name != queue.webhook))
        {
            let alerts = text::count((queue.pending + queue.set_aside) as usize, "undelivered alert");
            warn!("webhook {} is no longer configured; its {alerts} will be kept until it is", queue.webhook);
        }
        self.systemd.ready();
    }

    async fn poll(&mut self) {
        let (stats, started) = (Arc::<Stats>::default(), Instant::now());
        let result = self.systemd.supervise(&stats.steps, self.auditor.poll(&stats)).await;
        stats.headlines().iter().for_each(|line| info!("{line}"));
        stats.problems().iter().for_each(|problem| warn!("{problem}"));
        let line = match &result {
            Ok(()) => format!("poll finished in {:.1}s: {}", started.elapsed().as_secs_f64(), stats.summary()),
            Err(error) => format!("poll failed: {error}"),
        };
        self.systemd.status(&line);
        if result.is_err() {
            return error!("{line}");
        }
        info!("{line}");
        if let Some(url) = self.secrets.heartbeat_url.clone().filter(|_| stats.is_complete()) {
            tokio::spawn(async move { notify::heartbeat(&url).await });
        }
    }

    /// True if the new configuration is in force.
    async fn reload(&mut self) -> bool {
        self.systemd.reloading();
        let result = async {
            let config = Config::load(self.config.file.as_deref(), &self.environment)?;
            if config.database != self.config.database {
                return Err(ConfigError("`database` cannot change while running; restart instead".to_owned()).into());
            }
            let secrets = config.unlock()?;
            self.switch_to(config, secrets).await
        };
        let result = result.await;
        match &result {
            Ok(()) => info!("configuration reloaded"),
            Err(error) => error!("reload failed, keeping the old configuration: {error:#}"),
        }
        self.systemd.ready();
        result.is_ok()
    }

    /// Picks up a secret file that has changed. True if one has.
    async fn follow_secrets(&mut self) -> bool {
        let result = match self.config.unlock() {
            Ok(secrets) if secrets == self.secrets => Ok(false),
            Ok(secrets) => self.switch_to(self.config.clone(), secrets).await.map(|()| true),
            Err(error) => Err(error.into()),
        };
        let problem = result.as_ref().err().map(|error| format!("{error:#}"));
        if let Some(new) = problem.as_ref().filter(|new| self.secrets_problem.as_ref() != Some(*new)) {
            warn!("keeping the old secrets: {new}");
        }
        self.secrets_problem = problem;
        result
            .inspect(|changed| {
                if *changed {
                    info!("a secret file changed; using the new secret")
                }
            })
            .unwrap_or(false)
    }

    /// Whatever can fail comes first, so that an error leaves everything as it was.
    async fn switch_to(&mut self, config: Config, secrets: Secrets) -> anyhow::Result<()> {
        let auditor = Auditor::start(
            self.services.clone(),
            &config,
            &secrets,
            Some(&self.auditor),
            config.watch_interval.is_some(),
        )?;
        let site = site(&self.site_store, &self.services, &config, &secrets);
        match &self.server {
            Some(server) if config.listen == self.config.listen => server.update(site),
            _ => self.server = listen(site)?,
        }
        self.fast_lane.stop().await;
        self.fast_lane = FastLane::start(&auditor, &self.services.vitals, config.watch_interval);
        let previous = std::mem::replace(&mut self.auditor, auditor);
        tokio::join!(previous.sign_out(Some(&self.auditor)), self.couriers.stop());
        self.couriers = DeliveryWorkers::start(&self.services.store, &secrets.endpoints, &self.services.queued);
        (self.config, self.secrets) = (config, secrets);
        self.announce().await;
        Ok(())
    }
}

/// Ends when the database's file has been deleted or replaced.
async fn loss_of(store: &Store) -> StoreError {
    loop {
        tokio::time::sleep(CHECK_FILE_EVERY).await;
        if let Err(error) = store.check_file() {
            return error;
        }
    }
}

fn site(store: &Store, services: &Services, config: &Config, secrets: &Secrets) -> Site {
    Site::new(store.clone(), config.clone(), secrets.http_token.clone(), services.vitals.clone())
}

fn listen(site: Site) -> anyhow::Result<Option<Server>> {
    let Some(address) = site.config.listen else { return Ok(None) };
    Server::start(address, site)
        .map(Some)
        .with_context(|| format!("cannot listen on {address} (free the port or change http.listen, then restart)"))
}
