use std::sync::Arc;

use futures_util::future::join_all;

use super::print::Output;
use super::{Done, Outcome};
use crate::atlas::Client;
use crate::audit::{self, CheckResult, Checked};
use crate::config::{Config, Endpoint, Format, Login, Organization};
use crate::model::{self, text};
use crate::report::output::Row;

#[derive(clap::Args)]
pub struct Args {
    /// Only validate the config and its secret files
    #[arg(long)]
    offline: bool,
    #[command(flatten)]
    output: Output,
}

impl Row for Checked {
    const COLUMNS: &[&str] = &["result", "subject", "check", "detail"];
    const SHOWN: &[(&str, &str)] = &[("result", "RESULT"), ("check", "CHECK"), ("subject", "OF"), ("detail", "DETAIL")];

    fn cells(&self) -> Vec<String> {
        vec![self.result.to_string(), self.subject.clone(), self.check.clone(), self.detail.clone()]
    }
}

pub async fn run(args: Args, config: &Config) -> Outcome {
    let secrets = config.unlock()?;
    let source = config.file.as_ref().map_or("environment".to_owned(), |file| file.display().to_string());
    let runs = config.schedule.upcoming(model::now(), config.timezone).take(3);
    let runs = runs.map(|at| at.with_timezone(&config.timezone).to_rfc3339_opts(chrono::SecondsFormat::Secs, true));
    let mut rows = vec![
        Checked::new(
            CheckResult::Ok,
            source,
            "config",
            format!("valid; the database is {}", config.database.display()),
        ),
        Checked::new(
            CheckResult::Ok,
            config.timezone.name(),
            "schedule",
            format!("next runs: {}", text::list(runs, 3)),
        ),
    ];
    rows.extend(secrets.endpoints.iter().map(webhook));
    if secrets.endpoints.is_empty() {
        rows.push(Checked::new(
            CheckResult::Warning,
            "none",
            "webhook",
            "nobody will be told of changes; add a [webhooks.NAME] table",
        ));
    }
    if !args.offline {
        let checks = config
            .organizations
            .iter()
            .zip(&secrets.logins)
            .map(|(org, credential)| try_credential(org, credential, config));
        rows.extend(join_all(checks).await.concat());
    }
    let all_well = rows.iter().all(|row| row.result != CheckResult::Failed);
    args.output.rows(rows).await?;
    Ok(Done::well_if(all_well))
}

fn webhook(endpoint: &Endpoint) -> Checked {
    let Endpoint { name, format, .. } = endpoint;
    let (result, detail) = match format {
        Format::Json if endpoint.signing_secrets.is_empty() => {
            (CheckResult::Warning, "format json, unsigned; set `secret` to sign it".to_owned())
        }
        _ => (CheckResult::Ok, format!("format {format}; try it with `atlas-audit webhooks test {name}`")),
    };
    Checked::new(result, name, "webhook", detail)
}

async fn try_credential(org: &Organization, credential: &Login, config: &Config) -> Vec<Checked> {
    let client = match Client::new(credential, Arc::default(), []) {
        Ok(client) => client,
        Err(error) => return vec![Checked::new(CheckResult::Failed, &org.watch.name, "credential", error.to_string())],
    };
    let rows = audit::check(&client, &org.watch, config.concurrency).await;
    client.sign_out().await;
    rows
}
