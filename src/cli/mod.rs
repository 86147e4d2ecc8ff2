//! Parses the command line, runs the command, and turns its result into an exit code. Each command has its own file.
//!
//! The doc comments on clap's types, variants and fields are the text of `--help` and of the man pages.

mod access;
mod backup;
mod check;
mod deliveries;
mod demo;
mod diff;
mod drift;
mod events;
mod healthcheck;
mod init;
mod inventory;
mod invitations;
mod leavers;
mod logging;
mod poll;
mod print;
mod report;
mod review;
mod reviews;
mod scan;
mod status;
mod verify;
mod violations;
mod webhooks;

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime::{Builder, Runtime};

use crate::config::{self, Config, ConfigError, Environment, Secret, Webhook};
use crate::daemon::{Daemon, Signals};
use crate::model::text;
use crate::query::QueryError;
use crate::store::Store;

/// The exit code for wrong usage or configuration, which clap also uses.
const USAGE_EXIT_CODE: u8 = 2;

/// Who can get into MongoDB Atlas, what changed, and who did it
#[derive(Parser)]
#[command(
    version,
    after_help = "New here? Try `atlas-audit demo`, or `atlas-audit scan` on your own Atlas.\n\nExit status: 0 all well; 1 something could not be read, delivered or verified; 2 wrong usage or configuration."
)]
struct Cli {
    /// Config file [default: $ATLAS_AUDIT_CONFIG, ./atlas-audit.toml, /etc/atlas-audit/config.toml, or none]
    #[arg(long, short, global = true, value_name = "FILE", display_order = 100)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Read Atlas once and say what is wrong now. Stores nothing and sends nothing
    Scan(scan::Args),
    /// Run the daemon: poll now and then on schedule, and deliver alerts
    Run,
    /// Audit once, deliver what is queued, and exit
    Poll,
    /// Show the daemon at work against a simulated Atlas
    Demo(demo::Args),
    /// Write a commented config file
    Init,
    /// Validate the config, and try each credential, project and source
    Check(check::Args),
    /// Show the last poll, blind spots and the webhooks' queues
    Status(print::Output),
    /// Exit 0 if a daemon is running and polling on schedule, for a container
    Healthcheck,
    /// List who can reach what, and by which path
    Access(access::Args),
    /// List networks, settings, custom roles and credentials
    Inventory(inventory::Args),
    /// List the change log, oldest first
    Events(events::Args),
    /// List open invitations, soonest to expire first
    Invitations(invitations::Args),
    /// List the net change of access between two moments
    Diff(diff::Args),
    /// List the policy violations that are open now
    Violations(print::Output),
    /// List who has access or an invitation and has left, or is not in the roster
    Leavers(leavers::Args),
    /// List access that was made outside Terraform
    Drift(drift::Args),
    /// Rehearse a webhook
    #[command(subcommand)]
    Webhooks(webhooks::Command),
    /// Inspect, resend and discard alerts
    #[command(subcommand)]
    Deliveries(deliveries::Command),
    /// Write the evidence for an access review
    Report(report::Args),
    /// Compare a filled-in review with today's access, and sign it
    Review(review::Args),
    /// List the signed reviews
    Reviews(reviews::Args),
    /// Check that the history has not been altered
    Verify(verify::Args),
    /// Copy the database, also while the daemon runs
    Backup(backup::Args),
    /// Print shell completions
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
}

/// The result of a command that ran to its end.
#[derive(Clone, Copy)]
enum ExitStatus {
    Success,
    /// Something could not be read, delivered or verified, and the command has already printed what.
    Failure,
}

impl ExitStatus {
    fn success_if(condition: bool) -> Self {
        if condition { Self::Success } else { Self::Failure }
    }
}

type CommandResult = anyhow::Result<ExitStatus>;

pub fn main() -> ExitCode {
    crate::panics::install_hook(logging::fatal);
    match run(Cli::parse()) {
        Ok(ExitStatus::Success) => ExitCode::SUCCESS,
        Ok(ExitStatus::Failure) => ExitCode::FAILURE,
        Err(error) => report_error(&error),
    }
}

fn run(cli: Cli) -> CommandResult {
    let runtime = build_runtime(&cli.command)?;
    let result = runtime.block_on(dispatch(cli));
    // Dropping the runtime would wait for blocking tasks, such as the read of a file that hangs.
    runtime.shutdown_background();
    result
}

/// The allocator never returns a thread's peak memory to the system, so the daemon, which mostly waits, runs on one
/// thread. The other commands end soon, and use two threads to parse faster.
fn build_runtime(command: &Command) -> io::Result<Runtime> {
    let is_daemon = matches!(command, Command::Run);
    let mut builder = if is_daemon { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.worker_threads(2).enable_all().build()
}

/// Prints the error that stopped a command, and returns the exit code for it.
fn report_error(error: &anyhow::Error) -> ExitCode {
    // A closed pipe means that the reader has seen enough, as with `| head`.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    logging::fatal(&text::one_line(&format!("{error:#}")));

    let is_usage_error = error.is::<ConfigError>() || matches!(error.downcast_ref(), Some(QueryError::Usage(_)));
    if is_usage_error { ExitCode::from(USAGE_EXIT_CODE) } else { ExitCode::FAILURE }
}

async fn dispatch(cli: Cli) -> CommandResult {
    let environment = Environment::of_process();
    // Only the commands that need the config load it, so that the others work even if it is broken.
    let load = || load_config(cli.config.as_deref(), &environment);
    match cli.command {
        Command::Scan(args) => scan::run(args, &load()?).await,
        Command::Run => run_daemon(load()?, environment).await,
        Command::Poll => poll::run(&load()?).await,
        Command::Demo(args) => demo::run(args).await,
        Command::Init => init::run(cli.config, &environment),
        Command::Check(args) => check::run(args, &load()?).await,
        Command::Status(output) => status::run(output, &load()?).await,
        Command::Healthcheck => healthcheck::run(&load()?).await,
        Command::Access(args) => access::run(args, &load()?).await,
        Command::Inventory(args) => inventory::run(args, &load()?).await,
        Command::Events(args) => events::run(args, &load()?).await,
        Command::Invitations(args) => invitations::run(args, &load()?).await,
        Command::Diff(args) => diff::run(args, &load()?).await,
        Command::Violations(output) => violations::run(output, &load()?).await,
        Command::Leavers(args) => leavers::run(args, &load()?).await,
        Command::Drift(args) => drift::run(args, &load()?).await,
        Command::Webhooks(command) => webhooks::run(command, &load()?).await,
        Command::Deliveries(command) => deliveries::run(command, &load()?).await,
        Command::Report(args) => report::run(args, &load()?).await,
        Command::Review(args) => review::run(args, &load()?).await,
        Command::Reviews(args) => reviews::run(args, &load()?).await,
        Command::Verify(args) => verify::run(args, &load()?).await,
        Command::Backup(args) => backup::run(args, &load()?).await,
        Command::Completions { shell } => print_completions(shell),
        Command::Man { folder } => write_man_pages(&folder),
    }
}

/// Loads the config, and starts logging in the format that it sets.
fn load_config(config_flag: Option<&Path>, environment: &Environment) -> Result<Config, ConfigError> {
    let file = config::locate(config_flag, environment);
    let config = Config::load(file.as_deref(), environment)?;
    logging::start(&config, environment);
    Ok(config)
}

async fn run_daemon(config: Config, environment: Environment) -> CommandResult {
    let signals = Signals::listen()?;
    let daemon = Daemon::start(config, environment).await?;
    daemon.run(signals).await?;
    Ok(ExitStatus::Success)
}

fn print_completions(shell: clap_complete::Shell) -> CommandResult {
    // The script goes to a buffer first, because the generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "atlas-audit", &mut script);
    print::line(String::from_utf8_lossy(&script).trim_end())?;
    Ok(ExitStatus::Success)
}

fn write_man_pages(folder: &Path) -> CommandResult {
    clap_mangen::generate_to(Cli::command(), folder)?;
    Ok(ExitStatus::Success)
}

/// Opens the database for reading.
async fn open_store(config: &Config) -> anyhow::Result<Store> {
    Ok(Store::open(&config.database).await?)
}

fn new_signing_secret() -> anyhow::Result<Secret> {
    config::new_signing_secret().map_err(|error| anyhow::anyhow!("cannot make a signing secret: {error}"))
}

/// Finds a webhook by its exact name, or failing that without regard to letter case and surrounding whitespace.
fn find_webhook<'a>(config: &'a Config, name: &str) -> Result<&'a Webhook, ConfigError> {
    if let Some(webhook) = config.webhooks.iter().find(|webhook| webhook.name == name) {
        return Ok(webhook);
    }
    if let Some(webhook) = config.webhooks.iter().find(|webhook| webhook.name.eq_ignore_ascii_case(name.trim())) {
        return Ok(webhook);
    }

    let names = text::list(config.webhook_names(), 20);
    let names = if names.is_empty() { "none; add a [webhooks.NAME] table" } else { &names };
    Err(ConfigError(format!("no webhook is named \"{name}\"; the config has {names}")))
}
