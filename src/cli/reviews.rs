use super::print::Output;
use super::{CommandResult, Done, open};
use crate::config::{Config, ConfigError};
use crate::review::signed;

#[derive(clap::Args)]
pub struct Args {
    /// List the decisions of this review instead
    id: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(Args { id, output }: Args, config: &Config) -> CommandResult {
    let store = open(config).await?;
    let signed = signed::all(&store).await?;
    match id {
        None => output.if_none(output.rows(signed).await?, "No review has been signed."),
        Some(id) if signed.iter().any(|it| it.review.id == id) => {
            output.if_none(output.rows(signed::decisions(&store, &id).await?).await?, "It had no rows.");
        }
        Some(id) => Err(ConfigError(format!("no review has the id \"{id}\"; `atlas-audit reviews` lists them")))?,
    }
    Ok(Done::Well)
}
