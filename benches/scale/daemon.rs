//! The daemon when nothing happens, and when one thing does.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::mpsc::{Receiver, channel};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::at_most;
use crate::changes::{Change, EVERYWHERE, IN_A_PROJECT};
use crate::rig::{Process, Rig};

const POLLED: &str = "poll finished";

/// A running daemon. If it goes away, the benchmark ends with its exit status and last lines.
struct Daemon {
    process: Process,
    lines: Receiver<String>,
    last_lines: VecDeque<String>,
}

impl Daemon {
    fn start(rig: &Rig) -> Self {
        let mut child = rig.command("run").stderr(Stdio::piped()).spawn().unwrap();
        let (log, (sender, lines)) = (BufReader::new(child.stderr.take().unwrap()), channel());
        std::thread::spawn(move || log.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Self { process: Process(child), lines, last_lines: VecDeque::new() }
    }

    /// The next line of its log that holds `text`.
    fn wait_for(&mut self, text: &str) -> String {
        while let Ok(line) = self.lines.recv() {
            self.last_lines.truncate(19);
            self.last_lines.push_front(line.clone());
            if line.contains(text) {
                return line;
            }
        }
        let lines = Vec::from_iter(self.last_lines.iter().rev().map(String::as_str));
        panic!("the daemon ended with {}:\n{}", self.process.0.wait().unwrap(), lines.join("\n"))
    }

    fn check(&mut self) {
        if self.process.0.try_wait().unwrap().is_some() {
            self.wait_for("\n");
        }
    }

    fn megabytes(&mut self, field: &str) -> f64 {
        self.check();
        self.process.megabytes(field).unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.check();
        }
    }
}

/// Past its first poll. No other comes by itself, since it could only find a change sooner.
fn watching(projects: usize) -> (Rig, Daemon) {
    let rig = Rig::new(1, projects, 40, 80);
    rig.ask("furnish");
    rig.configure("schedule = \"24h\"", "");
    let mut daemon = Daemon::start(&rig);
    daemon.wait_for(POLLED);
    sleep(Duration::from_secs(2));
    (rig, daemon)
}

/// The seconds from a change to its webhook. It is made at the worst moment, just after its feed has been read.
fn time_to_tell(rig: &Rig, daemon: &mut Daemon, (name, event, _): &Change) -> f64 {
    let feed = if IN_A_PROJECT.iter().any(|it| it.0 == *name) { rig.ask("project") } else { "/orgs/".to_owned() };
    rig.requests();
    while !rig.requests().iter().any(|target| target.contains(&feed) && target.contains("/events")) {
        daemon.check();
        sleep(Duration::from_millis(10));
    }
    sleep(Duration::from_millis(200));
    let told = || rig.ask("told").split(' ').filter(|kind| kind == event).count();
    let (before, started) = (told(), Instant::now());
    rig.ask(name);
    while told() == before && started.elapsed().as_secs() < 200 {
        sleep(Duration::from_millis(20));
    }
    started.elapsed().as_secs_f64()
}

/// Each share of the changes has a daemon of its own, since they mostly wait.
fn tell_all<'a>(projects: usize, shares: impl Iterator<Item = &'a [Change]>, most: f64, prepare: fn(&Rig, &Daemon)) {
    std::thread::scope(|scope| {
        for changes in shares {
            let (rig, mut daemon) = watching(projects);
            scope.spawn(move || {
                prepare(&rig, &daemon);
                for change in changes {
                    at_most(
                        &format!("{}, {projects} projects", change.0),
                        time_to_tell(&rig, &mut daemon, change),
                        "s",
                        most,
                        "",
                    );
                }
            });
        }
    });
}

fn every_kind() -> impl Iterator<Item = &'static [Change]> {
    EVERYWHERE.chunks(3).chain(IN_A_PROJECT.chunks(3))
}

fn idle(projects: usize) {
    let (rig, _daemon) = watching(projects);
    let (_, size) = (rig.requests(), rig.database_bytes());
    sleep(Duration::from_secs(60));
    let requests = rig.requests();
    at_most(
        &format!("an idle organization, {projects} projects"),
        requests.len() as f64,
        "requests a minute",
        145.0,
        "",
    );
    let share = |target: &String| {
        let path = target.split('?').next().unwrap();
        let refill = if path.contains("/groups/") { 100.0 } else { 250.0 };
        requests.iter().filter(|it| it.starts_with(path)).count() as f64 / refill * 100.0
    };
    at_most("its share of the busiest bucket", requests.iter().map(share).fold(0.0, f64::max), "%", 5.0, "");
    at_most("its database grows by", rig.database_bytes() - size, "bytes", 0.0, "");
}

pub fn fast_lane() {
    std::thread::scope(|scope| {
        scope.spawn(|| [25, 250].map(idle));
        tell_all(25, every_kind(), 20.0, |_, _| {});
    });
}

pub fn many_projects() {
    std::thread::scope(|scope| {
        scope.spawn(|| tell_all(250, IN_A_PROJECT.chunks(1), 150.0, |_, _| {}));
        tell_all(250, EVERYWHERE.chunks(7), 20.0, |_, _| {});
    });
}

pub fn stalled() {
    tell_all(25, every_kind(), 25.0, |rig, daemon| {
        rig.ask("stall");
        // A reload starts a full poll, which the stalled project holds up for longer than this takes.
        std::process::Command::new("kill").args(["-HUP", &daemon.process.0.id().to_string()]).status().unwrap();
        sleep(Duration::from_secs(8));
    });
}

pub fn at_full_size() {
    let rig = Rig::new(1, 250, 500, 80);
    rig.configure("schedule = \"10s\"\n[http]\nlisten = \"127.0.0.1:0\"", "");
    let mut daemon = Daemon::start(&rig);
    let line = daemon.wait_for("http://");
    let site = line.split(' ').find(|word| word.starts_with("http://")).unwrap().trim_end_matches('/');
    for _ in 0..4 {
        daemon.wait_for(POLLED);
        rig.ask("a new owner");
        for route in
            ["", "metrics", "access", "events", "access.csv", "api/v1/access", "person?user=user400@example.com"]
        {
            let mut curl = std::process::Command::new("curl");
            let status = curl.args(["-sf", "--noproxy", "*", "-o", "/dev/null", &format!("{site}/{route}")]).status();
            daemon.check();
            assert!(status.unwrap().success(), "{route}");
        }
    }
    at_most("the daemon with its site in use, at its peak", daemon.megabytes("VmHWM"), "MB", 64.0, "");
}

pub fn memory() {
    let rig = Rig::new(1, 250, 40, 0);
    rig.configure("schedule = \"* * * * * *\"", "");
    let mut daemon = Daemon::start(&rig);
    let sample = |_| (daemon.wait_for(POLLED), rig.requests(), daemon.megabytes("VmRSS")).2;
    let resident: Vec<f64> = (0..1100).map(sample).collect();
    let hundreds: Vec<f64> = resident.chunks(100).map(|chunk| chunk.iter().sum::<f64>() / 100.0).collect();
    at_most("resident between polls, at its highest", resident.iter().copied().fold(0.0, f64::max), "MB", 40.0, "");
    at_most(
        "growth from the second hundred polls to the eleventh",
        hundreds[10] - hundreds[1],
        "MB",
        0.5,
        &format!("{hundreds:.1?}"),
    );
}

pub fn project_churn() {
    let rig = Rig::new(1, 10, 40, 0);
    rig.configure("schedule = \"* * * * * *\"", "");
    let mut daemon = Daemon::start(&rig);
    let mut after = |rounds: usize| {
        for _ in 0..rounds {
            rig.ask("replace ten projects");
            daemon.wait_for(POLLED);
            rig.requests();
        }
        daemon.megabytes("VmRSS")
    };
    // SQLite's cache has filled by then.
    let (before, after) = (after(100), after(100));
    let removed = rig.ask("told").matches("project.removed").count();
    let basis = format!("from {before:.1} to {after:.1} MB; {removed} deletions told in all");
    at_most("growth over 1,000 projects that come and go", after - before, "MB", 0.5, &basis);
}
