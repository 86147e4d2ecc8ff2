//! Reads the Atlas Administration API. Apart from requesting and revoking its own token, it only ever sends GET.
//!
//! A request goes through these layers: `listings` (what to ask), `paging`, `client` (retries), `auth` (signing) and
//! `transport` (HTTP).

mod api_key;
mod auth;
mod client;
mod clock;
mod error;
mod link;
mod listings;
mod paging;
mod slots;
mod success_record;
mod token;
mod transport;

pub use client::Client;
pub use error::AtlasError;
#[cfg(test)]
pub use link::AtlasConnection;
pub use slots::{Slot, Slots};
#[cfg(test)]
pub use transport::Reply;
