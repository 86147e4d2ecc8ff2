//! The promises, tested through the real binary, real HTTP and real SQLite.
//!
//! Tests marked `#[ignore]` need other people's programs, the recordings or a long time. `.ci/run` runs them.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod actors;
mod browser;
mod campaign;
mod changes;
mod config;
mod daemon;
mod database;
mod delivery;
mod docs;
mod fast_lane;
mod formats;
mod harness;
mod history;
mod others;
mod paths;
mod policy;
mod properties;
mod reading;
mod recordings;
mod review;
mod sequences;
mod service;
mod signing_in;
mod site;
mod upgrade;
mod ways_in;
