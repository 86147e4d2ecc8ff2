//! Decides what changed, what it means and who must hear of it. Nothing here does I/O.
//!
//! A `Batch` of reads goes through two steps. Before each, the caller loads what that step's `needs` names:
//!
//! 1. `diff` compares the reads with the stored listings.
//! 2. `events` has `change` turn the differences into changes, has `feed` match those with feed entries, and raises
//!    the events.
//!
//! `conditions` then decides which violations, and which failures of the audit itself, start and end.

mod batch;
mod change;
pub mod conditions;
mod context;
pub mod diff;
pub mod events;
mod feed;
mod freshness;
mod stored;

pub use batch::{BaselineCount, Batch, ScopeResult};
pub use context::{Context, Stage};
pub use freshness::WantedReads;
pub use stored::{Entries, Needs, NotLoaded, Stored};
