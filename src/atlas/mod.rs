//! Reads the Atlas Administration API. Apart from minting and revoking its own token, it only ever sends GET.

mod auth;
mod client;
mod error;
mod feed;
mod lane;
mod listings;
mod paging;
mod token;
mod transport;
mod wire;

pub use client::Client;
pub use error::AtlasError;
pub use lane::{Lane, Lanes};
pub use listings::Project;
pub use wire::Listing;

type Result<T> = std::result::Result<T, AtlasError>;
