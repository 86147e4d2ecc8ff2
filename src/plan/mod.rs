//! Decides what to read, from the settings, the stored state and the time. Nothing here does I/O.
//!
//! A *reader* is a credential, given as its index in `Settings::watches`.

mod access_lists;
mod discovery;
mod fast_lane;
mod org_context;
mod organizations;
mod projects;
mod requests;
mod targets;
#[cfg(test)]
mod tests;
mod unplaced;

pub use discovery::{Discoveries, Discovery};
pub use fast_lane::FastLanePlan;
pub use requests::{FeedRange, ListingRequest, Planner, ReadReason, Request};
pub use targets::{Plan, Target};
