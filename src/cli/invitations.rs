//! `invitations`: lists the invitations that are open.

use super::print::Output;
use super::{CommandResult, open_store};
use crate::config::Config;
use crate::query::invitations;
use crate::query::view::{Question, View};

#[derive(clap::Args)]
pub struct Args {
    /// Only this project (id or name)
    #[arg(long, value_name = "P")]
    project: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let store = open_store(config).await?;
    let question = Question { project: args.project.as_deref(), ..Question::default() };
    let view = View::open(&store, question).await?;

    let open_invitations = invitations::open(&view).await?;
    let caveats = invitations::caveats(&view).await?;

    let count = args.output.rows(open_invitations).await?;
    Ok(args.output.conclude(count, &caveats, "No invitation is open."))
}
