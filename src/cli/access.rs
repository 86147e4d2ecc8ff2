use super::print::{self, Output};
use super::{CommandResult, open};
use crate::config::Config;
use crate::query::view::{Question, View};
use crate::query::when::{self, Edge};

#[derive(clap::Args)]
pub struct Args {
    /// As it was at this time: RFC 3339, a date (its end), or an age such as 7d
    #[arg(long, value_name = "T")]
    at: Option<String>,
    /// Only this project (id, name or former name)
    #[arg(long, value_name = "P")]
    project: Option<String>,
    /// Only this address, public key or name
    #[arg(long, value_name = "U")]
    user: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let at = when::optional(args.at.as_deref(), Edge::End, config.timezone)?;
    let view = View::open(
        &open(config).await?,
        Question {
            at,
            commit: None,
            project: args.project.as_deref(),
            user: args.user.as_deref(),
            policy: Some(&config.policy),
        },
    )
    .await?;
    let (caveats, memberships) =
        (view.caveats.clone(), if args.user.is_some() { view.memberships() } else { Vec::new() });
    let count = args.output.stream(view.into_grants()).await?;
    let who = args.user.map_or("Nobody has access".to_owned(), |user| format!("{user} has no access"));
    let done = args.output.conclude(
        count,
        &caveats,
        &format!("{who} to {}.", args.project.as_deref().unwrap_or("any watched project")),
    );
    memberships.iter().for_each(|membership| print::remark(&format!("note: {membership}")));
    Ok(done)
}
