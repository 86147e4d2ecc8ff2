use super::{CommandResult, Done, open, print};
use crate::config::Config;
use crate::model::{self, CommitSeq};

/// A restart mends neither Atlas nor a webhook, so their trouble does not count here. It does in `status`.
pub async fn run(config: &Config) -> CommandResult {
    let store = open(config).await?;
    anyhow::ensure!(store.has_a_writer(), "no daemon is using {}", config.database.display());
    let last = store.read().await?.last_poll(CommitSeq(i64::MAX)).await?;
    anyhow::ensure!(last.is_some_and(|poll| poll.is_fresh(model::now())), "no poll has finished on schedule");
    print::line("ok").map(|()| Done::Well)
}
