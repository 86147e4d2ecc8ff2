//! Tests of specific histories, for what the oracle does not judge: wording, single fields, which requests are made,
//! and how long an alert waits. All times are on the fake clock.

mod alarms;
mod baselines;
mod check;
mod discovery;
mod fast_lane;
mod faults;
mod feeds;
mod inspect;
mod invitations;
mod losses;
mod members;
mod pacing;
mod projects;
mod reading;
mod rig;
mod transient;
mod violations;

/// What nearly every situation uses.
mod prelude {
    pub use chrono::TimeDelta;
    pub use serde_json::{Value, json};

    pub use super::faults::{ALWAYS, Fault};
    pub use super::inspect::{NO_EVENTS, assert_data, column, summaries, types, types_and_severities};
    pub use super::rig::{ADA, ANYWHERE, BOB, DAY, EVE, Edit, HOUR, OFFICE, OWNER, READ, Rig, selector, wait_seconds};
    pub use crate::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
    pub use crate::fake_atlas::{Org, Permit};
    pub use crate::model::Source;
}
