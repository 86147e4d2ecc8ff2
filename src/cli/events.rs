use super::print::Output;
use super::{Done, Outcome, open};
use crate::config::Config;
use crate::report::log::{self, Filters};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filters: Filters,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> Outcome {
    let store = open(config).await?;
    let filter = args.filters.resolve(&store, config.timezone).await?;
    args.output.if_none(args.output.stream(log::events(&store, filter)).await?, "No event matches.");
    Ok(Done::Well)
}
