//! The part of the configuration that decisions depend on. It holds no secret.

use chrono::TimeDelta;

use crate::model::{ListingKind, Listings, Watch, digest};
use crate::routing::{Expected, Route, Router};
use crate::rules::Policy;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Purpose {
    #[default]
    Watching,
    /// One look at how things stand: it has no use for the feeds, and no later poll to leave anything to.
    Scan,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub purpose: Purpose,
    pub watches: Vec<Watch>,
    pub policy: Policy,
    /// Between two turns of the fast lane.
    pub watch_interval: std::time::Duration,
    pub warn_before: Vec<TimeDelta>,
    pub routes: Vec<Route>,
    pub expected: Vec<Expected>,
}

impl Settings {
    pub fn muting(&self) -> Option<i64> {
        muting(&self.policy, &self.expected)
    }

    /// The router for the events of the organization that has these listings.
    pub fn router<'a>(&'a self, listings: &'a Listings) -> Router<'a> {
        Router {
            routes: &self.routes,
            expected: &self.expected,
            watches: &self.watches,
            listings,
            muting: self.muting(),
        }
    }

    /// A credential's place in the config.
    pub fn reader(&self, name: &str) -> Option<usize> {
        self.watches.iter().position(|watch| watch.name == name)
    }

    /// Whether being denied a listing is a failure for any of these credentials, as opposed to a stated gap.
    pub fn requires(&self, readers: &[usize], kind: ListingKind) -> bool {
        kind.source().is_none_or(|source| readers.iter().any(|reader| self.watches[*reader].requires(source)))
    }

    /// Stands for a set of credentials.
    pub fn fingerprint(&self, readers: &[usize]) -> i64 {
        readers.iter().map(|reader| self.watches[*reader].fingerprint()).sum()
    }

    /// Whether the credential that read something is none of `readers`. One that was not recorded is taken to be.
    pub fn is_replaced(&self, fingerprint: Option<i64>, readers: &[usize]) -> bool {
        fingerprint.is_some_and(|old| readers.iter().all(|reader| self.watches[*reader].fingerprint() != old))
    }
}

/// A fingerprint that changes whenever the exceptions or the `[[expected]]` rules do. None without any.
///
/// It is stored, and it hashes the `Debug` form of both, so their type and field names must not change.
pub fn muting(policy: &Policy, expected: &[Expected]) -> Option<i64> {
    let exceptions = &policy.exceptions;
    if exceptions.is_empty() && expected.is_empty() {
        return None;
    }
    Some(digest(&format!("{exceptions:?}{expected:?}")))
}
