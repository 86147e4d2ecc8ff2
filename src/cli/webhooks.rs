//! `webhooks test`: sends a sample alert to a webhook, or prints the body that it would send.

use anyhow::anyhow;

use super::{CommandResult, ExitStatus, find_webhook, print};
use crate::config::{Config, ConfigError, Endpoint, Secret};
use crate::model::Event;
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

pub async fn run(command: Command, config: &Config) -> CommandResult {
    let Command::Test { name, dry_run } = command;
    let endpoint = find_webhook(config, &name)?.read_secrets()?;
    let sample = notify::samples::test(&endpoint.name);
    if dry_run {
        print_body(endpoint, &sample)?;
    } else {
        send(&endpoint, &sample).await?;
    }
    Ok(ExitStatus::Success)
}

fn print_body(mut endpoint: Endpoint, sample: &Event) -> anyhow::Result<()> {
    // PagerDuty takes its routing key in the body, and that secret must not be printed.
    endpoint.routing_key = Some(Secret::new("[redacted]"));
    print::line(render_body(&endpoint, sample)?)
}

async fn send(endpoint: &Endpoint, sample: &Event) -> anyhow::Result<()> {
    let name = &endpoint.name;
    let body = render_body(endpoint, sample)?;
    let reply = Sender::new(endpoint)
        .send(&sample.id, body)
        .await
        .map_err(|failure| anyhow!("cannot deliver to webhook {name}: {failure}"))?;
    print::line(format!("Webhook {name} ({}) {reply}", endpoint.format))
}

fn render_body(endpoint: &Endpoint, sample: &Event) -> Result<String, ConfigError> {
    notify::body(endpoint, &[sample]).map_err(|problem| ConfigError(format!("webhook {}: {problem}", endpoint.name)))
}
