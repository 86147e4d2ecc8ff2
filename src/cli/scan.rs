use std::future::ready;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::poll::show_progress;
use super::print::{self, Output};
use super::{CommandResult, Done};
use crate::audit::{Auditor, InputFiles, Memory, Services, Setup, Stats};
use crate::config::{Config, ConfigError};
use crate::daemon::Signals;
use crate::model::{self, Severity};
use crate::output::Format;
use crate::output::scan::{Scan, html, terminal};
use crate::rules::terraform::Terraform;
use crate::rules::{Policy, States};
use crate::settings::Purpose;
use crate::terraform;

/// Longer lines are hard to read.
const MAX_COLUMNS: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// Exit 1 if a finding is at least this severe
    #[arg(long, value_name = "LEVEL", default_value = "critical", ignore_case = true,
          value_parser = PossibleValuesParser::new(["info", "warning", "critical"]).try_map(|it| it.to_lowercase().parse::<Severity>()))]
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

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let states = read_states(&args.state, config)?;
    let stop = Signals::listen()?.stop;
    let scan = scan(config, states, stop.cancelled()).await?;
    let is_well = scan.problems.is_empty() && scan.findings.iter().all(|finding| finding.severity < args.fail_on);
    let page = args.html.as_ref().map(|path| {
        std::fs::write(path, html::render(&scan)).with_context(|| format!("cannot write {}", path.display()))
    });
    let shown = if args.output.format == Format::Table {
        show(&scan)
    } else {
        scan.problems.iter().for_each(|problem| print::remark(&format!("warning: {problem}")));
        let unjudged =
            scan.unjudged.iter().map(|(rule, limits)| format!("not judged by {rule}: {}", limits.join("; ")));
        unjudged.chain(scan.notes).for_each(|note| print::remark(&format!("note: {note}")));
        args.output.rows(scan.findings).await.map(drop)
    };
    page.transpose().map_err(|error| ConfigError(format!("{error:#}")))?;
    // A closed pipe must not open the gate.
    if is_well { shown.map(|()| Done::Well) } else { Ok(Done::Badly) }
}

pub fn show(scan: &Scan) -> anyhow::Result<()> {
    let width = print::width().map_or(MAX_COLUMNS, |width| width.min(MAX_COLUMNS));
    print::line(terminal::Page::render(scan, width, print::has_color()).trim_end())
}

pub fn read_states(paths: &[PathBuf], config: &Config) -> Result<Option<Arc<dyn States>>, ConfigError> {
    if paths.is_empty() && config.terraform.is_none() {
        return Ok(None);
    }
    Ok(Some(Arc::new(terraform::read_given(paths, config.terraform.as_ref(), &[], false).map_err(ConfigError)?)))
}

/// Reads Atlas once, into memory.
pub async fn scan(
    config: &Config,
    states: Option<Arc<dyn States>>,
    interrupted: impl Future<Output = ()>,
) -> anyhow::Result<Scan> {
    let config = &config.without_outputs();
    let (services, stats) = (Services::new(Memory::default()), Arc::<Stats>::default());
    let mut setup = Setup::new(config, &config.unlock()?, &services.vitals, None, false)?;
    // The rules are judged once, when everything has been read.
    (setup.settings.purpose, setup.settings.policy) =
        (Purpose::Scan, Policy { rules: Default::default(), ..config.policy.clone() });
    setup.states = states.clone().map(|states| InputFiles::new(Box::new(move |_| Box::pin(ready(Ok(states.clone()))))));
    let auditor = Auditor::new(services, setup);
    let polled = tokio::select! {
        polled = auditor.poll(&stats) => polled.map_err(anyhow::Error::from),
        () = interrupted => Err(anyhow::anyhow!("the scan was interrupted")),
        never = show_progress(&stats) => match never {},
    };
    let mut policy = config.policy.with_preset();
    policy.rules.terraform = states.as_ref().map(|_| Terraform);
    let (verdicts, ()) = tokio::join!(auditor.verdicts(&policy), auditor.sign_out(None));
    let verdicts = polled.and(Ok(verdicts?))?;
    if verdicts.is_empty() {
        bail!("nothing was scanned: {}", stats.problems().join("; "));
    }
    let (mut problems, watched) = (stats.problems(), auditor.watched_scopes().await?);
    if states.is_some_and(|states| states.scopes().is_disjoint(&watched)) {
        problems.push(
            "the Terraform states manage no access in what was scanned. Check that they are of this organization"
                .to_owned(),
        );
    }
    Ok(Scan::new(verdicts, problems, model::now()))
}
