//! The demo's organization and its last four weeks, which real polls record under a clock that is set back.

use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;

use crate::audit::{Auditor, Services};
use crate::config::{Config, Schedule};
use crate::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
use crate::fake_atlas::{Atlas, Org, terraform};
use crate::model;
use crate::store::{Check, Store};

/// The length of the history.
pub const DAYS: i64 = 28;

const OWNER: &[&str] = &["GROUP_OWNER"];
const READ: &[&str] = &["GROUP_READ_ONLY"];
const WRITE: &[&str] = &["GROUP_DATA_ACCESS_READ_WRITE"];
/// Granting no roles removes the principal.
const NO_ROLES: &[&str] = &[];

const EMPLOYEES: [&str; 12] =
    ["ada", "elena", "grace", "kenji", "linus", "maria", "noor", "omar", "priya", "sam", "tomas", "yusuf"];

/// The people who take turns to make each day's change.
const ACTORS: [&str; 3] = ["grace@example.com", "maria@example.com", "linus@example.com"];

/// Returns the organization as it is when the history starts.
pub fn organization() -> Org {
    let mut org = Org::new(0, "Acme");
    org.clock = -TimeDelta::days(DAYS);
    add_people_and_projects(&mut org);
    add_teams(&mut org);
    add_machine_access(&mut org);
    org.settings["apiAccessListRequired"] = false.into();

    // By the end of the history, this sign-in is older than the policy's `dormant_after`.
    let last_sign_in = org.now() - TimeDelta::days(75);
    org.member(User, "sam@example.com").last_auth = Some(last_sign_in);
    org
}

fn add_people_and_projects(org: &mut Org) {
    org.grant_org(User, "grace@example.com", &["ORG_OWNER"]);
    org.grant_org(User, "auditor@example.org", &["ORG_READ_ONLY"]);
    for (project, owner, reader) in [
        ("payments-prod", "linus", "ada"),
        ("payments-staging", "ada", "kenji"),
        ("analytics", "maria", "omar"),
        ("web-shop", "kenji", "noor"),
        ("sandbox", "omar", "sam"),
    ] {
        org.add_project(project);
        org.grant(project, User, &format!("{owner}@example.com"), OWNER);
        org.grant(project, User, &format!("{reader}@example.com"), READ);
    }
}

fn add_teams(org: &mut Org) {
    org.grant("payments-prod", Team, "SRE", OWNER);
    org.grant("web-shop", Team, "SRE", &["GROUP_CLUSTER_MANAGER"]);
    org.grant("analytics", Team, "Data", WRITE);
    org.set_team("SRE", "linus@example.com", true);
    org.set_team("Data", "omar@example.com", true);
}

/// Adds an API key, a service account, database users and network access.
fn add_machine_access(org: &mut Org) {
    org.grant("payments-staging", Key, "ciwqzrtk", &["GROUP_CLUSTER_MANAGER"]);
    org.grant("web-shop", Account, "terraform", OWNER);
    org.grant("payments-prod", DatabaseUser, "checkout", &["readWrite"]);
    org.set_custom_role("payments-prod", "reporting", &["FIND@sales"]);
    org.grant("payments-prod", DatabaseUser, "finance", &["reporting"]);
    org.set_network("analytics", "0.0.0.0/0", true);
    org.grant("analytics", DatabaseUser, "etl", &["atlasAdmin"]);
    org.set_access_list(Key, "ciwqzrtk", "203.0.113.0/24", true);
}

/// Returns the roster as a directory would export it. Everyone but `leaver` is active.
pub fn roster_csv(leaver: Option<&str>) -> String {
    let mut csv = "Login,Status\n".to_owned();
    for name in EMPLOYEES {
        let status = if leaver == Some(name) { "DEPROVISIONED" } else { "ACTIVE" };
        csv.push_str(&format!("{name}@example.com,{status}\n"));
    }
    csv
}

/// Returns a Terraform state that has every database user but one.
pub fn terraform_state(org: &Org) -> String {
    let mut resources = org.terraform_resources();
    resources.retain(|(kind, attributes)| *kind == "database_user" && attributes["username"] != "dashboards");
    terraform::state(&resources)
}

/// Makes the changes of one day of the history.
fn apply_changes_of_day(org: &mut Org, days_ago: i64) {
    org.actor = ACTORS[days_ago.unsigned_abs() as usize % ACTORS.len()].to_owned();
    match days_ago {
        26 => org.invite("analytics", "priya@example.com", WRITE),
        25 => {
            for project in ["sandbox", "web-shop", "analytics"] {
                org.invite(project, "tomas@example.com", READ);
            }
        }
        23 => org.answer("priya@example.com", true),
        21 => org.grant("web-shop", User, "noor@example.com", WRITE),
        20 => org.set_team("Data", "maria@example.com", true),
        18 => {
            for project in ["payments-staging", "sandbox"] {
                org.grant(project, User, "priya@example.com", READ);
            }
        }
        16 => org.grant("analytics", DatabaseUser, "dashboards", &["read"]),
        15 => org.grant("analytics", DatabaseUser, "v-reports-8f3k", &["read"]),
        14 => org.grant("payments-prod", User, "kenji@example.com", &["GROUP_DATA_ACCESS_ADMIN"]),
        13 => org.grant("analytics", DatabaseUser, "v-reports-8f3k", NO_ROLES),
        12 => org.grant("payments-prod", User, "kenji@example.com", NO_ROLES),
        11 => org.set_network("analytics", "203.0.113.0/24", true),
        10 => org.invite("web-shop", "elena@example.com", WRITE),
        9 => org.grant("analytics", Key, "etlmxpvd", WRITE),
        8 => org.add_secret("terraform"),
        7 => org.grant_org(User, "omar@example.com", NO_ROLES),
        6 => org.grant("sandbox", User, "maria@example.com", OWNER),
        4 => {
            for project in ["web-shop", "payments-staging"] {
                org.grant(project, User, "yusuf@example.com", WRITE);
            }
        }
        2 => org.grant("payments-staging", Key, "ciwqzrtk", NO_ROLES),
        _ => {}
    }
}

/// Fills the database by polling once for each day of the history, without webhooks.
pub async fn record_history(atlas: &Atlas, config: &Config) -> anyhow::Result<()> {
    let mut config = config.clone();
    config.webhooks.clear();
    config.schedule = Schedule::Every(Duration::from_secs(24 * 3600));
    let secrets = config.read_secrets()?;
    let store = Store::open_to_audit(&config.database, Check::IfQuick).await?;

    // Each day needs an auditor with a different clock. It takes over the access token of the one before it.
    let mut previous: Option<Arc<Auditor>> = None;
    for days_ago in (0..=DAYS).rev() {
        let clock_offset = -TimeDelta::days(days_ago);
        atlas.edit(|org| {
            // The day's changes happen three minutes before its poll.
            org.clock = clock_offset - TimeDelta::minutes(3);
            apply_changes_of_day(org, days_ago);
            org.clock = clock_offset;
        });

        let clock = Arc::new(move || model::now() + clock_offset);
        let services = Services { clock, ..Services::new(store.clone()) };
        let auditor = Auditor::start(services, &config, &secrets, previous.as_deref(), false)?;
        auditor.poll(&Arc::default()).await?;
        previous = Some(auditor);
    }

    if let Some(auditor) = previous {
        auditor.sign_out(None).await;
    }
    store.close().await;
    Ok(())
}
