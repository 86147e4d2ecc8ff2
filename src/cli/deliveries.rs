//! `deliveries`: lists, resends and discards the alerts in the webhooks' queues.

use futures_util::TryStreamExt;

use super::print::{self, Output};
use super::{CommandResult, ExitStatus, find_webhook, open_store};
use crate::config::{Config, Endpoint, Webhook};
use crate::daemon::Signals;
use crate::model::{self, Listings, text};
use crate::notify;
use crate::query::log::{self, Filters};
use crate::query::when::{self, Edge};
use crate::store::{Check, EventFilter, Store, StoreError};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List alerts with their attempts and last error, oldest first
    List {
        /// Only this webhook's
        #[arg(long, value_name = "NAME")]
        webhook: Option<String>,
        /// Only those that are queued or set aside
        #[arg(long)]
        undelivered: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Resend what was set aside, or with --since replay a time range
    Retry {
        /// Only to this webhook
        #[arg(long, value_name = "NAME")]
        webhook: Option<String>,
        /// Send every event from this time on again, delivered or not, under its own id
        #[arg(long, value_name = "T", alias = "from")]
        since: Option<String>,
        /// The end of the range [default: now]
        #[arg(long, value_name = "T", alias = "to", requires = "since")]
        until: Option<String>,
    },
    /// Give up on queued and set-aside alerts; their events stay in the history
    Discard {
        /// Whose alerts; it need not be in the config any more
        #[arg(long, value_name = "NAME")]
        webhook: String,
        /// Only those from up to this time [default: now]
        #[arg(long, value_name = "T")]
        until: Option<String>,
    },
}

pub async fn run(command: Command, config: &Config) -> CommandResult {
    match command {
        Command::List { webhook, undelivered, output } => {
            let webhook = webhook.map(|name| configured_spelling(config, name));
            let store = open_store(config).await?;
            let count = output.stream(log::deliveries(&store, webhook, undelivered)).await?;
            output.explain_if_empty(count, "No delivery matches.");
            Ok(ExitStatus::Success)
        }
        Command::Retry { webhook, since, until } => {
            let range = Filters { since, until, ..Filters::default() };
            retry(config, webhook.as_deref(), &range).await
        }
        Command::Discard { webhook, until } => discard(config, &webhook, until.as_deref()).await,
    }
}

/// Returns a webhook's name as the config spells it. An unknown name is kept, since a webhook that was removed from
/// the config can still have deliveries.
fn configured_spelling(config: &Config, name: String) -> String {
    match find_webhook(config, &name) {
        Ok(webhook) => webhook.name.clone(),
        Err(_) => name,
    }
}

async fn retry(config: &Config, webhook_name: Option<&str>, range: &Filters) -> CommandResult {
    let chosen = webhook_name.map(|name| find_webhook(config, name)).transpose()?;
    let endpoints: Vec<Endpoint> = config.webhooks.iter().map(Webhook::read_secrets).collect::<Result<_, _>>()?;

    let targets: Vec<&Endpoint> =
        endpoints.iter().filter(|endpoint| chosen.is_none_or(|webhook| webhook.name == endpoint.name)).collect();
    let count = requeue(config, &targets, range).await?;
    print::line(format!("Queued {} again.", text::count(count, "alert")))?;

    deliver_unless_daemon_runs(config, &endpoints).await
}

/// Queues the events of `range` again, or the alerts that were set aside if the range has no start. Returns how many
/// alerts it queued.
async fn requeue(config: &Config, endpoints: &[&Endpoint], range: &Filters) -> anyhow::Result<usize> {
    let store = Store::open_queues(&config.database).await?;
    let mut count = 0;
    for endpoint in endpoints {
        if range.since.is_some() {
            let filter = range.resolve(&store, config.timezone).await?;
            count += replay(&store, endpoint, filter).await?;
        } else {
            count += store.retry_set_aside(&endpoint.name, None).await? as usize;
        }
    }
    store.close().await;
    Ok(count)
}

/// Queues every event that passes both `filter` and the webhook's own filters, and returns how many there were.
async fn replay(store: &Store, endpoint: &Endpoint, filter: EventFilter) -> anyhow::Result<usize> {
    let listings = scope_names(store).await?;
    let mut sequence_numbers = Vec::new();
    let mut batches = log::logged(store, filter);
    while let Some(batch) = batches.try_next().await? {
        let wanted = batch.iter().filter(|logged| endpoint.route.wants(&logged.event, &listings));
        sequence_numbers.extend(wanted.map(|logged| logged.seq));
    }
    store.replay(&endpoint.name, &sequence_numbers, model::now()).await?;
    Ok(sequence_numbers.len())
}

/// Returns listings that hold only the names which each scope has had, since a webhook's filter matches any of them.
/// Unlike the working state, they include deleted projects.
async fn scope_names(store: &Store) -> anyhow::Result<Listings> {
    let mut listings = Listings::default();
    for (kind, scope) in store.read().await?.scope_names(None).await? {
        listings.edit(&scope.id, kind).names.push(scope.name);
    }
    Ok(listings)
}

/// Only the process that holds the database's lock sends alerts, so the queues are left to a daemon if one runs.
async fn deliver_unless_daemon_runs(config: &Config, endpoints: &[Endpoint]) -> CommandResult {
    let store = match Store::open_to_audit(&config.database, Check::IfQuick).await {
        Ok(store) => store,
        Err(StoreError::InUse(_)) => {
            print::line("The running daemon sends them.")?;
            return Ok(ExitStatus::Success);
        }
        Err(error) => return Err(error.into()),
    };
    let all_delivered = notify::deliver_once(&store, endpoints, &Signals::listen()?.stop).await;
    store.close().await;

    if all_delivered {
        print::line("Every queue is empty.")?;
    } else {
        print::line("Some were not delivered; see `atlas-audit deliveries list --undelivered`.")?;
    }
    Ok(ExitStatus::success_if(all_delivered))
}

async fn discard(config: &Config, name: &str, until: Option<&str>) -> CommandResult {
    let until = when::optional(until, Edge::End, config.timezone)?.unwrap_or_else(model::now);
    let store = Store::open_queues(&config.database).await?;

    // A webhook that has a queue need not be in the config any more.
    let queues = store.read().await?.queues().await?;
    let has_queue = queues.iter().any(|queue| queue.webhook == name);
    let name = if has_queue { name } else { &find_webhook(config, name)?.name };

    // The other webhooks are notified of the discard, except those whose secrets this user cannot read.
    let endpoints: Vec<Endpoint> = config.webhooks.iter().filter_map(|webhook| webhook.read_secrets().ok()).collect();
    let count = notify::discard(&store, name, until, &endpoints).await?;
    store.close().await;

    let alerts = text::count(count, "alert");
    print::line(format!("Discarded {alerts} for webhook {name}. The events stay in the history."))?;
    Ok(ExitStatus::Success)
}
