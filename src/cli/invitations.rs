use super::print::Output;
use super::{CommandResult, open};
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
    let view =
        View::open(&open(config).await?, Question { project: args.project.as_deref(), ..Question::default() }).await?;
    let mut open = invitations::open(&view).await?;
    open.retain(|invitation| args.project.is_none() || invitation.project.is_some());
    Ok(args.output.conclude(args.output.rows(open).await?, &view.caveats, "No invitation is open."))
}
