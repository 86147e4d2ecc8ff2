//! Takes alerts from the outbox to their webhooks: one worker and one queue for each.

mod format;
mod gather;
mod health;
mod retry;
mod send;
mod worker;

use std::sync::Arc;
use std::time::Duration;

pub use format::{body, sample};
pub use send::Sender;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use worker::Worker;

use crate::config::{Endpoint, Secret};
use crate::net;
use crate::store::Store;

/// The workers of a running daemon.
pub struct Couriers {
    workers: JoinSet<()>,
    stop: CancellationToken,
}

impl Couriers {
    /// Every queue is tried at once, whatever it was waiting for before.
    pub fn start(store: &Store, endpoints: &[Endpoint], queued: &watch::Sender<()>) -> Self {
        let stop = CancellationToken::new();
        let workers = workers(store, endpoints, queued, &stop).map(Worker::run).collect();
        Self { workers, stop }
    }

    /// Gives a request in flight a moment to finish, and records what was delivered.
    pub async fn stop(&mut self) {
        self.stop.cancel();
        while self.workers.join_next().await.is_some() {}
    }
}

fn workers(
    store: &Store,
    endpoints: &[Endpoint],
    queued: &watch::Sender<()>,
    stop: &CancellationToken,
) -> impl Iterator<Item = Worker> {
    let all: Arc<[Endpoint]> = endpoints.into();
    endpoints
        .iter()
        .map(move |endpoint| Worker::new(store.clone(), endpoint, all.clone(), queued.clone(), stop.clone()))
}

/// Tries each queue until it is empty or its receiver fails. False if anything was not delivered.
pub async fn deliver_once(store: &Store, endpoints: &[Endpoint], stop: &CancellationToken) -> bool {
    let queued = watch::Sender::new(());
    let mut news = queued.subscribe();
    let mut first: Vec<_> = workers(store, endpoints, &queued, stop).collect();
    let mut all_well = true;
    // A failure or a recovery is itself an alert for the webhooks that had already finished.
    for _ in 0..2 {
        let results = futures_util::future::join_all(first.iter_mut().map(Worker::run_once)).await;
        all_well &= results.iter().all(|delivered| *delivered);
        first = first.into_iter().zip(results).filter_map(|(worker, delivered)| delivered.then_some(worker)).collect();
        if !news.borrow_and_update().has_changed() {
            break;
        }
    }
    all_well
}

/// Tells an outside monitor that a complete poll has happened.
pub async fn heartbeat(url: &Secret) {
    let call = async {
        let url = url::Url::parse(url.expose()).map_err(|error| error.to_string())?;
        let status = net::client(&url, Duration::from_secs(10), &Default::default())?
            .get(url)
            .send()
            .await
            .map_err(net::describe)?
            .status();
        if status.is_success() { Ok(()) } else { Err(format!("answered {status}")) }
    };
    if let Err(problem) = call.await {
        tracing::warn!("the heartbeat failed: {problem}. Check heartbeat_url");
    }
}
