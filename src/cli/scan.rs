//! `scan`: reads Atlas once into memory, and reports what breaks the policy. It stores nothing and sends nothing.

use std::future::ready;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{anyhow, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::poll::show_progress;
use super::print::{self, Output};
use super::{CommandResult, ExitStatus};
use crate::audit::{Auditor, InputFiles, MemoryStorage, Services, Setup, Stats};
use crate::config::{Config, ConfigError};
use crate::daemon::Signals;
use crate::model::{self, Severity};
use crate::output::Format;
use crate::output::scan::{Scan, html, terminal};
use crate::rules::terraform::Terraform;
use crate::rules::{Policy, Rules, States};
use crate::settings::Purpose;
use crate::terraform;

/// The text is wrapped at this width even in a wider terminal, because longer lines are hard to read.
const MAX_COLUMNS: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// Exit 1 if a finding is at least this severe
    #[arg(long, value_name = "LEVEL", default_value = "critical", ignore_case = true, value_parser = severity_parser())]
    fail_on: Severity,
    /// Also write the findings as one page that can be sent on
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Also find access that is in none of these Terraform states; - for standard input [default: those of [terraform]]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    state: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

fn severity_parser() -> impl TypedValueParser<Value = Severity> {
    PossibleValuesParser::new(["info", "warning", "critical"]).try_map(|name| name.to_lowercase().parse::<Severity>())
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let states = read_states(&args.state, config)?;
    let stop = Signals::listen()?.stop;
    let scan = scan_atlas(config, states, stop.cancelled()).await?;
    let has_failed = !scan.problems.is_empty() || scan.findings.iter().any(|finding| finding.severity >= args.fail_on);

    // Both outputs are attempted before the error of either is returned.
    let page_written = match &args.html {
        Some(path) => write_html(&scan, path),
        None => Ok(()),
    };
    let printed =
        if args.output.format == Format::Table { print_text(&scan) } else { print_rows(scan, args.output).await };
    page_written?;

    // The error of a closed pipe exits with 0, so a failure has to be returned before it.
    if has_failed {
        return Ok(ExitStatus::Failure);
    }
    printed?;
    Ok(ExitStatus::Success)
}

fn write_html(scan: &Scan, path: &Path) -> Result<(), ConfigError> {
    std::fs::write(path, html::render(scan))
        .map_err(|error| ConfigError(format!("cannot write {}: {error}", path.display())))
}

/// Prints the scan as text for a person to read.
pub fn print_text(scan: &Scan) -> anyhow::Result<()> {
    let width = print::width().unwrap_or(MAX_COLUMNS).min(MAX_COLUMNS);
    let text = terminal::Page::render(scan, width, print::has_color());
    print::line(text.trim_end())
}

/// Prints the findings as rows for a program to read, and everything else on stderr.
async fn print_rows(scan: Scan, output: Output) -> anyhow::Result<()> {
    for problem in &scan.problems {
        print::warning(problem);
    }
    for (rule, reasons) in &scan.unjudged {
        print::note(format!("not judged by {rule}: {}", reasons.join("; ")));
    }
    for note in &scan.notes {
        print::note(note);
    }
    output.rows(scan.findings).await?;
    Ok(())
}

/// Reads the Terraform states of `--state`, or else those of `[terraform]`. Returns `None` if neither names any.
fn read_states(paths: &[PathBuf], config: &Config) -> Result<Option<Arc<dyn States>>, ConfigError> {
    if paths.is_empty() && config.terraform.is_none() {
        return Ok(None);
    }
    let states = terraform::read_given(paths, config.terraform.as_ref(), &[], false).map_err(ConfigError)?;
    Ok(Some(Arc::new(states)))
}

/// Reads Atlas once, and checks it against the configured rules and the recommended ones.
pub async fn scan_atlas(
    config: &Config,
    states: Option<Arc<dyn States>>,
    interrupted: impl Future<Output = ()>,
) -> anyhow::Result<Scan> {
    let auditor = build_auditor(config, states.clone())?;
    let stats = Arc::<Stats>::default();
    let polled = tokio::select! {
        polled = auditor.poll(&stats) => polled.map_err(anyhow::Error::from),
        () = interrupted => Err(anyhow!("the scan was interrupted")),
        never = show_progress(&stats) => match never {},
    };

    let mut policy = config.policy.with_preset();
    policy.rules.terraform = if states.is_some() { Some(Terraform) } else { None };

    // The auditor signs out even after a failed poll, so that error is returned only afterwards.
    let (verdicts, ()) = tokio::join!(auditor.policy_reports(&policy), auditor.sign_out(None));
    let verdicts = verdicts?;
    polled?;

    let mut problems = stats.problems();
    if verdicts.is_empty() {
        bail!("nothing was scanned: {}", problems.join("; "));
    }

    let watched_scopes = auditor.watched_scopes().await?;
    if states.is_some_and(|states| states.scopes().is_disjoint(&watched_scopes)) {
        let problem =
            "the Terraform states manage no access in what was scanned. Check that they are of this organization";
        problems.push(problem.to_owned());
    }
    Ok(Scan::new(verdicts, problems, model::now()))
}

/// Builds an auditor that keeps what it reads in memory and has no webhooks.
fn build_auditor(config: &Config, states: Option<Arc<dyn States>>) -> anyhow::Result<Arc<Auditor<MemoryStorage>>> {
    let config = config.without_outputs();
    let secrets = config.read_secrets()?;
    let services = Services::new(MemoryStorage::default());

    let mut setup = Setup::new(&config, &secrets, &services.vitals, None, false)?;
    setup.settings.purpose = Purpose::Scan;
    // The poll runs without rules. They are evaluated once, when everything has been read.
    setup.settings.policy = Policy { rules: Rules::default(), ..config.policy.clone() };
    setup.states = states.map(fixed_input);
    Ok(Auditor::new(services, setup))
}

/// Wraps states that have already been read as an input that always returns them.
fn fixed_input(states: Arc<dyn States>) -> InputFiles<dyn States> {
    InputFiles::new(Box::new(move |_| Box::pin(ready(Ok(states.clone())))))
}
