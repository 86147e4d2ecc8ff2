use super::print::Output;
use super::{CommandResult, Done, open};
use crate::config::Config;
use crate::query::status::Health;

pub async fn run(output: Output, config: &Config) -> CommandResult {
    let health = Health::read(&open(config).await?, config).await?;
    output.rows(health.items()).await?;
    Ok(Done::well_if(health.is_well()))
}
