//! A history is a list of steps that act on Atlas, the config and the daemon. This file generates, runs and shrinks it.

use fastrand::Rng;

use super::run::{Run, Summary};
use super::step::Step;
use super::transcript;

#[derive(Clone)]
pub struct History {
    seed: u64,
    pub steps: Vec<Step>,
}

impl History {
    /// Generates the history of a seed. One history in three has no faults.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut steps = Vec::new();

        // Most histories begin with a clean first poll. In the others, the first poll can meet changes and faults.
        if rng.u8(..6) > 0 {
            steps.push(Step::Checkpoint);
        }

        let is_fault_free = seed.is_multiple_of(3);
        for _ in 0..rng.u8(6..20) {
            let step = if is_fault_free { Step::random_without_faults(&mut rng) } else { Step::random(&mut rng) };
            steps.push(step);
        }
        Self { seed, steps }
    }

    /// Runs the steps and a final checkpoint. An error holds the log of the run, followed by the check that failed.
    pub fn run(&self) -> Result<Summary, String> {
        // The product draws from the thread's own generator.
        fastrand::seed(self.seed);
        transcript::start(&format!("history-{}", self.seed));

        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            let mut run = Run::new(self.seed);
            for step in self.steps.iter().chain([&Step::Checkpoint]) {
                if let Err(failure) = run.step(*step).await {
                    return Err(format!("{}\n{failure}", run.log()));
                }
            }
            Ok(run.summary())
        })
    }

    /// Removes every step and every fault that a failure does not need. Returns the shorter history and its failure.
    pub fn shrink(mut self, mut failure: String) -> (Self, String) {
        while let Some((simpler, simpler_failure)) = self.find_simpler_failing_history() {
            self = simpler;
            failure = simpler_failure;
        }
        (self, failure)
    }

    /// Tries to remove each step, and then only its faults, from the last step to the first.
    fn find_simpler_failing_history(&self) -> Option<(Self, String)> {
        for index in (0..self.steps.len()).rev() {
            let mut without_step = self.clone();
            without_step.steps.remove(index);

            let mut without_faults = self.clone();
            without_faults.steps[index] = self.steps[index].without_faults();

            for candidate in [without_step, without_faults] {
                if candidate.steps != self.steps
                    && let Err(failure) = candidate.run()
                {
                    return Some((candidate, failure));
                }
            }
        }
        None
    }
}
