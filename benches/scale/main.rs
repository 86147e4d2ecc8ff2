//! `cargo bench [-- NAME…]` measures the release binary against a simulator in another process.
//! docs/performance.md has the method and the figures.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod changes;
mod daemon;
mod floor;
mod polls;
mod queries;
mod rig;
mod states;

use std::time::Duration;

const BENCHMARKS: [(&str, fn()); 16] = [
    ("latency", polls::with_latency),
    ("scan", polls::scan),
    ("size", polls::at_full_size),
    ("growth", polls::growth),
    ("queries", queries::history),
    ("drain", queries::drain),
    ("report", queries::report),
    ("signing", queries::signing),
    ("terraform", states::large),
    ("teams", polls::team_move),
    ("fast-lane", daemon::fast_lane),
    ("many-projects", daemon::many_projects),
    ("stalled", daemon::stalled),
    ("daemon", daemon::at_full_size),
    ("idle", daemon::memory),
    ("churn", daemon::project_churn),
];

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect();
    if arguments.first().is_some_and(|first| first == "simulate") {
        return rig::simulate(&arguments[1..]);
    }
    assert!(
        arguments.iter().all(|asked| BENCHMARKS.iter().any(|(name, _)| name == asked)),
        "choose among {:?}",
        BENCHMARKS.map(|b| b.0)
    );
    for (name, run) in
        BENCHMARKS.into_iter().filter(|(name, _)| arguments.is_empty() || arguments.iter().any(|asked| asked == name))
    {
        println!("\n{name}");
        run();
    }
}

fn show(what: &str, value: f64, unit: &str, (met, target): (bool, String), basis: &str) {
    println!("  {:6} {what}: {value:.2} {unit} ({target}) {basis}", if met { "met" } else { "MISSED" });
}

fn at_most(what: &str, value: f64, unit: &str, limit: f64, basis: &str) {
    show(what, value, unit, (value <= limit, format!("at most {limit}")), basis);
}

fn at_least(what: &str, value: f64, unit: &str, limit: f64, basis: &str) {
    show(what, value, unit, (value >= limit, format!("at least {limit}")), basis);
}

/// The median seconds of each of several jobs, which take turns so that a noisy moment hits them alike.
fn medians<const N: usize>(rounds: usize, jobs: [&dyn Fn() -> Duration; N]) -> [f64; N] {
    let mut times = [(); N].map(|()| Vec::new());
    (0..rounds).for_each(|_| jobs.iter().zip(&mut times).for_each(|(job, times)| times.push(job())));
    times.map(|mut times| {
        times.sort();
        times[times.len() / 2].as_secs_f64()
    })
}

fn versus(ours: f64, theirs: f64) -> String {
    format!("{ours:.3} s against {theirs:.3} s")
}
