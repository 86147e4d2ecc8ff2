//! atlas-audit answers, for MongoDB Atlas: who can get in, what changed, and who did it.
//!
//! The product is the binary. This library only lets it and the tests share code, and promises no Rust API.
//! docs/architecture.md explains the modules.

mod atlas;
mod audit;
mod cli;
mod config;
mod daemon;
#[doc(hidden)]
pub mod fake_atlas;
mod files;
mod judge;
mod model;
mod net;
mod notify;
mod output;
mod panics;
mod plan;
mod query;
mod report;
mod review;
mod roster;
mod routing;
mod rules;
mod settings;
mod sheet;
#[cfg(test)]
mod simulation;
mod sources;
mod store;
mod terraform;
mod vitals;
mod web;

pub use cli::main;
/// Its name up to version 0.2.
#[doc(hidden)]
pub use fake_atlas as simulator;
