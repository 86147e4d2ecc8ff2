//! Decisions as pure functions: what changed, what it means, who did it. The clock is always passed in.

pub mod access;
pub mod attribution;
pub mod compare;
pub mod explain;
pub mod health;
pub mod legacy;
pub mod policy;
pub mod projects;
pub mod transient;
pub mod transition;

use crate::model::Event;

/// An event, and the key under which it may be raised only once.
pub struct Once {
    pub key: String,
    pub event: Event,
}

/// Splits the difference between the conditions that are `open` and those that hold now into the events that
/// open new ones and the opening events of those that have ended.
pub fn reconcile(open: Vec<Event>, holding: Vec<Event>) -> (Vec<Event>, Vec<Event>) {
    let keys = |events: &[Event]| events.iter().map(|e| e.data.condition.clone()).collect();
    let (was, is): (std::collections::HashSet<_>, std::collections::HashSet<_>) = (keys(&open), keys(&holding));
    let started = holding.into_iter().filter(|event| !was.contains(&event.data.condition)).collect();
    let ended = open.into_iter().filter(|event| !is.contains(&event.data.condition)).collect();
    (started, ended)
}
