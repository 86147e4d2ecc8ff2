//! Histories that are spelled out, for what the oracle does not judge: wording, single fields, which requests are
//! made, and how long an alert waits. All times are on the fake clock.

mod alarms;
mod baselines;
mod check;
mod discovery;
mod fast_lane;
mod feeds;
mod losses;
mod members;
mod pacing;
mod reading;
mod rig;
mod violations;
