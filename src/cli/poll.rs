//! `poll`: audits once, delivers the queued alerts, and exits.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::anyhow;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{CommandResult, ExitStatus, print};
use crate::audit::{Auditor, Services, Stats};
use crate::config::{Config, Endpoint};
use crate::daemon::Signals;
use crate::store::{Check, Store};
use crate::{model, notify};

/// Alertmanager keeps a condition open for this many scheduled runs.
const LEASE_RUNS: usize = 3;

const REDRAW_INTERVAL: Duration = Duration::from_millis(80);

pub async fn run(config: &Config) -> CommandResult {
    let mut secrets = config.read_secrets()?;
    extend_leases(&mut secrets.endpoints, config);
    notify::warn_about_templates(&secrets.endpoints);

    let stop = Signals::listen()?.stop;
    let store = Store::open_to_audit(&config.database, Check::IfQuick).await?;
    let auditor = Auditor::start(Services::new(store.clone()), config, &secrets, None, false)?;

    let stats = Arc::<Stats>::default();
    let polled = tokio::select! {
        polled = auditor.poll(&stats) => polled.map_err(anyhow::Error::from),
        () = stop.cancelled() => {
            Err(anyhow!("the poll was interrupted; what it had not recorded is read again by the next"))
        }
        never = show_progress(&stats) => match never {},
    };
    for problem in stats.problems() {
        tracing::warn!("{problem}");
    }
    let is_complete = polled.is_ok() && stats.is_complete();

    // These steps run even after a failed poll, so its error is returned only after them.
    let heartbeat = async {
        if is_complete && let Some(url) = &secrets.heartbeat_url {
            notify::heartbeat(url).await;
        }
    };
    let delivery = notify::deliver_once(&store, &secrets.endpoints, &stop);
    let (all_delivered, (), ()) = tokio::join!(delivery, auditor.sign_out(None), heartbeat);
    let pruned = store.prune(model::now()).await;
    store.close().await;
    polled?;
    pruned?;

    // An error here is ignored, because that of a closed pipe exits with 0 and would hide a failure.
    let _ = print_summary(&stats);
    if !all_delivered {
        tracing::warn!("some alerts were not delivered and are kept; see `atlas-audit deliveries list --undelivered`");
    }
    Ok(ExitStatus::success_if(is_complete && all_delivered))
}

/// Without a daemon, nothing renews Alertmanager's conditions until the next `poll`, which is assumed to follow
/// `schedule`. The leases have to last beyond it.
fn extend_leases(endpoints: &mut [Endpoint], config: &Config) {
    let last_run = config.schedule.upcoming(model::now(), config.timezone).take(LEASE_RUNS).last();
    let min_lease = last_run.map(|run| run - model::now()).unwrap_or_default();
    for endpoint in endpoints {
        endpoint.lease = endpoint.lease.max(min_lease);
    }
}

fn print_summary(stats: &Stats) -> anyhow::Result<()> {
    for headline in stats.headlines() {
        print::line(headline)?;
    }
    print::line(format!("Polled {}.", stats.summary()))
}

/// Draws a progress bar until the future is dropped, which also clears the bar. It draws only on a terminal.
pub async fn show_progress(stats: &Stats) -> Infallible {
    let style = ProgressStyle::with_template("{spinner} Reading Atlas {wide_bar} {pos}/{len} projects")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
    loop {
        bar.set_length(stats.projects.load(Relaxed).max(1) as u64);
        bar.set_position(stats.scopes_done.load(Relaxed) as u64);
        bar.tick();
        tokio::time::sleep(REDRAW_INTERVAL).await;
    }
}
