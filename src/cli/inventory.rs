//! `inventory`: lists networks, settings, custom roles and credentials, now or at an earlier time.

use super::print::Output;
use super::{CommandResult, open_store};
use crate::config::Config;
use crate::query::inventory::{self, ItemKind, Selection};
use crate::query::view::{Question, View};
use crate::query::when::{self, Edge};

#[derive(clap::Args)]
pub struct Args {
    /// Only items of this kind
    #[arg(long, value_name = "K", value_enum, ignore_case = true)]
    kind: Option<ItemKind>,
    /// As it was at this time: RFC 3339, a date (its end), or an age such as 7d
    #[arg(long, value_name = "T")]
    at: Option<String>,
    /// Only this project (id, name or former name)
    #[arg(long, value_name = "P")]
    project: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let question = Question {
        at: when::optional(args.at.as_deref(), Edge::End, config.timezone)?,
        project: args.project.as_deref(),
        policy: Some(&config.policy),
        ..Question::default()
    };
    let store = open_store(config).await?;
    let view = View::open(&store, question).await?;

    let selection = Selection { kind: args.kind, is_of_a_project: args.project.is_some() };
    let (items, caveats) = inventory::items(&store, &view, selection).await?;

    let count = args.output.rows(items).await?;
    Ok(args.output.conclude(count, &caveats, "There is nothing of that kind."))
}
