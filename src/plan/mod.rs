//! What to read, decided from the settings, what is known, and the time. Nothing here does I/O.

mod errands;
mod lookout;
mod survey;
mod targets;

pub use errands::{Ask, Errand, FeedRange, Planner};
pub use lookout::Lookout;
pub use survey::{Discovery, Survey, Surveys};
pub use targets::{Plan, Standing, Target};
