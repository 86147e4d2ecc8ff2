//! Knows the truth about one organization, and holds the events against it. It sees them as a receiver does, as JSON,
//! and takes nothing from the planner or the judge: no code, no list of what is watched, and no excuse.
//!
//! | Module | Demands | When |
//! |---|---|---|
//! | `claims`, `routing` | that what an event says is true, and that the right webhooks get it | always |
//! | `settled`, `replay` | that nothing which lasts was left out | after each poll without faults |
//! | `prediction`, `stories` | exactly these events | if there has been no fault since the poll before |
//! | `alarms` | that alarms name what is broken, and nothing else | always |

mod alarms;
mod claims;
mod prediction;
mod replay;
mod routing;
mod settled;
mod stories;
mod told;
mod truth;
mod violations;

use std::collections::{BTreeMap, BTreeSet};

pub use told::Told;
use told::{Time, text};

use super::config::{Alerting, Watching};
use super::world::{Moment, World};

pub type Verdict = Result<(), String>;
type Ids = BTreeSet<String>;

macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}
use require;

/// The projects that the config has the audit watch. A name that it may or may not have seen leaves some in doubt.
#[derive(Clone, Default)]
struct Watched {
    surely: Ids,
    possibly: Ids,
}

/// A poll after which all was right.
struct Settled {
    moment: usize,
    at: Time,
    events: usize,
    watched: Watched,
}

/// The worst that has happened since the last settled poll.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Disturbance {
    None,
    /// Failed reads, withheld feed entries, or reads between the changes.
    Faults,
    /// The credentials could read less for a while.
    Demotion,
}

pub struct Oracle {
    /// For whoever has to understand a failure.
    pub story: Vec<String>,
    /// How many events it has predicted in full.
    pub predicted: usize,
    moments_heard: usize,
    step_began: Time,
    disturbance: Disturbance,
    /// When a request to Atlas, or a read of the roster, can last have failed.
    last_trouble: Time,
    /// Those since the last settled poll, the current one last.
    configs: Vec<Watching>,
    /// The same from the start.
    all_configs: Vec<Watching>,
    alerting: Alerting,
    events: Vec<Told>,
    settled: Option<Settled>,
    /// Every project that may have been watched at some time.
    ever_watched: Ids,
    names: routing::Names,
    /// For each thing that events follow: the moment that they have brought it to, and what they last said of it.
    reached: BTreeMap<String, (usize, serde_json::Value)>,
    /// By key: the latest start, with every webhook that got one.
    open: BTreeMap<String, Told>,
    /// The same at the last settled poll.
    open_when_settled: BTreeMap<String, Told>,
}

impl Oracle {
    pub fn new(config: &Watching, alerting: &Alerting) -> Self {
        let (story, predicted, moments_heard, step_began, events, settled) = Default::default();
        let (ever_watched, names, reached, open, open_when_settled) = Default::default();
        Self {
            story,
            predicted,
            moments_heard,
            step_began,
            disturbance: Disturbance::None,
            last_trouble: Time::default(),
            configs: vec![config.clone()],
            all_configs: vec![config.clone()],
            alerting: alerting.clone(),
            events,
            settled,
            ever_watched,
            names,
            reached,
            open,
            open_when_settled,
        }
    }

    pub fn configure(&mut self, config: &Watching, alerting: &Alerting) {
        if config != self.config() {
            self.configs.push(config.clone());
            self.all_configs.push(config.clone());
        }
        if alerting.muting != self.alerting.muting {
            self.names.forget_muted();
        }
        self.alerting = alerting.clone();
    }

    pub fn begin_step(&mut self, now: Time) {
        self.step_began = now;
    }

    pub fn note_fault(&mut self) {
        if self.is_calm() {
            self.disturbance = Disturbance::Faults;
        }
    }

    pub fn note_demotion(&mut self) {
        self.disturbance = Disturbance::Demotion;
    }

    pub fn is_calm(&self) -> bool {
        self.disturbance == Disturbance::None
    }

    fn config(&self) -> &Watching {
        self.configs.last().unwrap()
    }

    /// Whether the config has watched the same since the last settled poll.
    fn is_unchanged(&self) -> bool {
        self.configs.len() == 1
    }

    /// The events since the last settled poll.
    fn recent(&self) -> &[Told] {
        &self.events[self.settled.as_ref().map_or(0, |settled| settled.events)..]
    }

    /// The moments since the last settled poll, beginning with the one that it saw.
    fn since_settled<'a>(&self, past: &'a [Moment]) -> &'a [Moment] {
        &past[self.settled.as_ref().map_or(0, |settled| settled.moment)..]
    }

    /// Checks each new event by itself.
    pub fn hear(&mut self, events: Vec<Told>, world: &World) -> Verdict {
        let past = &world.past;
        for (index, moment) in past.iter().enumerate().skip(std::mem::replace(&mut self.moments_heard, past.len())) {
            self.story.push(format!("  {} #{index}: {}", moment.at.format("%d %T%.3f"), truth::describe(past, index)));
        }
        if !self.is_calm() || !world.failed.is_empty() {
            self.last_trouble = self.last_trouble.max(self.step_began.min(world.now()));
        }
        self.names.observe(past, self.step_began);
        let checked = events.into_iter().map(|told| {
            let [kind, severity, summary, actor] =
                ["/type", "/severity", "/summary", "/data/actor/name"].map(|pointer| told.text(pointer));
            self.story.push(format!("  {} > {kind} {severity} {summary} [{actor}]", told.at.format("%d %T%.3f")));
            self.check_routing(&told)?;
            self.check_alarm(&told, world)?;
            self.check_claims(&told, past)?;
            self.events.push(told);
            Ok(())
        });
        checked.collect()
    }
}
