//! The deterministic simulation. It runs the real planner, driver and judge through thousands of generated histories,
//! on a fake clock and without a network.
//!
//! 1. `history` turns a seed into a list of steps. `step` lists the kinds of step.
//! 2. `run` performs each step. A step changes Atlas (`world`, `changes`), edits the config (`config`), or lets the
//!    audit read Atlas, with or without faults.
//! 3. `oracle` compares what the audit reported with what really happened. Its module comment says where a check goes.
//!
//! `ATLAS_AUDIT_HISTORIES` sets how many histories are run, and `ATLAS_AUDIT_SEED` sets the seed of the first.
//! One history in 50 uses a real SQLite database, and `ATLAS_AUDIT_SQLITE=1` makes all of them do so.
//!
//! A seed stands for a history only as long as the order and number of random draws stay the same. After a change to
//! them, the seeds of the rare histories below no longer produce the coincidences that they were chosen for.

mod changes;
mod config;
mod history;
mod oracle;
mod questions;
mod receivers;
mod run;
mod situations;
mod step;
mod storage;
mod terraform;
mod transcript;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use fastrand::Rng;
use history::History;
use run::Summary;

use crate::vitals::lock;

const DEFAULT_HISTORIES: u64 = 600;

/// No further history is started after this many have failed.
const MAX_FAILURES: usize = 30;

/// The histories must raise every type of event, except those about webhooks, a new address, an unknown status and the
/// audit's own secret.
const MIN_EVENT_TYPES: usize = 28;

fn seeds() -> Range<u64> {
    let first = number_from_env("ATLAS_AUDIT_SEED", 0);
    let count = number_from_env("ATLAS_AUDIT_HISTORIES", DEFAULT_HISTORIES);
    first..first + count
}

fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// Picks one of `choices` with a single random draw.
fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// The combined results of many histories.
#[derive(Default)]
struct Totals {
    events_by_type: BTreeMap<String, usize>,
    predicted_events: usize,
    failures: Vec<String>,
}

impl Totals {
    fn add(&mut self, summary: Summary) {
        self.predicted_events += summary.predicted_events;
        for event_type in summary.event_types {
            *self.events_by_type.entry(event_type).or_default() += 1;
        }
    }
}

/// Runs the history of each seed, on as many threads as there are cores.
fn run_in_parallel(seeds: Range<u64>) -> Totals {
    let queue = Mutex::new(seeds);
    let totals = Mutex::new(Totals::default());
    let threads = std::thread::available_parallelism().map_or(1, usize::from);

    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| run_queued_histories(&queue, &totals));
        }
    });
    totals.into_inner().unwrap()
}

fn run_queued_histories(queue: &Mutex<Range<u64>>, totals: &Mutex<Totals>) {
    while lock(totals).failures.len() < MAX_FAILURES {
        let Some(seed) = lock(queue).next() else {
            return;
        };
        let history = History::new(seed);
        match history.run() {
            Ok(summary) => lock(totals).add(summary),
            Err(failure) => {
                let (shrunk, failure) = history.shrink(failure);
                println!("ATLAS_AUDIT_SEED={seed} fails");
                let report = format!("ATLAS_AUDIT_SEED={seed} fails. Shrunk to {:?}:\n{failure}", shrunk.steps);
                lock(totals).failures.push(report);
            }
        }
    }
}

#[test]
fn every_history_keeps_the_six_rules() {
    let Totals { events_by_type, predicted_events, failures } = run_in_parallel(seeds());
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));

    let histories = seeds().count() as u64;
    let events: usize = events_by_type.values().sum();
    println!(
        "{histories} histories raised {events} events, {predicted_events} of them predicted in full: {events_by_type:?}"
    );

    if histories >= DEFAULT_HISTORIES {
        assert!(events_by_type.len() >= MIN_EVENT_TYPES, "the histories raise too few types: {events_by_type:?}");
        assert!(predicted_events > events / 4, "the oracle predicts too little");
    }
}

/// Each of these histories has a coincidence that occurs only once in thousands of histories.
#[test]
fn rare_histories_keep_them_too() {
    let seeds = [
        6699, 7421, 11512, 29813, 31880, 44854, 47933, 54494, 54832, 68105, 79333, 83728, 87404, 87988, 91534, 94639,
        94997,
    ];
    for seed in seeds {
        assert_eq!(History::new(seed).run().err(), None, "ATLAS_AUDIT_SEED={seed}");
    }
}
