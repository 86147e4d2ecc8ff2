//! The promises, tested through the real binary, real HTTP and real SQLite.
//!
//! Tests marked `#[ignore]` need other people's programs, the recordings or a long time. `.ci/run` runs them.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod accounting;
mod actors;
mod alertmanager;
mod browser;
mod campaign;
mod changes;
mod config;
mod container;
mod daemon;
mod database;
mod database_roles;
mod delivery;
mod docs;
mod drift;
mod fast_lane;
mod feed;
mod followup;
mod formats;
mod guides;
mod harness;
mod history;
mod inventory;
mod last_word;
mod leavers;
mod noise;
mod others;
mod paths;
mod policy;
mod present;
mod properties;
mod reach;
mod reading;
mod receivers;
mod recordings;
#[path = "../fixtures/released.rs"]
mod released;
mod review;
mod rosters;
mod scan;
mod sequences;
mod service;
mod settings;
mod signing;
mod signing_in;
mod site;
mod subjects;
mod summaries;
mod survival;
mod unjudged;
mod upgrade;
mod verify;
mod ways_in;
