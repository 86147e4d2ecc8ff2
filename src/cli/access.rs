//! `access`: lists who can reach what, now or at an earlier time.

use super::print::{self, Output};
use super::{CommandResult, open_store};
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
    let question = Question {
        at: when::optional(args.at.as_deref(), Edge::End, config.timezone)?,
        commit: None,
        project: args.project.as_deref(),
        user: args.user.as_deref(),
        policy: Some(&config.policy),
    };
    let store = open_store(config).await?;
    let view = View::open(&store, question).await?;

    // Streaming the grants consumes the view, so the notes that follow them are taken first.
    let caveats = view.caveats.clone();
    let memberships = if args.user.is_some() { view.memberships() } else { Vec::new() };

    let count = args.output.stream(view.into_grants()).await?;
    let status = args.output.conclude(count, &caveats, &no_access_message(&args));
    for membership in memberships {
        print::note(membership);
    }
    Ok(status)
}

fn no_access_message(args: &Args) -> String {
    let project = args.project.as_deref().unwrap_or("any watched project");
    match &args.user {
        Some(user) => format!("{user} has no access to {project}."),
        None => format!("Nobody has access to {project}."),
    }
}
