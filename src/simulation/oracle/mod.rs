//! Knows the truth, and holds the events against it. It sees them as a receiver does, as JSON, and shares no code
//! with the planner or the judge.

mod claims;
mod duties;
mod truth;

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use serde_json::Value;

use super::world::Moment;
use crate::simulator::Permit;

type Time = DateTime<Utc>;
type Verdict = Result<(), String>;

macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}
use require;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// They all have the same selection and sources.
    pub credentials: Vec<(String, Permit)>,
    pub credentials_made: u32,
    pub projects: Option<String>,
    pub exclude: Vec<String>,
    pub has_users_only: bool,
    /// The filter of the webhook "pager". The webhook "all" has none.
    pub pager_projects: String,
}

impl Default for Config {
    fn default() -> Self {
        let (credentials, pager_projects) = (vec![("key-0".to_owned(), Permit::OrgOwner)], "prod*".to_owned());
        Self {
            credentials,
            credentials_made: 0,
            projects: None,
            exclude: Vec::new(),
            has_users_only: false,
            pager_projects,
        }
    }
}

#[derive(Clone)]
pub struct Told {
    pub event: Value,
    pub webhooks: BTreeSet<String>,
}

impl Told {
    fn text(&self, pointer: &str) -> &str {
        text(&self.event, pointer)
    }

    fn is(&self, kind: &str) -> bool {
        self.text("/type") == kind
    }

    fn time(&self) -> Time {
        self.text("/timestamp").parse().unwrap()
    }

    fn list(&self, pointer: &str) -> &[Value] {
        self.event.pointer(pointer).and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }

    /// The project, or the affected ones.
    fn projects(&self) -> impl Iterator<Item = &Value> {
        self.list("/data/affected_projects")
            .iter()
            .chain(Some(&self.event["data"]["project"]).filter(|it| it.is_object()))
    }

    fn names(&self, project: &str) -> bool {
        self.projects().any(|it| it["id"] == project)
    }
}

fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

/// A poll after which all was right.
struct Settled {
    moment: usize,
    at: Time,
    events: usize,
    watched: BTreeSet<String>,
}

pub struct Oracle {
    /// For whoever has to understand a failure.
    pub story: Vec<String>,
    moments_told: usize,
    /// Those since the last settled poll, the current one last.
    configs: Vec<Config>,
    events: Vec<Told>,
    settled: Option<Settled>,
    /// For each thing that events follow: the moment that they have brought it to, and what they last said of it.
    reached: BTreeMap<String, (usize, Value)>,
    /// By key: the latest start, and every webhook that got one.
    open: BTreeMap<String, Told>,
}

impl Oracle {
    pub fn new(config: &Config) -> Self {
        let (events, settled, reached, open) = Default::default();
        Self {
            story: vec![format!("{config:?}")],
            moments_told: 0,
            configs: vec![config.clone()],
            events,
            settled,
            reached,
            open,
        }
    }

    pub fn configure(&mut self, config: &Config) {
        self.story.push(format!("  {config:?}"));
        self.configs.push(config.clone());
    }

    fn config(&self) -> &Config {
        self.configs.last().unwrap()
    }

    /// Checks the events of a step that began at a time.
    pub fn hear(&mut self, events: Vec<Told>, past: &[Moment], began: Time) -> Verdict {
        for (index, moment) in past.iter().enumerate().skip(std::mem::replace(&mut self.moments_told, past.len())) {
            self.story.push(format!("  {} #{index}: {}", moment.at.format("%d %T%.3f"), truth::describe(past, index)));
        }
        for told in events {
            let (actor, time) = (told.text("/data/actor/name"), told.time().format("%d %T%.3f"));
            self.story.push(format!(
                "  {time} > {} {} {} [{actor}]",
                told.text("/type"),
                told.text("/severity"),
                told.text("/summary")
            ));
            self.check_event(&told, past, began)?;
            self.events.push(told);
        }
        Ok(())
    }
}
