//! The part of the configuration that decisions depend on. It holds no secret.

use std::time::Duration;

use chrono::TimeDelta;

use crate::model::{ListingKind, Listings, Watch, digest};
use crate::routing::{Expected, Route, Router};
use crate::rules::Policy;

/// Why Atlas is being read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Purpose {
    #[default]
    Watching,
    /// A single look at the current state. It does not read the feeds, and cannot defer anything to a later poll.
    Scan,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub purpose: Purpose,
    pub watches: Vec<Watch>,
    pub policy: Policy,
    /// The time between two runs of the fast lane.
    pub watch_interval: Duration,
    /// How long before an invitation expires each warning is due.
    pub warn_before: Vec<TimeDelta>,
    pub routes: Vec<Route>,
    pub expected: Vec<Expected>,
}

impl Settings {
    /// The fingerprint of the exceptions and the `[[expected]]` rules. See the function `muting`.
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

    /// The index in `watches` of the credential with this name.
    pub fn reader(&self, name: &str) -> Option<usize> {
        self.watches.iter().position(|watch| watch.name == name)
    }

    /// Whether being denied a listing is a failure for any of these credentials, as opposed to a stated gap.
    pub fn requires(&self, readers: &[usize], kind: ListingKind) -> bool {
        let Some(source) = kind.source() else { return true };
        readers.iter().any(|reader| self.watches[*reader].requires(source))
    }

    /// A fingerprint of a set of credentials, which does not depend on their order.
    pub fn fingerprint(&self, readers: &[usize]) -> i64 {
        readers.iter().map(|reader| self.watches[*reader].fingerprint()).sum()
    }

    /// Whether the credential with this fingerprint is no longer among `readers`. If no fingerprint was recorded, the
    /// credential is assumed to be the same.
    pub fn is_replaced(&self, fingerprint: Option<i64>, readers: &[usize]) -> bool {
        let Some(fingerprint) = fingerprint else { return false };
        readers.iter().all(|reader| self.watches[*reader].fingerprint() != fingerprint)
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
