//! Decides which webhooks get an event, whether it was expected, and where it links to. Nothing here does I/O.

pub mod console;
mod expected;
mod route;
mod router;

pub use expected::Expected;
pub use route::Route;
pub use router::Router;
