//! The command line: a file for each command.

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
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{self, Config, ConfigError, Environment, Webhook};
use crate::daemon::{Daemon, Signals};
use crate::model::text;
use crate::query::QueryError;
use crate::store::Store;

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
    /// Hold a filled-in review against today's access, and sign it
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

/// How a command went when nothing stopped it.
#[derive(Clone, Copy, PartialEq)]
enum Done {
    Well,
    /// Something could not be read, delivered or verified, and the command has said what.
    Badly,
}

impl Done {
    fn well_if(all_well: bool) -> Self {
        if all_well { Self::Well } else { Self::Badly }
    }
}

type CommandResult = anyhow::Result<Done>;

pub fn main() -> ExitCode {
    crate::panics::end_the_process(logging::fatal);
    let cli = Cli::parse();
    // The allocator keeps each thread's peak for good, so the daemon, which mostly waits, has one. A command that
    // ends soon parses on two.
    let mut builder = match cli.command {
        Command::Run => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = builder.worker_threads(2).enable_all().build();
    let outcome = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(dispatch(cli));
        runtime.shutdown_background();
        outcome
    });
    let error = match outcome {
        Ok(done) => return ExitCode::from(u8::from(done == Done::Badly)),
        Err(error) => error,
    };
    // The reader has seen enough, as with `| head`.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    logging::fatal(&text::one_line(&format!("{error:#}")));
    let is_usage = error.is::<ConfigError>() || matches!(error.downcast_ref(), Some(QueryError::Usage(_)));
    ExitCode::from(if is_usage { 2 } else { 1 })
}

async fn dispatch(cli: Cli) -> CommandResult {
    let environment = Environment::of_process();
    let load = || {
        let config = Config::load(config::locate(cli.config.as_deref(), &environment).as_deref(), &environment)?;
        logging::start(config.json_logs, &environment);
        Ok::<_, ConfigError>(config)
    };
    match cli.command {
        Command::Run => {
            let (config, signals) = (load()?, Signals::listen()?);
            Daemon::start(config, environment).await?.run(signals).await.map(|()| Done::Well)
        }
        Command::Scan(args) => scan::run(args, &load()?).await,
        Command::Inventory(args) => inventory::run(args, &load()?).await,
        Command::Poll => poll::run(&load()?).await,
        Command::Demo(args) => demo::run(args).await,
        Command::Init => init::run(cli.config.or(environment.get("ATLAS_AUDIT_CONFIG").map(PathBuf::from))),
        Command::Check(args) => check::run(args, &load()?).await,
        Command::Status(output) => status::run(output, &load()?).await,
        Command::Healthcheck => healthcheck::run(&load()?).await,
        Command::Access(args) => access::run(args, &load()?).await,
        Command::Events(args) => events::run(args, &load()?).await,
        Command::Invitations(args) => invitations::run(args, &load()?).await,
        Command::Diff(args) => diff::run(args, &load()?).await,
        Command::Violations(output) => violations::run(output, &load()?).await,
        Command::Leavers(args) => leavers::run(args, &load()?).await,
        Command::Drift(args) => drift::run(args, &load()?).await,
        Command::Review(args) => review::run(args, &load()?).await,
        Command::Reviews(args) => reviews::run(args, &load()?).await,
        Command::Webhooks(command) => webhooks::run(command, &load()?).await,
        Command::Deliveries(command) => deliveries::run(command, &load()?).await,
        Command::Report(args) => report::run(args, &load()?).await,
        Command::Verify(args) => verify::run(args, &load()?).await,
        Command::Backup(args) => backup::run(args, &load()?).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "atlas-audit", &mut script);
            print::line(String::from_utf8_lossy(&script).trim_end()).map(|()| Done::Well)
        }
        Command::Man { folder } => Ok(clap_mangen::generate_to(Cli::command(), folder).map(|()| Done::Well)?),
    }
}

async fn open(config: &Config) -> anyhow::Result<Store> {
    Ok(Store::open(&config.database).await?)
}

fn find_webhook<'a>(config: &'a Config, name: &str) -> Result<&'a Webhook, ConfigError> {
    let exact = config.webhooks.iter().find(|webhook| webhook.name == name);
    exact.or_else(|| config.webhooks.iter().find(|webhook| webhook.name.eq_ignore_ascii_case(name.trim()))).ok_or_else(
        || {
            let known = text::list(config.webhook_names(), 20);
            let known = if known.is_empty() { "none; add a [webhooks.NAME] table" } else { &known };
            ConfigError(format!("no webhook is named \"{name}\"; the config has {known}"))
        },
    )
}
