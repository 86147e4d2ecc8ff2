//! `events`: lists the change log, and can follow it as it grows.

use anyhow::bail;
use futures_util::{StreamExt, TryStreamExt};

use super::print::{self, Output};
use super::{CommandResult, ExitStatus, open_store};
use crate::config::Config;
use crate::model::{Time, text};
use crate::output::Format;
use crate::query::QueryError;
use crate::query::log::{self, Filters};
use crate::store::Store;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filters: Filters,
    /// Only events after the one with this id, to resume where a reader stopped
    #[arg(long, value_name = "ID")]
    after: Option<String>,
    /// Keep running, and print each new event as it is recorded
    #[arg(long, conflicts_with = "until")]
    follow: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    if args.follow && args.output.format == Format::Json {
        bail!(QueryError::Usage("a JSON array never ends under --follow; use --format jsonl".to_owned()));
    }
    let store = open_store(config).await?;
    let filter = args.filters.resolve(&store, config.timezone).await?;
    if let Some(since) = filter.since {
        warn_if_before_history(&store, since).await?;
    }
    let after = match &args.after {
        Some(id) => find_sequence_number(&store, id.trim()).await?,
        None => 0,
    };

    let batches = log::logged_after(&store, filter, after, args.follow);
    let events = batches.map_ok(|batch| batch.into_iter().map(|logged| logged.event).collect::<Vec<_>>()).boxed();
    let count = if args.follow { args.output.stream_live(events).await? } else { args.output.stream(events).await? };
    args.output.explain_if_empty(count, "No event matches.");
    Ok(ExitStatus::Success)
}

async fn warn_if_before_history(store: &Store, since: Time) -> anyhow::Result<()> {
    if let Some(first_moment) = store.read().await?.first_moment().await?
        && since < first_moment.at
    {
        let start = text::time(first_moment.at);
        print::warning(format!("the history starts at {start}, so earlier changes are unknown"));
    }
    Ok(())
}

/// Returns the position in the log of the event with this id.
async fn find_sequence_number(store: &Store, id: &str) -> anyhow::Result<i64> {
    let Some(sequence_number) = store.read().await?.event_seq(Some(id)).await? else {
        bail!(QueryError::Usage(format!(
            "no event has the id \"{id}\". Give an event's `id`; after a restore, resume with --since"
        )));
    };
    Ok(sequence_number)
}
