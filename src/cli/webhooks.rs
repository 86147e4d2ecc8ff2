use super::{CommandResult, Done, find_webhook, print};
use crate::config::{Config, ConfigError, Secret};
use crate::notify::{self, Sender};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Send a marked sample alert and show the reply
    Test {
        /// The NAME in [webhooks.NAME]
        name: String,
        /// Print the body instead of sending it
        #[arg(long)]
        dry_run: bool,
    },
}

pub async fn run(Command::Test { name, dry_run }: Command, config: &Config) -> CommandResult {
    let mut endpoint = find_webhook(config, &name)?.unlock()?;
    if dry_run {
        endpoint.routing_key = Some(Secret::new("[redacted]"));
    }
    let (name, sample) = (&endpoint.name, notify::samples::test(&endpoint.name));
    let body =
        notify::body(&endpoint, &[&sample]).map_err(|problem| ConfigError(format!("webhook {name}: {problem}")))?;
    if dry_run {
        return print::line(body).map(|()| Done::Well);
    }
    let reply = Sender::new(&endpoint).send(&sample.id, body).await;
    let reply = reply.map_err(|failure| anyhow::anyhow!("cannot deliver to webhook {name}: {failure}"))?;
    print::line(format!("Webhook {name} ({}) {reply}", endpoint.format))?;
    Ok(Done::Well)
}
