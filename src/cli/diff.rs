use super::print::Output;
use super::{CommandResult, open};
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
    let store = open(config).await?;
    let before = View::open(&store, Question { at: Some(from), ..Question::default() }).await?;
    let after = View::open(&store, Question { at: args.to.map(|_| to), ..Question::default() }).await?;
    let (differences, left_out) = diff::between(&store, &before, &after).await?;
    let earlier = before.caveats.into_iter().filter(|caveat| !after.caveats.contains(caveat));
    let mut caveats: Vec<Caveat> =
        earlier.map(|caveat| Caveat { text: format!("at --from, {}", caveat.text), ..caveat }).collect();
    caveats.extend(after.caveats.into_iter().chain(left_out));
    Ok(args.output.conclude(args.output.rows(differences).await?, &caveats, "Access is the same at both moments."))
}
