//! `report`: writes the evidence for an access review into a folder.

use std::path::PathBuf;

use super::{CommandResult, ExitStatus, open_store, print};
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
    let store = open_store(config).await?;
    let review = Review::gather(&store, config, from, to).await?;
    let files = review.write(&args.out)?;

    print::caveats(&review.caveats);
    let main_page = args.out.join("report.html");
    print::line(format!("Wrote {} files. Start with {}", files.len(), main_page.display()))?;
    print::line(format!("Chain head, to keep somewhere else: {}", review.head))?;
    Ok(ExitStatus::success_if(review.is_verified))
}
