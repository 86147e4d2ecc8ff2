//! The daemon when nothing happens, and when one thing does.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::at_most;
use crate::changes::{Change, EVERYWHERE, FAST_PROJECT, IN_A_FAST_PROJECT};
use crate::rig::{Process, Rig};

/// The daemon, and an item for each poll that it finishes.
fn daemon(rig: &Rig) -> (Process, impl Iterator<Item = String> + use<>) {
    let mut child = rig.command("run").stderr(Stdio::piped()).spawn().unwrap();
    let log = BufReader::new(child.stderr.take().unwrap());
    let is_routine = |line: &str| line.contains(" INFO ") || line.contains(" WARN ");
    let lines = log.lines().map(Result::unwrap).inspect(move |line| assert!(is_routine(line), "the daemon: {line}"));
    (Process(child), lines.filter(|line| line.contains("poll finished")))
}

/// Past its first poll. No other comes by itself, since it could only find a change sooner.
fn watching(org_settings: &str) -> (Rig, Process) {
    let rig = Rig::new(1, 250, 40, 80);
    rig.ask("furnish");
    rig.configure("schedule = \"24h\"", org_settings);
    let (process, mut polls) = daemon(&rig);
    polls.next();
    std::thread::spawn(move || polls.count());
    sleep(Duration::from_secs(2));
    (rig, process)
}

/// The seconds from a change to its webhook. It is made at the worst moment, just after the daemon has looked.
fn time_to_tell(rig: &Rig, (name, event, _): &Change) -> f64 {
    rig.requests();
    while !rig.requests().iter().any(|target| target.contains("/orgs/") && target.contains("/events")) {
        sleep(Duration::from_millis(10));
    }
    sleep(Duration::from_millis(200));
    let told = || rig.ask("told").split(' ').filter(|kind| kind == event).count();
    let (before, started) = (told(), Instant::now());
    rig.ask(name);
    while told() == before && started.elapsed().as_secs() < 90 {
        sleep(Duration::from_millis(20));
    }
    started.elapsed().as_secs_f64()
}

fn idle(rig: &Rig, what: &str, most: f64) {
    let (_, size) = (rig.requests(), rig.database_bytes());
    sleep(Duration::from_secs(60));
    at_most(what, rig.requests().len() as f64, "requests a minute", most, "");
    at_most("its database grows by", rig.database_bytes() - size, "bytes", 0.0, "");
}

/// Several daemons share the work, since they mostly wait.
pub fn fast_lane() {
    let fast = format!("fast_projects = [\"{FAST_PROJECT}\"]");
    let shares =
        EVERYWHERE.chunks(4).map(|changes| ("", changes, 24.0)).chain([(fast.as_str(), &IN_A_FAST_PROJECT[..], 28.0)]);
    std::thread::scope(|scope| {
        for (settings, changes, most) in shares {
            let (rig, daemon) = watching(settings);
            scope.spawn(move || {
                idle(&rig, format!("an idle organization {settings}").trim(), most);
                for change in changes {
                    at_most(change.0, time_to_tell(&rig, change), "s", 20.0, "");
                }
                drop(daemon);
            });
        }
    });
}

pub fn stalled() {
    std::thread::scope(|scope| {
        for changes in EVERYWHERE.chunks(3) {
            let (rig, daemon) = watching("");
            scope.spawn(move || {
                rig.ask("stall");
                // A reload starts a full poll, which the stalled project holds up for longer than this takes.
                std::process::Command::new("kill").args(["-HUP", &daemon.0.id().to_string()]).status().unwrap();
                sleep(Duration::from_secs(2));
                changes.iter().for_each(|change| at_most(change.0, time_to_tell(&rig, change), "s", 25.0, ""));
            });
        }
    });
}

pub fn at_full_size() {
    let (rig, port) =
        (Rig::new(1, 250, 500, 80), std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    rig.configure(&format!("schedule = \"10s\"\n[http]\nlisten = \"{port}\""), "");
    let (daemon, polls) = daemon(&rig);
    for _ in polls.take(4) {
        rig.ask("a new owner");
        for route in
            ["", "metrics", "access", "events", "access.csv", "api/v1/access", "person?user=user400@example.com"]
        {
            let mut curl = std::process::Command::new("curl");
            assert!(
                curl.args(["-sf", "--noproxy", "*", "-o", "/dev/null", &format!("http://{port}/{route}")])
                    .status()
                    .unwrap()
                    .success()
            );
        }
    }
    at_most("the daemon with its site in use, at its peak", daemon.megabytes("VmHWM").unwrap(), "MB", 64.0, "");
}

pub fn memory() {
    let rig = Rig::new(1, 250, 40, 0);
    rig.configure("schedule = \"* * * * * *\"", "");
    let (daemon, polls) = daemon(&rig);
    let sample = |_| (rig.requests(), daemon.megabytes("VmRSS").unwrap()).1;
    let resident: Vec<f64> = polls.take(1100).map(sample).collect();
    let hundreds: Vec<f64> = resident.chunks(100).map(|chunk| chunk.iter().sum::<f64>() / 100.0).collect();
    at_most("resident between polls, at its highest", resident.iter().copied().fold(0.0, f64::max), "MB", 25.0, "");
    at_most(
        "growth from the second hundred polls to the eleventh",
        hundreds[10] - hundreds[1],
        "MB",
        0.5,
        &format!("{hundreds:.1?}"),
    );
}
