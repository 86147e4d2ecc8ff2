//! The real daemon against the simulator, in a temporary folder and on loopback only.

mod past;
mod story;

use std::path::Path;

use super::{CommandResult, Done, print};
use crate::config::{self, Config, Environment};
use crate::daemon::{Daemon, Signals};
use crate::fake_atlas::{Atlas, Receiver};

#[derive(clap::Args)]
pub struct Args {
    /// Play the story and exit
    #[arg(long)]
    once: bool,
}

pub async fn run(args: Args) -> CommandResult {
    let signals = Signals::listen()?;
    let stop = signals.stop.clone();
    let folder = tempfile::Builder::new().prefix("atlas-audit-demo-").tempdir()?;
    let file = folder.path().join(config::LOCAL_FILE);
    let (atlas, receiver) = (Atlas::start(vec![past::organization()])?, Receiver::start()?);
    let secret =
        config::new_signing_secret().map_err(|error| anyhow::anyhow!("cannot make a signing secret: {error}"))?;
    std::fs::write(&file, settings(&atlas, &receiver, secret.expose()))?;
    let roster = folder.path().join("people.csv");
    std::fs::write(&roster, past::roster(None))?;
    let config = Config::load(Some(&file), &Environment::default())?;

    print::line(
        "This Atlas is simulated, and so are its people. The daemon is the real one. Nothing leaves this machine.",
    )?;
    print::line(format!("Living through {} days of history in a temporary database…", past::DAYS))?;
    past::live_through(&atlas, &config).await?;
    print::line("\nFirst, what is wrong today. This is `atlas-audit scan`:\n")?;
    super::scan::show(&super::scan::scan(&config, None, stop.cancelled()).await?)?;
    print::line(
        "\nTerraform manages the database users here, and one was made in the console. This is `atlas-audit drift`:\n",
    )?;
    let state = folder.path().join("atlas.tfstate");
    std::fs::write(&state, atlas.edit(|org| past::terraform_state(org)))?;
    super::drift::run(super::drift::Args::of(state), &config).await?;
    let daemon = Daemon::start(config, Environment::default()).await?;
    let site = daemon.address().map(|address| format!("http://{address}/")).unwrap_or_default();
    print::line(format!("\nThen, what changes. The daemon now polls every second. Its site is at {site}"))?;

    let show = async {
        let _stop_the_daemon = stop.drop_guard_ref();
        if stop
            .run_until_cancelled(story::tell(&atlas, &receiver, secret.expose(), &roster))
            .await
            .transpose()?
            .is_some()
        {
            suggest(&file, &site, args.once)?;
        }
        if !args.once {
            stop.cancelled().await;
        }
        anyhow::Ok(())
    };
    let (ran, shown) = tokio::join!(daemon.run(signals), show);
    ran.and(shown).map(|()| Done::Well)
}

fn settings(atlas: &Atlas, receiver: &Receiver, secret: &str) -> String {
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

fn suggest(file: &Path, site: &str, once: bool) -> anyhow::Result<()> {
    if once {
        print::line("\nThat was the story. Run the demo without --once to keep it going, browse its site and try:\n")?;
    } else {
        print::line(format!("\nThat was the story. Browse {site} or, in another terminal, try:\n"))?;
        print::line(format!("  export ATLAS_AUDIT_CONFIG={}", file.display()))?;
    }
    let program = std::env::args().next().unwrap_or("atlas-audit".to_owned());
    for command in [
        "scan --html scan.html",
        "status",
        "inventory",
        "access --user noor@example.com",
        "events --since 7d",
        "invitations",
        "violations",
        "leavers",
        &format!("drift --state {}", file.with_file_name("atlas.tfstate").display()),
        "diff --from 14d",
        "report --from 28d --out review",
        "review review/assignments.csv",
        "verify",
    ] {
        print::line(format!("  {program} {command}"))?;
    }
    print::line(format!(
        "\nFor your own Atlas, start with `{program} scan`.{}",
        if once { "" } else { " Ctrl-C ends the demo and deletes its files." }
    ))
}
