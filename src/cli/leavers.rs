use std::path::PathBuf;
use std::sync::Arc;

use super::print::{self, Output};
use super::{CommandResult, Done, open};
use crate::config::{Config, ConfigError, RosterSettings};
use crate::query::leavers;
use crate::query::view::{Question, View};
use crate::roster::RosterFile;

#[derive(clap::Args)]
pub struct Args {
    /// A directory's export as CSV or XLSX, or a list of addresses [default: the file of [roster]]
    #[arg(long, value_name = "FILE")]
    roster: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let store = open(config).await?;
    // The age and headcount that the daemon goes by say nothing of a file that is named here.
    let (settings, history) = match (args.roster, config.roster.clone()) {
        (Some(file), own) => {
            (RosterSettings { file, max_age: None, timezone: config.timezone, ..own.unwrap_or_default() }, None)
        }
        (None, Some(own)) => (own, Some(&store)),
        (None, None) => Err(ConfigError("there is no roster; give --roster FILE, or add a [roster] table".to_owned()))?,
    };
    let roster = leavers::roster(Arc::new(RosterFile::new(settings)), history).await.map_err(ConfigError)?;
    let view = View::open(&store, Question::default()).await?;
    let (leavers, remarks) = leavers::find(&store, &view, config, &roster).await?;
    let count = args.output.rows(leavers).await?;
    let done =
        args.output.conclude(count, &view.caveats, "Everyone with access or an invitation is active in the roster.");
    print::caveats(&remarks);
    Ok(if count == 0 { done } else { Done::Badly })
}
