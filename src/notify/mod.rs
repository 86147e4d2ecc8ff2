//! Delivers alerts from the outbox to their webhooks. Each webhook has its own queue and its own worker.

mod chat;
mod compose;
mod describe;
mod format;
mod grouping;
mod health;
mod heartbeat;
mod order;
mod pages;
mod reply;
mod retry;
pub mod samples;
mod send;
mod worker;

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

#[cfg(test)]
pub use self::chat::BatchKind;
#[cfg(test)]
pub use self::compose::{compose, starts_to_renew};
pub use self::format::body;
pub use self::format::template::check as check_template;
pub use self::health::discard;
pub use self::heartbeat::heartbeat;
pub use self::send::Sender;
use self::worker::Worker;
use crate::config::Endpoint;
use crate::store::Store;

/// A webhook's failure or recovery is itself an alert, which may be queued for workers that have already finished. So
/// `deliver_once` may need a second round.
const MAX_DELIVERY_ROUNDS: usize = 2;

/// The workers of a running daemon.
pub struct DeliveryWorkers {
    tasks: JoinSet<()>,
    stop: CancellationToken,
}

impl DeliveryWorkers {
    /// Starts a worker for each endpoint. Every queue is tried at once, even if an earlier worker had paused it. A
    /// signal on `alerts_queued` wakes the idle workers.
    pub fn start(store: &Store, endpoints: &[Endpoint], alerts_queued: &watch::Sender<()>) -> Self {
        let stop = CancellationToken::new();
        let mut tasks = JoinSet::new();
        for worker in create_workers(store, endpoints, alerts_queued, &stop) {
            tasks.spawn(worker.run());
        }

        let store = store.clone();
        let endpoints = endpoints.to_vec();
        let alerts_queued = alerts_queued.clone();
        tasks.spawn(async move {
            health::end_failures_of_removed_webhooks(&store, &endpoints).await;
            alerts_queued.send_replace(());
        });

        Self { tasks, stop }
    }

    /// Stops the workers. Each gives a request in flight a moment to finish, and records what it has delivered.
    pub async fn stop(&mut self) {
        self.stop.cancel();
        while self.tasks.join_next().await.is_some() {}
    }
}

fn create_workers(
    store: &Store,
    endpoints: &[Endpoint],
    alerts_queued: &watch::Sender<()>,
    stop: &CancellationToken,
) -> Vec<Worker> {
    let all_endpoints: Arc<[Endpoint]> = endpoints.into();
    endpoints
        .iter()
        .map(|endpoint| {
            Worker::new(store.clone(), endpoint, all_endpoints.clone(), alerts_queued.clone(), stop.clone())
        })
        .collect()
}

/// Works on each queue until it is empty or its receiver fails. Returns whether everything was delivered.
pub async fn deliver_once(store: &Store, endpoints: &[Endpoint], stop: &CancellationToken) -> bool {
    health::end_failures_of_removed_webhooks(store, endpoints).await;

    let alerts_queued = watch::Sender::new(());
    let mut new_alerts = alerts_queued.subscribe();
    let mut workers = create_workers(store, endpoints, &alerts_queued, stop);

    for _ in 0..MAX_DELIVERY_ROUNDS {
        let successes = join_all(workers.iter_mut().map(Worker::run_once)).await;

        // A worker that failed is not run again.
        let results = workers.into_iter().zip(successes);
        workers = results.filter(|(_, succeeded)| *succeeded).map(|(worker, _)| worker).collect();

        if !new_alerts.borrow_and_update().has_changed() {
            break;
        }
    }
    workers.len() == endpoints.len()
}

/// Logs a warning for each template that the `check` command would refuse. A bad template does not stop the audit.
pub fn warn_about_templates(endpoints: &[Endpoint]) {
    for endpoint in endpoints {
        if let Err(problem) = check_template(endpoint) {
            tracing::warn!("webhook {}: {problem}", endpoint.name);
        }
    }
}
