//! atlas-audit answers, for MongoDB Atlas: who can get in, what changed, and who did it.
//!
//! The product is the binary. This library only lets it and the tests share code, and promises no Rust API.
//! docs/architecture.md explains the modules.

mod atlas;
mod audit;
mod cli;
mod config;
mod daemon;
mod files;
mod judge;
mod model;
mod net;
mod notify;
mod panics;
mod plan;
mod report;
mod roster;
mod sheet;
#[cfg(test)]
mod simulation;
#[doc(hidden)]
pub mod simulator;
mod store;
mod terraform;
mod vitals;
mod web;

pub use cli::main;
