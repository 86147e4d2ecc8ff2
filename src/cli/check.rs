//! `check`: validates the config, and tries the credentials and the files that it names. Each check gives one row.

use std::sync::Arc;

use chrono::{SecondsFormat, TimeDelta};
use futures_util::TryStreamExt;
use futures_util::future::join_all;

use super::print::Output;
use super::{CommandResult, ExitStatus};
use crate::atlas::Client;
use crate::audit::{self, CheckResult, CheckRow};
use crate::config::{Config, ConfigError, Endpoint, Format, Login, Organization, RosterSettings, TerraformSettings};
use crate::model::{self, Event, Time, text};
use crate::notify;
use crate::output::Row;
use crate::query::{drift, leavers, log};
use crate::roster::RosterFile;
use crate::routing::Expected;
use crate::store::{EventFilter, Store};
use crate::terraform::StateFiles;

/// How many upcoming runs of the schedule are shown.
const RUNS_SHOWN: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Only validate the config and its secret files
    #[arg(long)]
    offline: bool,
    #[command(flatten)]
    output: Output,
}

impl Row for CheckRow {
    const COLUMNS: &[&str] = &["result", "subject", "check", "detail"];
    const SHOWN: &[(&str, &str)] = &[("result", "RESULT"), ("check", "CHECK"), ("subject", "OF"), ("detail", "DETAIL")];

    fn cells(&self) -> Vec<String> {
        vec![self.result.to_string(), self.subject.clone(), self.check.clone(), self.detail.clone()]
    }
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let secrets = config.read_secrets()?;

    let mut rows = vec![describe_config(config), describe_schedule(config)];
    rows.extend(config.organizations.iter().map(describe_address));
    for endpoint in &secrets.endpoints {
        notify::check_template(endpoint)
            .map_err(|problem| ConfigError(format!("webhook {}: {problem}", endpoint.name)))?;
        rows.push(check_webhook(endpoint));
    }
    rows.extend(check_expected_rules(config).await?);
    if let Some(settings) = &config.roster {
        rows.push(check_roster(settings, config).await);
    }
    if let Some(settings) = &config.terraform {
        rows.push(check_terraform(settings, config).await);
    }
    if secrets.endpoints.is_empty() {
        let detail = "nobody will be told of changes; add a [webhooks.NAME] table";
        rows.push(CheckRow::new(CheckResult::Warning, "none", "webhook", detail));
    }
    if !args.offline {
        rows.extend(check_credentials(config, &secrets.logins).await);
    }

    let none_failed = rows.iter().all(|row| row.result != CheckResult::Failed);
    args.output.rows(rows).await?;
    Ok(ExitStatus::success_if(none_failed))
}

/// Opens the database if that is possible. `check` also has to work before the first poll has created it.
async fn open_history(config: &Config) -> Option<Store> {
    Store::open(&config.database).await.ok()
}

fn describe_config(config: &Config) -> CheckRow {
    let source = match &config.file {
        Some(file) => file.display().to_string(),
        None => "environment".to_owned(),
    };
    let detail = format!("valid; the database is {}", config.database.display());
    CheckRow::new(CheckResult::Ok, source, "config", detail)
}

fn describe_schedule(config: &Config) -> CheckRow {
    let runs = config.schedule.upcoming(model::now(), config.timezone).take(RUNS_SHOWN);
    let local_times = runs.map(|run| run.with_timezone(&config.timezone).to_rfc3339_opts(SecondsFormat::Secs, true));
    let detail = format!("next runs: {}", text::list(local_times, RUNS_SHOWN));
    CheckRow::new(CheckResult::Ok, config.timezone.name(), "schedule", detail)
}

fn describe_address(organization: &Organization) -> CheckRow {
    CheckRow::new(CheckResult::Ok, &organization.watch.name, "address", organization.watch.console.clone())
}

fn check_webhook(endpoint: &Endpoint) -> CheckRow {
    let Endpoint { name, format, .. } = endpoint;
    let row = |result, detail: &str| CheckRow::new(result, name, "webhook", detail);

    if let Some(doubt) = endpoint.doubt {
        return row(CheckResult::Warning, &format!("format {format} is a guess: {doubt}. Set `format` to settle it"));
    }
    if endpoint.is_slack_workflow() {
        let detail = "format slack, for a workflow: give it the variables text, title, severity and link";
        return row(CheckResult::Ok, detail);
    }
    if *format == Format::Json && endpoint.signing_secrets.is_empty() {
        return row(CheckResult::Warning, "format json, unsigned; set `secret` to sign it");
    }
    row(CheckResult::Ok, &format!("format {format}; try it with `atlas-audit webhooks test {name}`"))
}

/// Tries all credentials against Atlas at the same time.
async fn check_credentials(config: &Config, logins: &[Login]) -> Vec<CheckRow> {
    let mut checks = Vec::new();
    for (organization, login) in config.organizations.iter().zip(logins) {
        checks.push(check_credential(organization, login, config));
    }
    join_all(checks).await.concat()
}

async fn check_credential(organization: &Organization, login: &Login, config: &Config) -> Vec<CheckRow> {
    let watch = &organization.watch;
    let client = match Client::new(login, Arc::default(), []) {
        Ok(client) => client,
        Err(error) => return vec![CheckRow::new(CheckResult::Failed, &watch.name, "credential", error.to_string())],
    };
    let rows = audit::check(&client, watch, config.concurrency).await;
    client.sign_out().await;
    rows
}

/// How the `[[expected]]` rules apply to the events of the last week.
struct RecentMatches {
    /// The number of events that were changes.
    changes: usize,
    /// The number of events that each rule matches, in the order of the rules.
    per_rule: Vec<usize>,
}

impl RecentMatches {
    async fn count(store: &Store, rules: &[Expected], now: Time) -> anyhow::Result<Self> {
        let mut changes = 0;
        let mut per_rule = vec![0; rules.len()];

        let last_week = EventFilter { since: Some(now - TimeDelta::weeks(1)), ..EventFilter::default() };
        let mut batches = log::events(store, last_week);
        while let Some(batch) = batches.try_next().await? {
            changes += batch.iter().filter(|event| event.kind().is_change()).count();
            for (rule, count) in rules.iter().zip(&mut per_rule) {
                *count += batch.iter().filter(|event| rule_matches(rule, event)).count();
            }
        }
        Ok(Self { changes, per_rule })
    }

    fn describe(&self, rule_index: usize) -> String {
        let matched = text::count(self.per_rule[rule_index], "event");
        format!("would have matched {matched} of the last week's {}", self.changes)
    }
}

/// A project is matched only under the name that the event recorded for it.
fn rule_matches(rule: &Expected, event: &Event) -> bool {
    rule.fits(event, |project| [project.clone(), project.clone()])
}

/// Compares each `[[expected]]` rule with the changes of the last week.
async fn check_expected_rules(config: &Config) -> anyhow::Result<Vec<CheckRow>> {
    if config.expected.is_empty() {
        return Ok(Vec::new());
    }
    let now = model::now();
    let matches = match open_history(config).await {
        Some(store) => Some(RecentMatches::count(&store, &config.expected, now).await?),
        None => None,
    };

    let mut rows = Vec::new();
    for (index, rule) in config.expected.iter().enumerate() {
        let match_summary = match &matches {
            Some(matches) => matches.describe(index),
            None => "there is no history to try it on yet".to_owned(),
        };
        let (result, detail) = match expected_rule_warning(rule, now) {
            Some(warning) => (CheckResult::Warning, format!("{warning}. It {match_summary}")),
            None => (CheckResult::Ok, match_summary),
        };
        rows.push(CheckRow::new(result, &rule.reason, "expected", detail));
    }
    Ok(rows)
}

fn expected_rule_warning(rule: &Expected, now: Time) -> Option<String> {
    if let Some(until) = rule.until
        && until <= now
    {
        return Some(format!("it has ended, at {}; remove it or move `until`", text::time(until)));
    }
    if rule.fits_everyone() {
        return Some("it matches everything, whoever does it to whom; narrow it".to_owned());
    }
    None
}

async fn check_roster(settings: &RosterSettings, config: &Config) -> CheckRow {
    let store = open_history(config).await;
    let file = Arc::new(RosterFile::new(settings.clone()));
    let (result, detail) = match leavers::roster(file, store.as_ref()).await {
        Ok(roster) => {
            let result = if roster.has_unknowns() { CheckResult::Warning } else { CheckResult::Ok };
            let headcount = text::count(roster.headcount, "person");
            (result, format!("{headcount} active; {}", roster.parse_summary.join("; ")))
        }
        Err(problem) => (CheckResult::Failed, problem),
    };
    CheckRow::new(result, settings.file.display().to_string(), "roster", detail)
}

async fn check_terraform(settings: &TerraformSettings, config: &Config) -> CheckRow {
    let expected_files = match open_history(config).await {
        Some(store) => drift::expected_files(&store).await.unwrap_or_default(),
        None => Vec::new(),
    };
    let (result, detail) = match StateFiles::new(settings.clone()).read(expected_files).await {
        Ok(states) if states.scopes().is_empty() => {
            (CheckResult::Warning, "no state manages any access to Atlas".to_owned())
        }
        Ok(states) => {
            let files = text::count(states.files().len(), "state");
            let scopes = states.scopes().len();
            (CheckResult::Ok, format!("{files}; projects and organizations in which they manage access: {scopes}"))
        }
        Err(problem) => (CheckResult::Failed, problem),
    };
    let patterns = text::list(settings.state.iter().map(|pattern| pattern.as_str()), 3);
    CheckRow::new(result, patterns, "terraform", detail)
}
