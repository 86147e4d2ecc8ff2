//! The long-running process. One loop polls and reloads, while the fast lane, the delivery workers and the web server
//! run beside it.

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
use tokio::signal::unix::Signal;
use tokio::time::{Instant, MissedTickBehavior, sleep_until};
use tracing::{error, info, warn};

use crate::audit::{Auditor, Services, Stats};
use crate::config::{Config, ConfigError, Environment, Secrets};
use crate::model::{self, text};
use crate::notify::{self, DeliveryWorkers};
use crate::store::{Check, Store, StoreError};
use crate::web::{Server, Site};

const PRUNE_INTERVAL: Duration = Duration::from_secs(24 * 3600);
const DATABASE_FILE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const DATABASE_CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// The number of database connections that the web site has to itself.
const SITE_CONNECTIONS: u32 = 3;

pub struct Daemon {
    environment: Environment,
    config: Config,
    secrets: Secrets,
    services: Services,
    site_store: Store,
    auditor: Arc<Auditor>,
    fast_lane: FastLane,
    delivery_workers: DeliveryWorkers,
    server: Option<Server>,
    systemd: Systemd,
    /// Why the secret files cannot be used. It is kept so that the same problem is logged only once.
    secrets_problem: Option<String>,
}

impl Daemon {
    pub async fn start(config: Config, environment: Environment) -> anyhow::Result<Self> {
        let secrets = config.read_secrets()?;
        let store = Store::open_to_audit(&config.database, Check::Always).await?;
        let services = Services::new(store);
        let site_store = services.store.with_own_readers(SITE_CONNECTIONS);

        let auditor = start_auditor(&services, &config, &secrets, None)?;
        let fast_lane = FastLane::start(&auditor, &services.vitals, config.watch_interval);
        let server = start_server(build_site(&site_store, &services, &config, &secrets))?;
        let delivery_workers = DeliveryWorkers::start(&services.store, &secrets.endpoints, &services.queued);

        Ok(Self {
            environment,
            config,
            secrets,
            services,
            site_store,
            auditor,
            fast_lane,
            delivery_workers,
            server,
            systemd: Systemd::new(),
            secrets_problem: None,
        })
    }

    /// Returns the address that the web server listens on, if there is a server.
    pub fn address(&self) -> Option<SocketAddr> {
        self.server.as_ref().map(|server| server.address)
    }

    /// Runs until a signal stops the daemon, or until the database file is deleted or replaced, which is an error.
    pub async fn run(mut self, mut signals: Signals) -> anyhow::Result<()> {
        let mut timer = Timer::start().await.context("cannot start the scheduler")?;
        info!("atlas-audit {} is using {}", env!("CARGO_PKG_VERSION"), self.config.database.display());
        self.finish_configuring().await;

        let store = self.services.store.clone();
        let main_loop = self.main_loop(&mut timer, &mut signals.hangup);
        // A poll can be cancelled at any point. Each of its commits is complete in itself, and the rest is read again.
        let result = tokio::select! {
            _ = signals.stop.run_until_cancelled(main_loop) => Ok(()),
            error = wait_for_loss_of_database(&store) => Err(error),
        };

        self.shut_down().await;
        result?;
        info!("stopped");
        Ok(())
    }

    /// Does one job at a time, for ever. If several are due, the first branch goes first.
    async fn main_loop(&mut self, timer: &mut Timer, hangup: &mut Signal) {
        let mut ticks = tokio::time::interval(self.systemd.tick_interval());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut next_pruning = Instant::now();

        loop {
            tokio::select! {
                biased;
                _ = hangup.recv() => {
                    let is_reloaded = self.reload().await;
                    if is_reloaded {
                        timer.fire_now();
                    }
                }
                () = timer.wait_until_due() => {
                    let started_at = Instant::now();
                    self.refresh_secrets().await;
                    self.poll().await;
                    timer.schedule_next(&self.config, started_at).await;
                }
                _ = ticks.tick() => {
                    self.systemd.ping_watchdog();
                    let has_new_secrets = self.refresh_secrets().await;
                    if has_new_secrets {
                        timer.fire_now();
                    }
                }
                () = sleep_until(next_pruning) => {
                    next_pruning = Instant::now() + PRUNE_INTERVAL;
                    if let Err(error) = self.services.store.prune(model::now()).await {
                        warn!("{error}");
                    }
                }
            }
        }
    }

    async fn shut_down(&mut self) {
        self.systemd.notify_stopping();
        self.server = None;
        self.fast_lane.stop().await;
        tokio::join!(self.delivery_workers.stop(), self.auditor.sign_out(None));

        let close_database = async {
            self.site_store.close_readers().await;
            self.services.store.close().await;
        };
        // A download in progress may hold a connection. Exiting without closing it loses nothing.
        let _ = tokio::time::timeout(DATABASE_CLOSE_TIMEOUT, close_database).await;
    }

    /// Runs the steps that follow both a start and a change of configuration, and tells systemd that they are done.
    async fn finish_configuring(&mut self) {
        self.auditor.retry_gaps();
        if let Some(address) = self.address() {
            info!("serving the site, metrics and health checks on http://{address}");
        }

        notify::warn_about_templates(&self.secrets.endpoints);
        if self.secrets.endpoints.is_empty() {
            warn!("no webhook is set, so changes are recorded and nobody is told");
        }
        // This only logs warnings, so a database error here must not stop the daemon.
        let _ = self.warn_of_removed_webhooks().await;

        self.systemd.notify_ready();
    }

    /// Warns of alerts that are queued for a webhook which is not in the configuration.
    async fn warn_of_removed_webhooks(&mut self) -> Result<(), StoreError> {
        let queues = self.services.store.read().await?.queues().await?;
        for queue in &queues {
            let is_configured = self.secrets.endpoints.iter().any(|endpoint| endpoint.name == queue.webhook);
            if !is_configured {
                let alerts = text::count((queue.pending + queue.set_aside) as usize, "undelivered alert");
                warn!("webhook {} is no longer configured; its {alerts} will be kept until it is", queue.webhook);
            }
        }
        Ok(())
    }

    /// Runs one full poll and logs the result. After a complete poll it also calls the heartbeat URL.
    async fn poll(&mut self) {
        let stats = Arc::<Stats>::default();
        let started_at = Instant::now();
        let result = self.systemd.supervise(&stats.steps, self.auditor.poll(&stats)).await;

        for line in stats.headlines().iter() {
            info!("{line}");
        }
        for problem in stats.problems().iter() {
            warn!("{problem}");
        }

        if let Err(error) = result {
            let status = format!("poll failed: {error}");
            self.systemd.set_status(&status);
            error!("{status}");
            return;
        }
        let status = format!("poll finished in {:.1}s: {}", started_at.elapsed().as_secs_f64(), stats.summary());
        self.systemd.set_status(&status);
        info!("{status}");

        if stats.is_complete()
            && let Some(url) = self.secrets.heartbeat_url.clone()
        {
            tokio::spawn(async move { notify::heartbeat(&url).await });
        }
    }

    /// Reloads the configuration and logs the result. Returns true if the new configuration is in force.
    async fn reload(&mut self) -> bool {
        self.systemd.notify_reloading();
        let result = self.try_reload().await;
        match &result {
            Ok(()) => info!("configuration reloaded"),
            Err(error) => error!("reload failed, keeping the old configuration: {error:#}"),
        }
        self.systemd.notify_ready();
        result.is_ok()
    }

    async fn try_reload(&mut self) -> anyhow::Result<()> {
        let config = Config::load(self.config.file.as_deref(), &self.environment)?;
        if config.database != self.config.database {
            return Err(ConfigError("`database` cannot change while running; restart instead".to_owned()).into());
        }
        let secrets = config.read_secrets()?;
        self.switch_to(config, secrets).await
    }

    /// Reads the secret files again and logs the result. Returns true if changed secrets are in force.
    async fn refresh_secrets(&mut self) -> bool {
        match self.try_refresh_secrets().await {
            Ok(has_changed) => {
                self.secrets_problem = None;
                if has_changed {
                    info!("a secret file changed; using the new secret");
                }
                has_changed
            }
            Err(error) => {
                let problem = format!("{error:#}");
                if self.secrets_problem.as_ref() != Some(&problem) {
                    warn!("keeping the old secrets: {problem}");
                }
                self.secrets_problem = Some(problem);
                false
            }
        }
    }

    async fn try_refresh_secrets(&mut self) -> anyhow::Result<bool> {
        let secrets = self.config.read_secrets()?;
        if secrets == self.secrets {
            return Ok(false);
        }
        self.switch_to(self.config.clone(), secrets).await?;
        Ok(true)
    }

    /// Puts a configuration in force. The steps that can fail come first, so that an error leaves everything as it was.
    async fn switch_to(&mut self, config: Config, secrets: Secrets) -> anyhow::Result<()> {
        let auditor = start_auditor(&self.services, &config, &secrets, Some(&self.auditor))?;
        let site = build_site(&self.site_store, &self.services, &config, &secrets);
        match &self.server {
            Some(server) if config.listen == self.config.listen => server.update(site),
            _ => self.server = start_server(site)?,
        }

        self.fast_lane.stop().await;
        self.fast_lane = FastLane::start(&auditor, &self.services.vitals, config.watch_interval);

        let old_auditor = std::mem::replace(&mut self.auditor, auditor);
        tokio::join!(old_auditor.sign_out(Some(&self.auditor)), self.delivery_workers.stop());
        self.delivery_workers = DeliveryWorkers::start(&self.services.store, &secrets.endpoints, &self.services.queued);

        self.config = config;
        self.secrets = secrets;
        self.finish_configuring().await;
        Ok(())
    }
}

/// Returns only when the database's file has been deleted or replaced.
async fn wait_for_loss_of_database(store: &Store) -> StoreError {
    loop {
        tokio::time::sleep(DATABASE_FILE_CHECK_INTERVAL).await;
        if let Err(error) = store.check_file() {
            return error;
        }
    }
}

fn start_auditor(
    services: &Services,
    config: &Config,
    secrets: &Secrets,
    previous: Option<&Auditor>,
) -> anyhow::Result<Arc<Auditor>> {
    let has_fast_lane = config.watch_interval.is_some();
    Ok(Auditor::start(services.clone(), config, secrets, previous, has_fast_lane)?)
}

fn build_site(store: &Store, services: &Services, config: &Config, secrets: &Secrets) -> Site {
    Site::new(store.clone(), config.clone(), secrets.http_token.clone(), services.vitals.clone())
}

/// Returns `None` if the configuration has no address to listen on.
fn start_server(site: Site) -> anyhow::Result<Option<Server>> {
    let Some(address) = site.config.listen else { return Ok(None) };
    let server = Server::start(address, site)
        .with_context(|| format!("cannot listen on {address} (free the port or change http.listen, then restart)"))?;
    Ok(Some(server))
}
