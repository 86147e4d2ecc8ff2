//! `leavers`: lists the people who have access or an invitation, but are not active in the roster.

use crate::query::{caveats, leavers};
use std::path::PathBuf;
use std::sync::Arc;

use super::print::{self, Output};
use super::{CommandResult, ExitStatus, open_store};
use crate::config::{Config, ConfigError, RosterSettings};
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
    let store = open_store(config).await?;

    // The headcount that the daemon has stored is that of the configured roster, so it cannot validate another file.
    let history = if args.roster.is_none() { Some(&store) } else { None };
    let file = Arc::new(RosterFile::new(roster_settings(args.roster, config)?));
    let roster = leavers::roster(file, history).await.map_err(ConfigError)?;

    let view = View::open(&store, Question { policy: Some(&config.policy), ..Question::default() }).await?;
    let (rows, roster_caveats) = leavers::find(&store, &view, config, &roster).await?;

    let count = args.output.rows(rows).await?;
    let empty_message = "Everyone with access or an invitation is active in the roster.";
    let status = if caveats::is_narrower(&view.caveats) {
        args.output.explain_if_empty(
            count,
            "Each person that could be seen is active in the roster, but not all access could be seen.",
        );
        print::caveats(&view.caveats);
        ExitStatus::Success
    } else {
        args.output.conclude(count, &view.caveats, empty_message)
    };
    print::caveats(&roster_caveats);
    Ok(if count == 0 { status } else { ExitStatus::Failure })
}

/// A file that is given with `--roster` is read with the settings of `[roster]`, but may be of any age.
fn roster_settings(given_file: Option<PathBuf>, config: &Config) -> Result<RosterSettings, ConfigError> {
    let configured = config.roster.clone();
    let Some(file) = given_file else {
        return configured
            .ok_or_else(|| ConfigError("there is no roster; give --roster FILE, or add a [roster] table".to_owned()));
    };
    Ok(RosterSettings { file, max_age: None, timezone: config.timezone, ..configured.unwrap_or_default() })
}
