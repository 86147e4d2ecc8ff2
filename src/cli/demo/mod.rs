//! `demo`: runs the real daemon against the simulated Atlas, in a temporary folder and on loopback only.

mod past;
mod story;

use std::fs;
use std::path::{Path, PathBuf};

use super::{CommandResult, ExitStatus, drift, new_signing_secret, print, scan};
use crate::config::{self, Config, Environment};
use crate::daemon::{Daemon, Signals};
use crate::fake_atlas::{Atlas, Receiver};

#[derive(clap::Args)]
pub struct Args {
    /// Play the story and exit
    #[arg(long)]
    once: bool,
}

/// The paths of the files that the demo writes.
struct Files {
    config: PathBuf,
    roster: PathBuf,
    terraform_state: PathBuf,
}

impl Files {
    fn in_folder(folder: &Path) -> Self {
        Self {
            config: folder.join(config::LOCAL_FILE),
            roster: folder.join("people.csv"),
            terraform_state: folder.join("atlas.tfstate"),
        }
    }
}

pub async fn run(args: Args) -> CommandResult {
    let signals = Signals::listen()?;
    let stop = signals.stop.clone();

    let folder = tempfile::Builder::new().prefix("atlas-audit-demo-").tempdir()?;
    let files = Files::in_folder(folder.path());
    let atlas = Atlas::start(vec![past::organization()])?;
    let receiver = Receiver::start()?;
    let secret = new_signing_secret()?;
    fs::write(&files.config, config_text(&atlas, &receiver, secret.expose()))?;
    fs::write(&files.roster, past::roster_csv(None))?;
    let config = Config::load(Some(&files.config), &Environment::default())?;

    print::line(
        "This Atlas is simulated, and so are its people. The daemon is the real one. Nothing leaves this machine.",
    )?;
    print::line(format!("Living through {} days of history in a temporary database…", past::DAYS))?;
    past::record_history(&atlas, &config).await?;
    show_scan(&config, stop.cancelled()).await?;
    show_drift(&atlas, &config, &files).await?;

    let daemon = Daemon::start(config, Environment::default()).await?;
    let site = daemon.address().map(|address| format!("http://{address}/")).unwrap_or_default();
    print::line(format!("\nThen, what changes. The daemon now polls every second. Its site is at {site}"))?;

    let presentation = async {
        // The guard stops the daemon when this block ends, even with an error.
        let _stop_guard = stop.drop_guard_ref();
        let story = story::play(&atlas, &receiver, secret.expose(), &files.roster);
        if let Some(result) = stop.run_until_cancelled(story).await {
            result?;
            suggest_commands(&args, &files, &site)?;
        }
        if !args.once {
            stop.cancelled().await;
        }
        anyhow::Ok(())
    };
    let (daemon_result, presentation_result) = tokio::join!(daemon.run(signals), presentation);
    daemon_result?;
    presentation_result?;
    Ok(ExitStatus::Success)
}

async fn show_scan(config: &Config, interrupted: impl Future<Output = ()>) -> anyhow::Result<()> {
    print::line("\nFirst, what is wrong today. This is `atlas-audit scan`:\n")?;
    let scan = scan::scan_atlas(config, None, interrupted).await?;
    scan::print_text(&scan)
}

async fn show_drift(atlas: &Atlas, config: &Config, files: &Files) -> anyhow::Result<()> {
    print::line(
        "\nTerraform manages the database users here, and one was made in the console. This is `atlas-audit drift`:\n",
    )?;
    let state = atlas.edit(|org| past::terraform_state(org));
    fs::write(&files.terraform_state, state)?;
    // The command is meant to find drift here, so its exit status is ignored.
    drift::run(drift::Args::for_state(files.terraform_state.clone()), config).await?;
    Ok(())
}

fn config_text(atlas: &Atlas, receiver: &Receiver, secret: &str) -> String {
    format!(
        r#"schedule = "1s"

[organizations.acme]
{credential}
[webhooks.demo]
url = "{url}"
secret = "{secret}"

[policy]
allowed_domains = ["example.com"]
max_owners = 4
dormant_after = "90d"

[[policy.exceptions]]
rule = "allowed_domains"
user = "auditor@example.org"
reason = "External audit, read only"

[[policy.exceptions]]
rule = "roster"
user = "auditor@example.org"
reason = "External audit, read only"

[roster]
file = "people.csv"

[[expected]]
reason = "Vault leases"
kind = "database_user"
principal = "v-*"

[http]
listen = "127.0.0.1:0"
"#,
        credential = atlas.service_account(0),
        url = receiver.url(),
    )
}

/// Prints commands that the user can try on the demo's database.
fn suggest_commands(args: &Args, files: &Files, site: &str) -> anyhow::Result<()> {
    if args.once {
        print::line("\nThat was the story. Run the demo without --once to keep it going, browse its site and try:\n")?;
    } else {
        print::line(format!("\nThat was the story. Browse {site} or, in another terminal, try:\n"))?;
        print::line(format!("  export ATLAS_AUDIT_CONFIG={}", files.config.display()))?;
    }

    let program = std::env::args().next().unwrap_or("atlas-audit".to_owned());
    let drift_command = format!("drift --state {}", files.terraform_state.display());
    let commands = [
        "scan --html scan.html",
        "status",
        "inventory",
        "access --user noor@example.com",
        "events --since 7d",
        "invitations",
        "violations",
        "leavers",
        &drift_command,
        "diff --from 14d",
        "report --from 28d --out review",
        "review review/assignments.csv",
        "verify",
    ];
    for command in commands {
        print::line(format!("  {program} {command}"))?;
    }

    let exit_hint = if args.once { "" } else { " Ctrl-C ends the demo and deletes its files." };
    print::line(format!("\nFor your own Atlas, start with `{program} scan`.{exit_hint}"))
}
