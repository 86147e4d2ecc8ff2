//! The daemon when nothing happens, and when one thing does.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::at_most;
use crate::rig::{Process, Rig};

/// The daemon, and an item for each poll that it finishes.
fn daemon(rig: &Rig) -> (Process, impl Iterator<Item = String> + use<>) {
    let mut child = rig.command("run").stderr(Stdio::piped()).spawn().unwrap();
    let log = BufReader::new(child.stderr.take().unwrap());
    (Process(child), log.lines().map(Result::unwrap).filter(|line| line.contains("poll finished")))
}

pub fn fast_lane() {
    let rig = Rig::new(1, 250, 40, 80);
    rig.configure("", "");
    // Stays clear of the default schedule's next full poll.
    while chrono::Utc::now().timestamp() % 300 > 170 {
        sleep(Duration::from_secs(1));
    }
    let (_daemon, mut polls) = daemon(&rig);
    polls.next();
    sleep(Duration::from_secs(2));
    let (_, size) = (rig.requests(), rig.database_bytes());
    sleep(Duration::from_secs(60));
    at_most("idle organization", rig.requests().len() as f64, "requests a minute", 12.0, "");
    at_most("idle database growth", rig.database_bytes() - size, "bytes a minute", 0.0, "");

    // The worst moment for a change is just after a look.
    while rig.requests().is_empty() {
        sleep(Duration::from_millis(20));
    }
    sleep(Duration::from_millis(300));
    let (_, delivered, started) = (rig.requests(), rig.ask("accepted"), Instant::now());
    rig.ask("new owner");
    while rig.ask("accepted") == delivered && started.elapsed().as_secs() < 300 {
        sleep(Duration::from_millis(20));
    }
    at_most("a new owner reaches the webhook in", started.elapsed().as_secs_f64(), "s", 20.0, "");
    at_most("and costs", rig.requests().len() as f64, "requests", 25.0, "");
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
