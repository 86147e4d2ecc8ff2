use futures_util::{StreamExt, TryStreamExt};

use super::print::Output;
use super::{CommandResult, Done, open};
use crate::config::Config;
use crate::output::Format;
use crate::query::QueryError::Usage;
use crate::query::log::{self, Filters};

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
        return Err(Usage("a JSON array never ends under --follow; use --format jsonl".to_owned()).into());
    }
    let store = open(config).await?;
    let filter = args.filters.resolve(&store, config.timezone).await?;
    let after = match args.after.as_deref().map(str::trim) {
        Some(id) => store.read().await?.event_seq(Some(id)).await?.ok_or_else(|| {
            Usage(format!("no event has the id \"{id}\". Give an event's `id`; after a restore, resume with --since"))
        })?,
        None => 0,
    };
    let events = log::logged_after(&store, filter, after, args.follow)
        .map_ok(|batch| Vec::from_iter(batch.into_iter().map(|it| it.event)));
    args.output.if_none(args.output.print(events.boxed(), args.follow).await?, "No event matches.");
    Ok(Done::Well)
}
