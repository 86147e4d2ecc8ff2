use std::path::PathBuf;

use super::{CommandResult, Done, open, print};
use crate::config::Config;
use crate::query::when;
use crate::report::Review;

#[derive(clap::Args)]
pub struct Args {
    /// The start of the period: RFC 3339, a date (its start), or an age such as 90d
    #[arg(long, value_name = "T")]
    from: String,
    /// Its end; a date includes its whole day [default: now]
    #[arg(long, value_name = "T")]
    to: Option<String>,
    /// The folder to write into
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let (from, to) = when::period(&args.from, args.to.as_deref(), config.timezone)?;
    let review = Review::gather(&open(config).await?, config, from, to).await?;
    let files = review.write(&args.out)?;
    print::caveats(&review.caveats);
    print::line(format!("Wrote {} files. Start with {}", files.len(), args.out.join("report.html").display()))?;
    print::line(format!("Chain head, to keep somewhere else: {}", review.head))?;
    Ok(Done::well_if(review.is_verified))
}
