//! `reviews`: lists the signed reviews, or the decisions of one of them.

use anyhow::bail;

use super::print::Output;
use super::{CommandResult, ExitStatus, open_store};
use crate::config::{Config, ConfigError};
use crate::review::signed;

#[derive(clap::Args)]
pub struct Args {
    /// List the decisions of this review instead
    id: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let store = open_store(config).await?;
    let signed_reviews = signed::all(&store).await?;

    let Some(id) = args.id else {
        let count = args.output.rows(signed_reviews).await?;
        args.output.explain_if_empty(count, "No review has been signed.");
        return Ok(ExitStatus::Success);
    };

    if !signed_reviews.iter().any(|signed| signed.review.id == id) {
        bail!(ConfigError(format!("no review has the id \"{id}\"; `atlas-audit reviews` lists them")));
    }
    let decisions = signed::decisions(&store, &id).await?;
    let count = args.output.rows(decisions).await?;
    args.output.explain_if_empty(count, "It had no rows.");
    Ok(ExitStatus::Success)
}
