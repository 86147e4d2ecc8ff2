//! What to read, decided from the settings, what is known, and the time. Nothing here does I/O.

mod access_lists;
mod discovery;
mod fast_lane;
mod requests;
mod targets;
#[cfg(test)]
mod tests;

pub use discovery::{Discoveries, Discovery};
pub use fast_lane::FastLanePlan;
pub use requests::{FeedRange, ListingRequest, Occasion, Planner, Request};
pub use targets::{Plan, Target};
