use std::path::PathBuf;

use strum::IntoEnumIterator;

use super::print::{self, Output};
use super::{Done, Outcome, open};
use crate::config::Config;
use crate::report::caveats;
use crate::report::followup::{self, State};

#[derive(clap::Args)]
pub struct Args {
    /// A report's workbook or its assignments.csv, with keep or revoke under Decision
    file: PathBuf,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> Outcome {
    let (rows, caveats) = followup::follow_up(&open(config).await?, &config.policy, &args.file).await?;
    let counts = State::iter().map(|state| (state, rows.iter().filter(|row| row.state == state).count()));
    let tally: Vec<String> =
        counts.filter(|(_, count)| *count > 0).map(|(state, count)| format!("{count} {state}")).collect();
    let is_finished = rows.iter().all(|row| matches!(row.state, State::Done | State::Gained));
    let count = args.output.rows(rows).await?;
    args.output.conclude(count, &caveats, "Every row says keep, and no access was gained since.");
    if count > 0 {
        print::remark(&tally.join(", "));
    }
    Ok(Done::well_if(is_finished && !caveats::is_in_doubt(&caveats)))
}
