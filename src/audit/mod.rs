//! The driver: it runs the reads that `plan` asks for, hands them to `judge`, and commits. It decides nothing.

mod auditor;
mod check;
mod discovery;
mod fast_lane;
mod pass;
mod poll;
mod reader;
mod recorder;
mod stats;
mod storage;

pub use auditor::{Auditor, Services};
#[cfg(test)]
pub use auditor::{ReadRoster, Setup};
pub use check::{Checked, Finding as CheckResult, check};
pub use stats::Stats;
#[cfg(test)]
pub use storage::{Clock, Storage};
