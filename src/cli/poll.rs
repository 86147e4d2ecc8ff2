use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{CommandResult, Done, print};
use crate::audit::{Auditor, Services, Stats};
use crate::config::Config;
use crate::daemon::Signals;
use crate::store::{Check, Store};
use crate::{model, notify};

pub async fn run(config: &Config) -> CommandResult {
    let mut secrets = config.unlock()?;
    // Nothing renews Alertmanager's conditions until the next poll, which is taken to follow `schedule`.
    let runs: Vec<_> = config.schedule.upcoming(model::now(), config.timezone).take(3).collect();
    let lease = runs.last().map(|third| *third - model::now()).unwrap_or_default();
    secrets.endpoints.iter_mut().for_each(|endpoint| endpoint.lease = endpoint.lease.max(lease));
    notify::warn_of_templates(&secrets.endpoints);
    let stop = Signals::listen()?.stop;
    let store = Store::open_to_audit(&config.database, Check::IfQuick).await?;
    let (auditor, stats) =
        (Auditor::start(Services::new(store.clone()), config, &secrets, None, false)?, Arc::<Stats>::default());
    let polled = tokio::select! {
        polled = auditor.poll(&stats) => polled.map_err(anyhow::Error::from),
        () = stop.cancelled() => Err(anyhow::anyhow!("the poll was interrupted; what it had not recorded is read again by the next")),
        never = show_progress(&stats) => match never {},
    };
    stats.problems().iter().for_each(|problem| tracing::warn!("{problem}"));

    let complete = polled.is_ok() && stats.is_complete();
    let heartbeat = async {
        if let Some(url) = secrets.heartbeat_url.as_ref().filter(|_| complete) {
            notify::heartbeat(url).await;
        }
    };
    let (delivered, (), ()) =
        tokio::join!(notify::deliver_once(&store, &secrets.endpoints, &stop), auditor.sign_out(None), heartbeat);
    let pruned = store.prune(model::now()).await;
    store.close().await;
    polled.and(pruned.map_err(Into::into))?;
    // A closed pipe must not hide a failure.
    let _ = stats.headlines().into_iter().chain([format!("Polled {}.", stats.summary())]).try_for_each(print::line);
    if !delivered {
        tracing::warn!("some alerts were not delivered and are kept; see `atlas-audit deliveries list --undelivered`");
    }
    Ok(Done::well_if(complete && delivered))
}

/// Draws only on a terminal, and clears itself when dropped.
pub async fn show_progress(stats: &Stats) -> std::convert::Infallible {
    let style = ProgressStyle::with_template("{spinner} Reading Atlas {wide_bar} {pos}/{len} projects");
    let bar = ProgressBar::new(0)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear);
    loop {
        bar.set_length(stats.projects.load(Relaxed).max(1) as u64);
        bar.set_position(stats.scopes_done.load(Relaxed) as u64);
        bar.tick();
        tokio::time::sleep(Duration::from_millis(80)).await;
    }
}
