//! The real planner, driver and judge against thousands of made-up histories, on a fake clock and without a network.
//!
//! ATLAS_AUDIT_HISTORIES sets how many are run, and ATLAS_AUDIT_SEED the first one's seed.

mod changes;
mod config;
mod history;
mod oracle;
mod run;
mod situations;
mod step;
mod storage;
mod terraform;
mod transcript;
mod world;

use std::collections::BTreeMap;
use std::sync::Mutex;

use history::History;

use crate::vitals::lock;

const MOST_FAILURES: usize = 30;

fn seeds() -> std::ops::Range<u64> {
    let number = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("ATLAS_AUDIT_SEED", 0);
    first..first + number("ATLAS_AUDIT_HISTORIES", 600)
}

/// Drops every step that the failure does not need.
fn shrink(mut history: History, mut failure: String) -> (History, String) {
    let mut index = history.steps.len();
    while let Some(next) = index.checked_sub(1) {
        let mut smaller = history.clone();
        smaller.steps.remove(next);
        let mut calmer = history.clone();
        calmer.steps[next] = calmer.steps[next].calmed();
        let candidates = [smaller, calmer].into_iter().filter(|it| it.steps != history.steps);
        match candidates.into_iter().find_map(|it| Some((it.run().err()?, it))) {
            Some((again, it)) => (index, failure, history) = (it.steps.len(), again, it),
            None => index = next,
        }
    }
    (history, failure)
}

#[test]
fn every_history_keeps_the_six_rules() {
    let count = seeds().count();
    let (seeds, failures) = (Mutex::new(seeds()), Mutex::new(Vec::new()));
    let (told, predicted) = (Mutex::new(BTreeMap::new()), Mutex::new(0));
    let run = || {
        for seed in std::iter::from_fn(|| lock(&seeds).next().filter(|_| lock(&failures).len() < MOST_FAILURES)) {
            match History::new(seed).run() {
                Ok(summary) => {
                    *lock(&predicted) += summary.predicted;
                    summary.event_types.into_iter().for_each(|kind| *lock(&told).entry(kind).or_insert(0_usize) += 1);
                }
                Err(failure) => {
                    let (History { steps, .. }, failure) = shrink(History::new(seed), failure);
                    println!("ATLAS_AUDIT_SEED={seed} fails");
                    lock(&failures).push(format!("ATLAS_AUDIT_SEED={seed} fails. Shrunk to {steps:?}:\n{failure}"));
                }
            }
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(run))));

    let (told, predicted, failures) = (lock(&told), *lock(&predicted), lock(&failures));
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    let events: usize = told.values().sum();
    println!("{count} histories raised {events} events, {predicted} of them predicted in full: {told:?}");
    // Every type but those about webhooks, a new address, an unknown status and the audit's own secret.
    assert!(count < 600 || told.len() >= 28, "the histories have become too tame: {told:?}");
    assert!(count < 600 || predicted > events / 4, "the oracle predicts too little");
}

/// Each has a coincidence that takes tens of thousands of histories to meet.
#[test]
fn rare_histories_keep_them_too() {
    let seeds =
        [7421, 11512, 29813, 31880, 44854, 47933, 54494, 54832, 68105, 79333, 83728, 87404, 87988, 91534, 94639, 94997];
    for seed in seeds {
        assert_eq!(History::new(seed).run().err(), None, "ATLAS_AUDIT_SEED={seed}");
    }
}
