//! One history: what is done to Atlas, to the config and to the daemon, step by step.

use fastrand::Rng;

use super::run::{Run, Summary};
use super::step::Step;

#[derive(Clone)]
pub struct History {
    seed: u64,
    pub steps: Vec<Step>,
}

impl History {
    /// One in three has no faults.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let step = if seed.is_multiple_of(3) { Step::without_faults } else { Step::any };
        let mut steps = Vec::from_iter((rng.u8(..6) > 0).then_some(Step::Settle));
        steps.extend((0..rng.u8(6..20)).map(|_| step(&mut rng)));
        Self { seed, steps }
    }

    /// The error has the story up to what went wrong.
    pub fn run(&self) -> Result<Summary, String> {
        fastrand::seed(self.seed);
        super::transcript::start(&format!("history-{}", self.seed));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            let mut run = Run::new(self.seed);
            for step in self.steps.iter().chain([&Step::Settle]) {
                run.step(*step).await.map_err(|failure| format!("{}\n{failure}", run.story()))?;
            }
            Ok(run.summary())
        })
    }
}
