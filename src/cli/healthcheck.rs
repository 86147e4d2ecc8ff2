//! `healthcheck`: tells a container runtime whether the daemon needs a restart.
//!
//! A restart repairs neither Atlas nor a webhook, so their failures do not count here. They do count in `status`.

use anyhow::ensure;

use super::{CommandResult, ExitStatus, open_store, print};
use crate::config::Config;
use crate::model::{self, CommitSeq};

pub async fn run(config: &Config) -> CommandResult {
    let store = open_store(config).await?;
    ensure!(store.has_a_writer(), "no daemon is using {}", config.database.display());

    let last_poll = store.read().await?.last_poll(CommitSeq(i64::MAX)).await?;
    ensure!(last_poll.is_some_and(|poll| poll.is_fresh(model::now())), "no poll has finished on schedule");

    print::line("ok")?;
    Ok(ExitStatus::Success)
}
