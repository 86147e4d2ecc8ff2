//! Measures how soon the fast lane reports a change, and what it costs while nothing changes.

use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::changes::{Change, ORGANIZATION_CHANGES, PROJECT_CHANGES};
use crate::daemon::Daemon;
use crate::measure::at_most;
use crate::rig::{EVERY_SOURCE, Rig};
use crate::simulator::Scale;

/// How long to wait for an alert before the target counts as missed.
const MAX_ALERT_WAIT: Duration = Duration::from_secs(200);

/// The conditions under which changes are timed, and the target for each of them.
#[derive(Clone, Copy)]
struct Scenario {
    projects: usize,
    /// Whether a full poll is held up by a project that does not answer.
    has_stalled_poll: bool,
    max_seconds: f64,
}

pub fn few_projects() {
    let scenario = Scenario { projects: 25, has_stalled_poll: false, max_seconds: 20.0 };
    thread::scope(|scope| {
        scope.spawn(|| {
            measure_idle_cost(25);
            measure_idle_cost(250);
        });
        time_changes(scenario, all_changes_in_batches());
    });
}

pub fn many_projects() {
    let in_a_project = Scenario { projects: 250, has_stalled_poll: false, max_seconds: 150.0 };
    let in_the_organization = Scenario { max_seconds: 20.0, ..in_a_project };
    thread::scope(|scope| {
        scope.spawn(|| time_changes(in_a_project, PROJECT_CHANGES.chunks(1)));
        time_changes(in_the_organization, ORGANIZATION_CHANGES.chunks(7));
    });
}

pub fn stalled() {
    let scenario = Scenario { projects: 25, has_stalled_poll: true, max_seconds: 25.0 };
    time_changes(scenario, all_changes_in_batches());
}

fn all_changes_in_batches() -> impl Iterator<Item = &'static [Change]> {
    ORGANIZATION_CHANGES.chunks(3).chain(PROJECT_CHANGES.chunks(3))
}

/// Starts a daemon and waits until its first poll is over.
///
/// No other poll is scheduled during the benchmark, since a poll could only find a change sooner.
fn start_watching(projects: usize) -> (Rig, Daemon) {
    let rig = Rig::new(Scale { orgs: 1, projects, users: 40, delay_ms: 80 });
    rig.simulator.change("populate");
    rig.configure("schedule = \"24h\"", EVERY_SOURCE);

    let mut daemon = Daemon::start(&rig);
    daemon.wait_for_poll();
    sleep(Duration::from_secs(2));
    (rig, daemon)
}

/// Times every change. The batches run in parallel, each with a daemon of its own, since they mostly wait.
fn time_changes<'a>(scenario: Scenario, batches: impl Iterator<Item = &'a [Change]>) {
    thread::scope(|scope| {
        for batch in batches {
            let (rig, mut daemon) = start_watching(scenario.projects);
            scope.spawn(move || time_batch(scenario, batch, &rig, &mut daemon));
        }
    });
}

fn time_batch(scenario: Scenario, batch: &[Change], rig: &Rig, daemon: &mut Daemon) {
    if scenario.has_stalled_poll {
        rig.simulator.stall();
        // A reload starts a full poll, which the stalled project holds up for longer than the batch takes.
        daemon.reload();
        sleep(Duration::from_secs(8));
    }

    for change in batch {
        // The worst moment for a change is just after its feed has been read.
        wait_for_feed_read(rig, daemon, change);
        let seconds = time_until_alert(rig, change).as_secs_f64();

        let label = format!("{}, {} projects", change.name, scenario.projects);
        at_most(&label, seconds, "s", scenario.max_seconds, "");
    }
}

/// Waits until the daemon has just read the feed on which `change` will appear.
fn wait_for_feed_read(rig: &Rig, daemon: &mut Daemon, change: &Change) {
    let is_on_project_feed = PROJECT_CHANGES.iter().any(|project_change| project_change.name == change.name);
    let scope = if is_on_project_feed { rig.simulator.project_id() } else { "/orgs/".to_owned() };

    rig.simulator.take_requests();
    loop {
        let requests = rig.simulator.take_requests();
        if requests.iter().any(|target| target.contains(&scope) && target.contains("/events")) {
            break;
        }
        daemon.assert_running();
        sleep(Duration::from_millis(10));
    }
    sleep(Duration::from_millis(200));
}

/// Makes a change, and returns how long its alert takes to reach the receiver.
fn time_until_alert(rig: &Rig, change: &Change) -> Duration {
    let alerts_before = rig.simulator.alert_count_of(change.event_type);
    let started = Instant::now();
    rig.simulator.change(change.name);

    while rig.simulator.alert_count_of(change.event_type) == alerts_before && started.elapsed() < MAX_ALERT_WAIT {
        sleep(Duration::from_millis(20));
    }
    started.elapsed()
}

/// Measures the requests and the database's growth over a minute in which nothing changes.
fn measure_idle_cost(projects: usize) {
    let (rig, _daemon) = start_watching(projects);
    rig.simulator.take_requests();
    let bytes_before = rig.database_bytes();

    sleep(Duration::from_secs(60));
    let requests = rig.simulator.take_requests();

    let label = format!("an idle organization, {projects} projects");
    at_most(&label, requests.len() as f64, "requests a minute", 145.0, "");
    at_most("its share of the busiest bucket", max_rate_limit_percent(&requests), "%", 5.0, "");
    at_most("its database grows by", rig.database_bytes() - bytes_before, "bytes", 0.0, "");
}

/// Returns the highest percentage of any endpoint's rate limit that one minute's requests used.
fn max_rate_limit_percent(requests: &[String]) -> f64 {
    let mut max_percent: f64 = 0.0;
    for target in requests {
        let path = target.split('?').next().unwrap();
        let refill_per_minute = if path.contains("/groups/") { 100.0 } else { 250.0 };
        let request_count = requests.iter().filter(|other| other.starts_with(path)).count();
        max_percent = max_percent.max(request_count as f64 / refill_per_minute * 100.0);
    }
    max_percent
}
