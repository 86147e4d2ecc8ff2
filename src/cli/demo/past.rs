//! The demo's organization and its last four weeks, recorded by real polls under a clock that is set back.

use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;

use crate::audit::{Auditor, Services};
use crate::config::{Config, Schedule};
use crate::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
use crate::fake_atlas::{Atlas, Org, terraform};
use crate::store::{Check, Store};

pub const DAYS: i64 = 28;

const OWNER: &[&str] = &["GROUP_OWNER"];
const READ: &[&str] = &["GROUP_READ_ONLY"];
const WRITE: &[&str] = &["GROUP_DATA_ACCESS_READ_WRITE"];

pub fn organization() -> Org {
    let mut org = Org::new(0, "Acme");
    org.clock = -TimeDelta::days(DAYS);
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
    org.grant("payments-prod", Team, "SRE", OWNER);
    org.grant("web-shop", Team, "SRE", &["GROUP_CLUSTER_MANAGER"]);
    org.grant("analytics", Team, "Data", WRITE);
    org.set_team("SRE", "linus@example.com", true);
    org.set_team("Data", "omar@example.com", true);
    org.grant("payments-staging", Key, "ciwqzrtk", &["GROUP_CLUSTER_MANAGER"]);
    org.grant("web-shop", Account, "terraform", OWNER);
    org.grant("payments-prod", DatabaseUser, "checkout", &["readWrite"]);
    org.set_custom_role("payments-prod", "reporting", &["FIND@sales"]);
    org.grant("payments-prod", DatabaseUser, "finance", &["reporting"]);
    org.set_network("analytics", "0.0.0.0/0", true);
    org.grant("analytics", DatabaseUser, "etl", &["atlasAdmin"]);
    org.set_access_list(Key, "ciwqzrtk", "203.0.113.0/24", true);
    org.settings["apiAccessListRequired"] = false.into();
    let long_ago = org.now() - TimeDelta::days(75);
    org.member(User, "sam@example.com").last_auth = Some(long_ago);
    org
}

/// As a directory would export it.
pub fn roster(leaver: Option<&str>) -> String {
    let people = "ada elena grace kenji linus maria noor omar priya sam tomas yusuf".split(' ');
    let row = |name| format!("{name}@example.com,{}\n", if leaver == Some(name) { "DEPROVISIONED" } else { "ACTIVE" });
    std::iter::once("Login,Status\n".to_owned()).chain(people.map(row)).collect()
}

/// It has every database user but one.
pub fn terraform_state(org: &Org) -> String {
    let mut resources = org.terraform_resources();
    resources.retain(|(kind, attributes)| *kind == "database_user" && attributes["username"] != "dashboards");
    terraform::state(&resources)
}

fn happen(org: &mut Org, days_ago: i64) {
    org.actor = ["grace@example.com", "maria@example.com", "linus@example.com"][days_ago.unsigned_abs() as usize % 3]
        .to_owned();
    match days_ago {
        26 => org.invite("analytics", "priya@example.com", WRITE),
        25 => ["sandbox", "web-shop", "analytics"]
            .into_iter()
            .for_each(|project| org.invite(project, "tomas@example.com", READ)),
        23 => org.answer("priya@example.com", true),
        21 => org.grant("web-shop", User, "noor@example.com", WRITE),
        20 => org.set_team("Data", "maria@example.com", true),
        18 => ["payments-staging", "sandbox"]
            .into_iter()
            .for_each(|project| org.grant(project, User, "priya@example.com", READ)),
        16 => org.grant("analytics", DatabaseUser, "dashboards", &["read"]),
        15 => org.grant("analytics", DatabaseUser, "v-reports-8f3k", &["read"]),
        13 => org.grant("analytics", DatabaseUser, "v-reports-8f3k", &[]),
        11 => org.set_network("analytics", "203.0.113.0/24", true),
        8 => org.add_secret("terraform"),
        14 => org.grant("payments-prod", User, "kenji@example.com", &["GROUP_DATA_ACCESS_ADMIN"]),
        12 => org.grant("payments-prod", User, "kenji@example.com", &[]),
        10 => org.invite("web-shop", "elena@example.com", WRITE),
        9 => org.grant("analytics", Key, "etlmxpvd", WRITE),
        7 => org.grant_org(User, "omar@example.com", &[]),
        6 => org.grant("sandbox", User, "maria@example.com", OWNER),
        4 => ["web-shop", "payments-staging"]
            .into_iter()
            .for_each(|project| org.grant(project, User, "yusuf@example.com", WRITE)),
        2 => org.grant("payments-staging", Key, "ciwqzrtk", &[]),
        _ => {}
    }
}

pub async fn live_through(atlas: &Atlas, config: &Config) -> anyhow::Result<()> {
    let mut config = config.clone();
    config.webhooks.clear();
    config.schedule = Schedule::Every(Duration::from_secs(24 * 3600));
    let (secrets, store) = (config.unlock()?, Store::open_to_audit(&config.database, Check::IfQuick).await?);
    let mut previous: Option<Arc<Auditor>> = None;
    for days_ago in (0..=DAYS).rev() {
        let clock_offset = -TimeDelta::days(days_ago);
        atlas.edit(|org| {
            org.clock = clock_offset - TimeDelta::minutes(3);
            happen(org, days_ago);
            org.clock = clock_offset;
        });
        let services =
            Services { clock: Arc::new(move || crate::model::now() + clock_offset), ..Services::new(store.clone()) };
        let auditor = Auditor::start(services, &config, &secrets, previous.as_deref(), false)?;
        previous.insert(auditor).poll(&Arc::default()).await?;
    }
    if let Some(auditor) = previous {
        auditor.sign_out(None).await;
    }
    store.close().await;
    Ok(())
}
