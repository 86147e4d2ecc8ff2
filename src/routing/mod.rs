//! Decides which webhooks get an event, whether it was expected, and where it links to. Nothing here does I/O.

pub mod console;
mod route;
mod router;

pub use route::{Expected, Route};
pub use router::Router;
