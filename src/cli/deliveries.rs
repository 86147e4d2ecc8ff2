use futures_util::TryStreamExt;

use super::print::{self, Output};
use super::{CommandResult, Done, find_webhook, open};
use crate::config::{Config, Endpoint, Webhook};
use crate::daemon::Signals;
use crate::model::{self, text};
use crate::notify;
use crate::query::log::{self, Filters};
use crate::query::when;
use crate::store::{Check, Store, StoreError};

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
            let name = webhook.map(|name| find_webhook(config, &name).map_or(name.clone(), |known| known.name.clone()));
            output.if_none(
                output.stream(log::deliveries(&open(config).await?, name, undelivered)).await?,
                "No delivery matches.",
            );
            Ok(Done::Well)
        }
        Command::Discard { webhook, until } => discard(config, &webhook, until.as_deref()).await,
        Command::Retry { webhook, since, until } => {
            retry(config, webhook, Filters { since, until, ..Filters::default() }).await
        }
    }
}

async fn retry(config: &Config, only: Option<String>, range: Filters) -> CommandResult {
    let only = only.map(|name| find_webhook(config, &name)).transpose()?;
    let endpoints: Vec<Endpoint> = config.webhooks.iter().map(Webhook::unlock).collect::<Result<_, _>>()?;
    let store = Store::open_queues(&config.database).await?;
    let mut count = 0;
    for endpoint in endpoints.iter().filter(|endpoint| only.is_none_or(|webhook| webhook.name == endpoint.name)) {
        if range.since.is_none() {
            count += store.retry_set_aside(&endpoint.name, None).await? as usize;
            continue;
        }
        let batches = log::logged(&store, range.resolve(&store, config.timezone).await?);
        let wanted = batches.map_ok(|batch| {
            batch
                .iter()
                .filter(|logged| endpoint.route.wants(&logged.event, &Default::default()))
                .map(|l| l.seq)
                .collect::<Vec<_>>()
        });
        let events = wanted.try_concat().await?;
        store.replay(&endpoint.name, &events, model::now()).await?;
        count += events.len();
    }
    store.close().await;
    drop(store);
    print::line(format!("Queued {} again.", text::count(count, "alert")))?;

    // Whoever holds the database does the sending.
    let store = match Store::open_to_audit(&config.database, Check::IfQuick).await {
        Err(StoreError::InUse(_)) => return print::line("The running daemon sends them.").map(|()| Done::Well),
        store => store?,
    };
    let delivered = notify::deliver_once(&store, &endpoints, &Signals::listen()?.stop).await;
    store.close().await;
    print::line(if delivered {
        "Every queue is empty."
    } else {
        "Some were not delivered; see `atlas-audit deliveries list --undelivered`."
    })?;
    Ok(Done::well_if(delivered))
}

async fn discard(config: &Config, name: &str, until: Option<&str>) -> CommandResult {
    let until = when::optional(until, when::Edge::End, config.timezone)?.unwrap_or_else(model::now);
    let store = Store::open_queues(&config.database).await?;
    let queues = store.read().await?.queues().await?;
    let name = match queues.iter().any(|queue| queue.webhook == name) {
        true => name,
        false => &find_webhook(config, name)?.name,
    };
    // A webhook whose secrets can't be read here just doesn't hear of it.
    let others: Vec<Endpoint> = config.webhooks.iter().filter_map(|webhook| webhook.unlock().ok()).collect();
    let count = notify::discard(&store, name, until, &others).await?;
    store.close().await;
    print::line(format!(
        "Discarded {} for webhook {name}. The events stay in the history.",
        text::count(count, "alert")
    ))?;
    Ok(Done::Well)
}
