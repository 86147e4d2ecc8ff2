//! Reads the Atlas Administration API. Apart from minting and revoking its own token, it only ever sends GET.

mod auth;
mod client;
mod clock;
mod error;
mod listings;
mod paging;
mod proof;
mod slots;
mod token;
mod transport;

pub use client::Client;
#[cfg(test)]
pub use client::Link;
pub use error::AtlasError;
pub use slots::{Slot, Slots};
#[cfg(test)]
pub use transport::Reply;
