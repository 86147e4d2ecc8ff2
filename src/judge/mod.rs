//! What changed, what it means and who must hear of it, decided from values alone. Nothing here does I/O.
//!
//! A `Batch` of reads goes through two steps, and before each the driver loads what that step's `needs` names:
//!
//! 1. `diff` holds the reads against the stored listings.
//! 2. `events` makes changes of the differences, has `feed` match them with feed entries, and raises the events.
//!
//! `conditions` then says what starts and ends: violations, and failures of the audit itself.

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
