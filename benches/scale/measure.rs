//! Times jobs, and prints each figure beside its target.

use std::time::Duration;

/// Prints a figure that should not exceed `limit`. `basis` says what the figure was computed from, and may be empty.
pub fn at_most(label: &str, value: f64, unit: &str, limit: f64, basis: &str) {
    let verdict = if value <= limit { "met" } else { "MISSED" };
    println!("  {verdict:6} {label}: {value:.2} {unit} (at most {limit}) {basis}");
}

/// Prints a figure that should reach `limit`. `basis` says what the figure was computed from, and may be empty.
pub fn at_least(label: &str, value: f64, unit: &str, limit: f64, basis: &str) {
    let verdict = if value >= limit { "met" } else { "MISSED" };
    println!("  {verdict:6} {label}: {value:.2} {unit} (at least {limit}) {basis}");
}

/// Prints the ratio of two times in seconds, which should not exceed `limit`.
pub fn ratio_at_most(label: &str, seconds: f64, reference_seconds: f64, unit: &str, limit: f64) {
    at_most(label, seconds / reference_seconds, unit, limit, &versus(seconds, reference_seconds));
}

pub fn versus(seconds: f64, reference_seconds: f64) -> String {
    format!("{seconds:.3} s against {reference_seconds:.3} s")
}

/// Returns the median time of each job in seconds. The jobs take turns, so that noise affects them alike.
pub fn medians<const N: usize>(rounds: usize, jobs: [&dyn Fn() -> Duration; N]) -> [f64; N] {
    let mut times_by_job = [const { Vec::new() }; N];
    for _ in 0..rounds {
        for (job, times) in jobs.iter().zip(&mut times_by_job) {
            times.push(job());
        }
    }
    times_by_job.map(median_seconds)
}

fn median_seconds(mut times: Vec<Duration>) -> f64 {
    times.sort();
    times[times.len() / 2].as_secs_f64()
}
