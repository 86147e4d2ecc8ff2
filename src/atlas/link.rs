//! The boundary between the client and the outside world.

use futures_util::future::BoxFuture;

use super::error::Result;
use super::transport::Reply;
use crate::model::Time;

/// Sends authenticated requests to Atlas. The deterministic simulation implements it without a network.
pub trait AtlasConnection: Send + Sync {
    /// Requests `path`, which is relative to the API's root. A reply that is unsuccessful or longer than `max_bytes`
    /// is returned as an error.
    fn get<'a>(&'a self, path: &'a str, query: &'a str, max_bytes: usize) -> BoxFuture<'a, Result<Reply>>;

    /// Returns the time by this machine's wall clock.
    fn now(&self) -> Time;
}
