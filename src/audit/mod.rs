//! The driver: it runs the reads that `plan` asks for, hands them to `judge`, and commits. It decides nothing.

mod access_lists;
mod auditor;
mod check;
mod discovery;
mod fast_lane;
mod inputs;
mod memory;
mod pass;
mod poll;
mod reader;
mod recorder;
mod standing;
mod stats;
mod storage;

pub use auditor::{Auditor, Services, Setup};
pub use check::{CheckResult, Checked, check};
pub use inputs::InputFiles;
pub use memory::Memory;
pub use stats::Stats;
#[cfg(test)]
pub use storage::{Clock, Storage};
