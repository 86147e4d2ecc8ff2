//! A stand-in Atlas and a webhook receiver, over real HTTP on loopback, for the tests, benchmarks and `demo`.
//!
//! It shares no type with the client, so that a mistake in one is not mirrored by the other. It is no public API.

mod api;
mod atlas;
mod auth;
mod http;
mod org;
mod random;
mod receiver;
mod security;
pub mod terraform;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use api::get;
pub use atlas::{Atlas, State};
pub use http::{Answer, Request};
pub use org::{Access, Kind, Member, Org, Permit, STAFF, Status};
pub use receiver::Receiver;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
