use std::sync::Arc;

use chrono::TimeDelta;
use futures_util::TryStreamExt;
use futures_util::future::join_all;

use super::print::Output;
use super::{CommandResult, Done};
use crate::atlas::Client;
use crate::audit::{self, CheckResult, Checked};
use crate::config::{Config, ConfigError, Endpoint, Format, Login, Organization};
use crate::model::{self, text};
use crate::notify;
use crate::output::Row;
use crate::query::{drift, leavers, log};
use crate::roster::RosterFile;
use crate::store::{EventFilter, Store};
use crate::terraform::StateFiles;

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

pub async fn run(args: Args, config: &Config) -> CommandResult {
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
    let host =
        |org: &Organization| Checked::new(CheckResult::Ok, &org.watch.name, "address", org.watch.console.clone());
    rows.extend(config.organizations.iter().map(host));
    for endpoint in &secrets.endpoints {
        notify::check_template(endpoint)
            .map_err(|problem| ConfigError(format!("webhook {}: {problem}", endpoint.name)))?;
        rows.push(webhook(endpoint));
    }
    rows.extend(expected(config).await?);
    rows.extend(roster(config).await);
    rows.extend(terraform(config).await);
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
        _ if endpoint.doubt.is_some() => (
            CheckResult::Warning,
            format!("format {format} is a guess: {}. Set `format` to settle it", endpoint.doubt.unwrap_or_default()),
        ),
        _ if endpoint.starts_a_workflow() => (
            CheckResult::Ok,
            "format slack, for a workflow: give it the variables text, title, severity and link".to_owned(),
        ),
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

/// Holds each `[[expected]]` rule against the last week's changes.
async fn expected(config: &Config) -> anyhow::Result<Vec<Checked>> {
    let (now, mut matched, mut changes) = (model::now(), vec![0; config.expected.len()], 0);
    let store = if config.expected.is_empty() { None } else { Store::open(&config.database).await.ok() };
    if let Some(store) = &store {
        let mut batches =
            log::events(store, EventFilter { since: Some(now - TimeDelta::weeks(1)), ..EventFilter::default() });
        while let Some(batch) = batches.try_next().await? {
            changes += batch.iter().filter(|event| event.kind().is_change()).count();
            config.expected.iter().zip(&mut matched).for_each(|(rule, count)| {
                *count += batch.iter().filter(|it| rule.fits(it, |project| [project.clone(), project.clone()])).count()
            });
        }
    }
    let row = |(rule, matched): (&crate::routing::Expected, usize)| {
        let figure = match store {
            Some(_) => format!("would have matched {} of the last week's {changes}", text::count(matched, "event")),
            None => "there is no history to try it on yet".to_owned(),
        };
        let (result, detail) = match rule.until.filter(|until| *until <= now) {
            Some(until) => (
                CheckResult::Warning,
                format!("it has ended, at {}; remove it or move `until`. It {figure}", text::time(until)),
            ),
            None if rule.fits_everyone() => (
                CheckResult::Warning,
                format!("it matches everything, whoever does it to whom; narrow it. It {figure}"),
            ),
            None => (CheckResult::Ok, figure),
        };
        Checked::new(result, &rule.reason, "expected", detail)
    };
    Ok(config.expected.iter().zip(matched).map(row).collect())
}

async fn roster(config: &Config) -> Option<Checked> {
    let (settings, store) = (config.roster.as_ref()?, Store::open(&config.database).await.ok());
    let (result, detail) = match leavers::roster(Arc::new(RosterFile::new(settings.clone())), store.as_ref()).await {
        Ok(roster) => (
            if roster.has_unknowns() { CheckResult::Warning } else { CheckResult::Ok },
            format!("{} active; {}", text::count(roster.headcount, "person"), roster.reading.join("; ")),
        ),
        Err(problem) => (CheckResult::Failed, problem),
    };
    Some(Checked::new(result, settings.file.display().to_string(), "roster", detail))
}

async fn terraform(config: &Config) -> Option<Checked> {
    let (settings, store) = (config.terraform.as_ref()?, Store::open(&config.database).await.ok());
    let expected = async { drift::expected_files(store.as_ref()?).await.ok() }.await.unwrap_or_default();
    let (result, detail) = match StateFiles::new(settings.clone()).read(expected).await {
        Ok(states) if states.scopes().is_empty() => {
            (CheckResult::Warning, "no state manages any access to Atlas".to_owned())
        }
        Ok(states) => {
            let (files, scopes) = (text::count(states.files().len(), "state"), states.scopes().len());
            (CheckResult::Ok, format!("{files}; projects and organizations in which they manage access: {scopes}"))
        }
        Err(problem) => (CheckResult::Failed, problem),
    };
    Some(Checked::new(result, text::list(settings.state.iter().map(|it| it.as_str()), 3), "terraform", detail))
}
