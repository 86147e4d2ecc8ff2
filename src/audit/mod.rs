//! Drives polls and the fast lane: it runs the reads that `plan` asks for, passes them to `judge`, and commits the
//! result. What to read and what to report is decided in those two modules.
//!
//! The [`Auditor`] owns the long-lived state, and gives each stage the parts that it uses:
//!
//! - `discovery` finds the organizations and projects.
//! - `poll` and `fast_lane` choose the order of the requests within one organization.
//! - `pipeline` runs those requests concurrently through a `reader`, and gathers the results into batches.
//! - `recorder` has each batch judged, makes the `follow_ups` that the judge asks for, and commits to the `database`.
//! - `assessor` applies the policy to what is stored.

mod access_lists;
mod assessor;
mod auditor;
mod check;
mod database;
mod discovery;
mod fast_lane;
mod follow_ups;
mod inputs;
mod last_uses;
mod memory;
mod org_view;
mod pipeline;
mod poll;
mod reader;
mod recorder;
mod setup;
mod stats;
mod storage;
mod ticker;

pub use auditor::Auditor;
pub use check::{CheckResult, CheckRow, check};
pub use inputs::InputFiles;
pub use memory::MemoryStorage;
pub use setup::{Services, Setup};
pub use stats::Stats;
#[cfg(test)]
pub use storage::{Clock, Storage};
