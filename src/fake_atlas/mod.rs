//! A stand-in Atlas and a webhook receiver, over real HTTP on loopback, for the tests, benchmarks and `demo`.
//!
//! It shares no type with the client, so that a mistake in one is not mirrored by the other. It is not a public API.

mod access;
mod api;
mod atlas;
mod auth;
mod database;
mod feed;
mod http;
mod membership;
mod org;
mod projects;
mod random;
mod rate_limit;
mod receiver;
mod rows;
mod security;
pub mod terraform;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use access::Access;
pub use api::get;
pub use atlas::{Atlas, State};
pub use http::{Answer, Request};
pub use org::{Kind, Member, Org, Permit, STAFF, Status};
pub use receiver::Receiver;

/// Locks `mutex` even if it is poisoned, so that a panic in a test's hook does not cause further panics.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
