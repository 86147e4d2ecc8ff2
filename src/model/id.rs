//! The ids of projects, organizations, teams, events and commits.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The id of a project or an organization.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ScopeId(pub String);

impl ScopeId {
    /// Accepts only Atlas's 24 hex digits, so the result is safe in a URL path.
    pub fn parse(text: &str) -> Option<Self> {
        let is_valid = text.len() == 24 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_valid { Some(Self(text.to_ascii_lowercase())) } else { None }
    }
}

impl fmt::Display for ScopeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A project or an organization as events and reports refer to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Named {
    pub id: ScopeId,
    pub name: String,
}

impl Named {
    /// Uses the id as the name, for a scope whose name could not be read.
    pub fn unnamed(id: &ScopeId) -> Self {
        Self { id: id.clone(), name: id.0.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TeamId(String);

impl TeamId {
    pub fn new(id: impl Into<String>) -> Self {
        Self(id.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A team as events and reports refer to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Team {
    pub id: TeamId,
    /// The team's name, or its id if the name could not be read.
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventId(pub String);

impl EventId {
    pub fn random() -> Self {
        Self(format!("evt_{:016x}{:016x}", random_u64(), random_u64()))
    }
}

/// A repeated event id would make a receiver drop an alert. The operating system's generator is therefore preferred to
/// one that is seeded from the clock.
fn random_u64() -> u64 {
    getrandom::u64().unwrap_or_else(|_| fastrand::u64(..))
}

/// A position in the history. Order comes from this number and never from a clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitSeq(pub i64);
