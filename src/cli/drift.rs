//! `drift`: lists the access that was created outside Terraform.

use std::path::PathBuf;

use anyhow::bail;

use super::print::{self, Output};
use super::{CommandResult, ExitStatus, open_store};
use crate::config::{Config, ConfigError};
use crate::model::drift::DriftState;
use crate::output::Format;
use crate::query::{caveats, drift};
use crate::terraform;

#[derive(clap::Args)]
pub struct Args {
    /// The output of `terraform state pull` or `terraform show -json`; - for standard input [default: those of [terraform]]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    state: Vec<PathBuf>,
    /// Also judge the kinds of thing that no state manages in a project or organization
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    output: Output,
}

impl Args {
    /// Returns the arguments of `drift --state FILE`.
    pub fn for_state(file: PathBuf) -> Self {
        Self { state: vec![file], all: false, output: Output { format: Format::default() } }
    }
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    if args.state.is_empty() && config.terraform.is_none() {
        bail!(ConfigError("there is no state; give --state FILE, or add a [terraform] table".to_owned()));
    }
    let store = open_store(config).await?;
    let expected_files = drift::expected_files(&store).await?;
    let states = terraform::read_given(&args.state, config.terraform.as_ref(), &expected_files, args.all)
        .map_err(ConfigError)?;
    let answer = drift::find(&store, &states, &config.policy).await?;

    // Access that is declared but missing from Atlas is listed, but does not fail the command.
    let has_unmanaged_access = answer.rows.iter().any(|row| row.drift.state != DriftState::Missing);
    let has_failed = has_unmanaged_access || !answer.manages_something || caveats::is_in_doubt(&answer.caveats);

    let printed = args.output.rows(answer.rows).await;
    if !answer.manages_something {
        print::caveats(&answer.caveats);
        print::remark("The states manage no access that the audit watches. Check that they are of this organization.");
    } else if let Ok(count) = printed {
        args.output.conclude(count, &answer.caveats, "Atlas has what the states declare, and no more.");
    }

    // The error of a closed pipe exits with 0, so a failure has to be returned before it.
    if has_failed {
        return Ok(ExitStatus::Failure);
    }
    printed?;
    Ok(ExitStatus::Success)
}
