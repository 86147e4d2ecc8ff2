//! The oracle knows the true history of one organization, and checks the audit's events and answers against it.
//!
//! It reads events as JSON, as a receiver does. It takes nothing from the planner or the judge: no code, no list of
//! what is watched, and no reason why an event may be missing. A failure that starts with "rule 3" refers to the six
//! rules in `docs/architecture.md`.
//!
//! A *checkpoint* is a poll with no fault and no concurrent change, after which the audit must have caught up. A new
//! check goes into the module that runs at the right time:
//!
//! | Module | Runs | Checks that |
//! |---|---|---|
//! | `per_event` | for each event | the event is true, and the right webhooks get it |
//! | `checkpoint` | at each checkpoint | no lasting change was left out |
//! | `checkpoint::queries` | at each checkpoint | queries give the true answers |
//! | `prediction` | at a checkpoint with no fault since the last | exactly the predicted events were raised |
//! | `alarms` | for each alarm, after an outage and at each checkpoint | alarms name what is broken, and nothing else |
//!
//! The other modules check nothing. `truth`, `violations` and `projects` work out what the audit should find, `event`
//! and `feed` read JSON, and `log` describes a run for whoever has to understand a failure.

mod alarms;
mod checkpoint;
mod event;
mod feed;
mod log;
mod per_event;
mod prediction;
mod projects;
mod truth;
mod violations;

use std::collections::{BTreeMap, BTreeSet};

pub use checkpoint::{CommandAnswers, ProjectAnswers, QueryAnswers};
use chrono::{DateTime, Utc};
pub use event::Event;
use per_event::LastReport;
use projects::{ProjectBounds, ProjectNames};

use super::config::{Alerting, Watching};
use super::world::{Snapshot, World};

/// The error describes the check that failed.
pub type CheckResult = Result<(), String>;

type Time = DateTime<Utc>;
type ProjectIds = BTreeSet<String>;

/// Fails the current check with a message unless a condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}
use require;

/// What the oracle remembers of a checkpoint that passed.
struct Checkpoint {
    at: Time,
    /// The index of the snapshot that the poll read.
    snapshot_index: usize,
    /// How many events had been raised when the poll ended.
    event_count: usize,
    watched: ProjectBounds,
}

/// The worst thing that has happened since the last checkpoint.
#[derive(Clone, Copy, PartialEq)]
enum Disturbance {
    None,
    /// Reads failed, feed entries were delayed, the config was edited, or Atlas was read between two changes.
    Faults,
    /// The credentials could read less for a while.
    Demotion,
}

pub struct Oracle {
    /// A line for each change and each event. The run drains it.
    pub log: Vec<String>,
    /// How many events the oracle has predicted in full.
    pub predicted_events: usize,
    logged_snapshots: usize,

    /// The configs since the last checkpoint. The first was in force at the checkpoint, and the last is current.
    recent_configs: Vec<Watching>,
    /// The configs since the start of the history.
    all_configs: Vec<Watching>,
    alerting: Alerting,

    step_started_at: Time,
    disturbance: Disturbance,
    /// The start of the latest step in which a request to Atlas or a read of the roster may have failed.
    last_possible_failure: Time,
    last_checkpoint: Option<Checkpoint>,

    /// Every project that may have been watched at some time before the last checkpoint.
    ever_watched: ProjectIds,
    project_names: ProjectNames,

    /// Every event so far, oldest first.
    events: Vec<Event>,
    /// The latest report on each item whose state events describe, such as a membership or a network.
    last_reports: BTreeMap<String, LastReport>,
    /// The latest start event of each open condition, by its key. Its `webhooks` are all that got any of its starts.
    open_conditions: BTreeMap<String, Event>,
    /// The value of `open_conditions` at the last checkpoint.
    open_conditions_at_checkpoint: BTreeMap<String, Event>,
}

impl Oracle {
    pub fn new(config: &Watching, alerting: &Alerting) -> Self {
        Self {
            log: Vec::new(),
            predicted_events: 0,
            logged_snapshots: 0,
            recent_configs: vec![config.clone()],
            all_configs: vec![config.clone()],
            alerting: alerting.clone(),
            step_started_at: Time::default(),
            disturbance: Disturbance::None,
            last_possible_failure: Time::default(),
            last_checkpoint: None,
            ever_watched: ProjectIds::new(),
            project_names: ProjectNames::default(),
            events: Vec::new(),
            last_reports: BTreeMap::new(),
            open_conditions: BTreeMap::new(),
            open_conditions_at_checkpoint: BTreeMap::new(),
        }
    }

    /// Records an edit of the config.
    pub fn configure(&mut self, config: &Watching, alerting: &Alerting) {
        if config != self.config() {
            self.recent_configs.push(config.clone());
            self.all_configs.push(config.clone());
        }
        if alerting.muting != self.alerting.muting {
            self.project_names.reset_muting();
        }
        self.alerting = alerting.clone();
    }

    pub fn begin_step(&mut self, now: Time) {
        self.step_started_at = now;
    }

    pub fn note_fault(&mut self) {
        if self.is_fault_free() {
            self.disturbance = Disturbance::Faults;
        }
    }

    pub fn note_demotion(&mut self) {
        self.disturbance = Disturbance::Demotion;
    }

    /// Whether there has been no fault since the last checkpoint.
    pub fn is_fault_free(&self) -> bool {
        self.disturbance == Disturbance::None
    }

    /// Catches up with the world's changes. Then checks each new event by itself, and records it.
    pub fn check_new_events(&mut self, events: Vec<Event>, world: &World) -> CheckResult {
        for index in self.logged_snapshots..world.snapshots.len() {
            self.log.push(log::describe_change(&world.snapshots, index));
        }
        self.logged_snapshots = world.snapshots.len();

        if !self.is_fault_free() || !world.failed.is_empty() {
            let step_start = self.step_started_at.min(world.now());
            self.last_possible_failure = self.last_possible_failure.max(step_start);
        }
        self.project_names.observe(snapshots_since(&world.snapshots, self.step_started_at));

        for event in events {
            self.log.push(log::describe_event(&event));
            self.check_event(&event, world)?;
            self.events.push(event);
        }
        Ok(())
    }

    fn config(&self) -> &Watching {
        self.recent_configs.last().unwrap()
    }

    /// Whether the credentials, projects and sources have stayed the same since the last checkpoint.
    fn is_config_unchanged(&self) -> bool {
        self.recent_configs.len() == 1
    }

    fn was_demoted(&self) -> bool {
        self.disturbance == Disturbance::Demotion
    }

    /// Returns the projects that were watched at the last checkpoint. Before the first checkpoint there are none.
    fn watched_at_checkpoint(&self) -> ProjectBounds {
        self.last_checkpoint.as_ref().map(|checkpoint| checkpoint.watched.clone()).unwrap_or_default()
    }

    /// Returns the last checkpoint if the present can be compared with it: it watched some project, and the config has
    /// not changed since.
    fn comparable_checkpoint(&self) -> Option<&Checkpoint> {
        let checkpoint = self.last_checkpoint.as_ref()?;
        let is_comparable = self.is_config_unchanged() && !checkpoint.watched.surely.is_empty();
        is_comparable.then_some(checkpoint)
    }

    fn events_until_checkpoint(&self) -> &[Event] {
        let count = self.last_checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.event_count);
        &self.events[..count]
    }

    fn events_since_checkpoint(&self) -> &[Event] {
        &self.events[self.events_until_checkpoint().len()..]
    }

    /// Returns the snapshot that the last checkpoint read, and all later ones.
    fn snapshots_since_checkpoint<'a>(&self, world: &'a World) -> &'a [Snapshot] {
        let first = self.last_checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.snapshot_index);
        &world.snapshots[first..]
    }
}

/// Returns the snapshot that was current at `time`, and all later ones.
fn snapshots_since(snapshots: &[Snapshot], time: Time) -> &[Snapshot] {
    let first = snapshots.iter().rposition(|snapshot| snapshot.at <= time).unwrap_or(0);
    &snapshots[first..]
}

/// Returns the snapshot that was current at `time`, and all earlier ones.
fn snapshots_until(snapshots: &[Snapshot], time: Time) -> &[Snapshot] {
    let count = snapshots.iter().take_while(|snapshot| snapshot.at <= time).count();
    &snapshots[..count]
}
