//! `cargo bench [-- NAME…]` measures the release binary against a stand-in Atlas in another process.
//!
//! docs/performance.md has the method and the figures.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod changes;
mod daemon;
mod fast_lane;
mod floor;
mod measure;
mod memory;
mod polls;
mod process;
mod queries;
mod rig;
mod simulator;
mod states;

const BENCHMARKS: [(&str, fn()); 17] = [
    ("latency", polls::with_latency),
    ("scan", polls::scan),
    ("size", polls::at_full_size),
    ("growth", polls::growth),
    ("queries", queries::history),
    ("violations", queries::violations),
    ("drain", queries::drain),
    ("report", queries::report),
    ("signing", queries::signing),
    ("terraform", states::large),
    ("teams", polls::team_move),
    ("fast-lane", fast_lane::few_projects),
    ("many-projects", fast_lane::many_projects),
    ("stalled", fast_lane::stalled),
    ("daemon", memory::with_site_in_use),
    ("idle", memory::between_polls),
    ("churn", memory::project_churn),
];

fn main() {
    // Cargo passes flags of its own, such as `--bench`.
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect();
    if arguments.first().is_some_and(|first| first == simulator::SUBCOMMAND) {
        simulator::serve(&arguments[1..]);
        return;
    }

    let names = BENCHMARKS.map(|(name, _)| name);
    for argument in &arguments {
        assert!(names.contains(&argument.as_str()), "choose among {names:?}");
    }

    for (name, run) in BENCHMARKS {
        if arguments.is_empty() || arguments.iter().any(|argument| argument == name) {
            println!("\n{name}");
            run();
        }
    }
}
