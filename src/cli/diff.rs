//! `diff`: lists the net change of access between two moments.

use super::print::Output;
use super::{CommandResult, open_store};
use crate::config::Config;
use crate::query::caveats::Caveat;
use crate::query::view::{Question, View};
use crate::query::{diff, when};

#[derive(clap::Args)]
pub struct Args {
    /// The earlier moment: RFC 3339, a date (its start), or an age such as 7d
    #[arg(long, value_name = "T")]
    from: String,
    /// The later moment; a date means its end [default: now]
    #[arg(long, value_name = "T")]
    to: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let (from, to) = when::period(&args.from, args.to.as_deref(), config.timezone)?;
    // Without `--to`, the later view is of the current state instead of a point in the history.
    let to = if args.to.is_some() { Some(to) } else { None };

    let store = open_store(config).await?;
    let before = View::open(&store, Question { at: Some(from), ..Question::default() }).await?;
    let after = View::open(&store, Question { at: to, ..Question::default() }).await?;
    let (differences, comparison_caveats) = diff::between(&store, &before, &after).await?;

    let mut caveats = merge_caveats(before.caveats, after.caveats);
    caveats.extend(comparison_caveats);

    let count = args.output.rows(differences).await?;
    Ok(args.output.conclude(count, &caveats, "Access is the same at both moments."))
}

/// Combines the caveats of both moments, and marks those that apply only to the earlier one.
fn merge_caveats(before: Vec<Caveat>, after: Vec<Caveat>) -> Vec<Caveat> {
    let mut caveats = Vec::new();
    for caveat in before {
        if !after.contains(&caveat) {
            caveats.push(Caveat { text: format!("at --from, {}", caveat.text), ..caveat });
        }
    }
    caveats.extend(after);
    caveats
}
