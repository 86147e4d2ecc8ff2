//! Takes alerts from the outbox to their webhooks: one worker and one queue for each.

mod format;
mod gather;
mod health;
mod reply;
mod retry;
pub mod samples;
mod send;
mod worker;

use std::sync::Arc;
use std::time::Duration;

pub use format::body;
pub use format::template::check as check_template;
pub use health::discard;
pub use send::Sender;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use worker::Worker;

use crate::config::{Endpoint, Secret};
use crate::net;
use crate::store::Store;

/// The workers of a running daemon.
pub struct DeliveryWorkers {
    workers: JoinSet<()>,
    stop: CancellationToken,
}

impl DeliveryWorkers {
    /// Every queue is tried at once, whatever it was waiting for before.
    pub fn start(store: &Store, endpoints: &[Endpoint], queued: &watch::Sender<()>) -> Self {
        let stop = CancellationToken::new();
        let mut workers: JoinSet<()> = workers(store, endpoints, queued, &stop).map(Worker::run).collect();
        let (store, endpoints, queued) = (store.clone(), endpoints.to_vec(), queued.clone());
        workers.spawn(async move {
            health::end_removed(&store, &endpoints).await;
            queued.send_replace(());
        });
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
    health::end_removed(store, endpoints).await;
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
        let mut response = net::client(&url, Duration::from_secs(10), &Default::default())?
            .get(url)
            .send()
            .await
            .map_err(net::describe)?;
        let reply = net::read_up_to(&mut response, 100).await.unwrap_or_default();
        // Healthchecks answers 200 even when it ignores the call, and then says why.
        let excuse =
            ["not found", "rate limited"].into_iter().find(|why| reply.starts_with(format!("OK ({why}").as_bytes()));
        match (response.status(), excuse) {
            (status, Some(why)) => Err(format!("answered {status} ({why})")),
            (status, None) if !status.is_success() => Err(format!("answered {status}")),
            _ => Ok(()),
        }
    };
    if let Err(problem) = call.await {
        tracing::warn!("the heartbeat failed: {problem}. Check heartbeat_url");
    }
}

/// A template that `check` would refuse does not stop the audit.
pub fn warn_of_templates(endpoints: &[Endpoint]) {
    for (name, problem) in endpoints.iter().filter_map(|it| Some((&it.name, check_template(it).err()?))) {
        tracing::warn!("webhook {name}: {problem}");
    }
}
