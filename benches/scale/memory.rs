//! Measures the daemon's memory: its peak, and whether it grows over time.

use std::process::Command;

use crate::daemon::Daemon;
use crate::measure::at_most;
use crate::rig::{EVERY_SOURCE, Rig};
use crate::simulator::Scale;

const POLL_EVERY_SECOND: &str = "schedule = \"* * * * * *\"";

const ROUTES: [&str; 7] =
    ["", "metrics", "access", "events", "access.csv", "api/v1/access", "person?user=user400@example.com"];

pub fn with_site_in_use() {
    let rig = Rig::new(Scale { orgs: 1, projects: 250, users: 500, delay_ms: 80 });
    rig.configure("schedule = \"10s\"\n[http]\nlisten = \"127.0.0.1:0\"", EVERY_SOURCE);

    let mut daemon = Daemon::start(&rig);
    let line = daemon.wait_for_line("http://");
    let site_url = line.split(' ').find(|word| word.starts_with("http://")).unwrap().trim_end_matches('/');

    for _ in 0..4 {
        daemon.wait_for_poll();
        rig.simulator.change("a new owner");
        for route in ROUTES {
            let url = format!("{site_url}/{route}");
            let status = Command::new("curl").args(["-sf", "--noproxy", "*", "-o", "/dev/null", &url]).status();
            daemon.assert_running();
            assert!(status.unwrap().success(), "{route}");
        }
    }

    at_most("the daemon with its site in use, at its peak", daemon.peak_megabytes(), "MB", 64.0, "");
}

pub fn between_polls() {
    let rig = Rig::new(Scale { orgs: 1, projects: 250, users: 40, delay_ms: 0 });
    rig.configure(POLL_EVERY_SECOND, EVERY_SOURCE);
    let mut daemon = Daemon::start(&rig);

    let mut samples = Vec::new();
    for _ in 0..1100 {
        daemon.wait_for_poll();
        // This keeps the simulator's list of requests from growing.
        rig.simulator.take_requests();
        samples.push(daemon.resident_megabytes());
    }

    let highest = samples.iter().copied().fold(0.0, f64::max);
    at_most("resident between polls, at its highest", highest, "MB", 40.0, "");

    let means: Vec<f64> = samples.chunks(100).map(|hundred| hundred.iter().sum::<f64>() / 100.0).collect();
    let growth = means[10] - means[1];
    at_most("growth from the second hundred polls to the eleventh", growth, "MB", 0.5, &format!("{means:.1?}"));
}

pub fn project_churn() {
    let rig = Rig::new(Scale { orgs: 1, projects: 10, users: 40, delay_ms: 0 });
    rig.configure(POLL_EVERY_SECOND, EVERY_SOURCE);
    let mut daemon = Daemon::start(&rig);

    // The first thousand projects fill SQLite's cache, so growth is measured over the second thousand.
    replace_a_thousand_projects(&rig, &mut daemon);
    let before = daemon.resident_megabytes();
    replace_a_thousand_projects(&rig, &mut daemon);
    let after = daemon.resident_megabytes();

    let deletions = rig.simulator.alert_count_of("project.removed");
    let basis = format!("from {before:.1} to {after:.1} MB; {deletions} deletions told in all");
    at_most("growth over 1,000 projects that come and go", after - before, "MB", 0.5, &basis);
}

fn replace_a_thousand_projects(rig: &Rig, daemon: &mut Daemon) {
    for _ in 0..100 {
        rig.simulator.change("replace ten projects");
        daemon.wait_for_poll();
        rig.simulator.take_requests();
    }
}
