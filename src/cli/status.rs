//! `status`: shows the last poll, the blind spots and the webhooks' queues.

use super::print::Output;
use super::{CommandResult, ExitStatus, open_store};
use crate::config::Config;
use crate::query::status::Health;

pub async fn run(output: Output, config: &Config) -> CommandResult {
    let store = open_store(config).await?;
    let health = Health::read(&store, config).await?;
    output.rows(health.items()).await?;
    Ok(ExitStatus::success_if(health.is_healthy()))
}
