use std::path::PathBuf;

use super::print::{self, Output};
use super::{CommandResult, Done, open};
use crate::config::{Config, ConfigError};
use crate::model::drift::DriftState;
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
    pub fn of(state: PathBuf) -> Self {
        Self { state: vec![state], all: false, output: Output { format: Default::default() } }
    }
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    if args.state.is_empty() && config.terraform.is_none() {
        return Err(ConfigError("there is no state; give --state FILE, or add a [terraform] table".to_owned()).into());
    }
    let store = open(config).await?;
    let expected = drift::expected_files(&store).await?;
    let states =
        terraform::read_given(&args.state, config.terraform.as_ref(), &expected, args.all).map_err(ConfigError)?;
    let answer = drift::find(&store, &states, &config.policy).await?;
    let is_well = answer.rows.iter().all(|row| row.drift.state == DriftState::Missing)
        && answer.manages_something
        && !caveats::is_in_doubt(&answer.caveats);
    let shown = args.output.rows(answer.rows).await;
    if !answer.manages_something {
        print::caveats(&answer.caveats);
        print::remark("The states manage no access that the audit watches. Check that they are of this organization.");
    } else if let Ok(count) = shown {
        args.output.conclude(count, &answer.caveats, "Atlas has what the states declare, and no more.");
    }
    // A closed pipe must not open a gate.
    if is_well { shown.map(|_| Done::Well) } else { Ok(Done::Badly) }
}
