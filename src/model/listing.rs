//! What identifies a listing, whether it could be read, and why not.

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString};

use super::{ListingKind, ScopeId};

/// One source read for one scope: the unit that succeeds or fails.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ListingKey {
    /// This is empty for the roster, for a credential's discovery, and for a project id that never resolved.
    pub org: ScopeId,
    pub scope: ScopeId,
    pub kind: ListingKind,
}

/// Why a read failed, coarse enough that one outage stays one cause while its symptoms vary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display, EnumString, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// Atlas does not accept the credential.
    Refused,
    /// Our address is not on the credential's API access list.
    AccessList,
    /// The credential works and lacks a role.
    Denied,
    /// The project or endpoint does not exist.
    Missing,
    /// The network failed, the request was throttled, the server had an error or its reply was unreadable.
    Unavailable,
    /// The roster's file cannot be used.
    Roster,
    /// One of Terraform's states cannot be used.
    Terraform,
    /// A rule that is switched on cannot be judged.
    Policy,
}

/// A read that failed.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: Cause,
    /// What happened, and what to do about it.
    pub reason: String,
    /// The HTTP status, if the answer was Atlas's own and not a proxy's.
    pub status: Option<u16>,
    /// Whether the credential's other requests would fail in the same way.
    pub is_general: bool,
}

impl Failure {
    pub fn new(cause: Cause, reason: String) -> Self {
        Self { cause, reason, status: None, is_general: false }
    }

    /// Whether the credential works, and the listing is out of its reach.
    pub fn is_forbidden(&self) -> bool {
        matches!(self.cause, Cause::Denied | Cause::Missing)
    }
}

impl Cause {
    /// Whether the failure lasts until a person acts, so that there is no point in waiting for it to repeat.
    pub fn needs_operator(self) -> bool {
        matches!(self, Self::Refused | Self::AccessList | Self::Roster | Self::Terraform)
    }
}

/// What is known about a listing at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Coverage {
    Read,
    /// The listing is a blind spot. The entries from the last successful read still count.
    Failed {
        cause: Cause,
        reason: String,
    },
    /// The credential is not allowed to read the listing, and never was.
    Gap {
        reason: String,
    },
    /// The config does not ask for the listing. Database format 1 also used this for a project that was gone.
    #[default]
    Unwatched,
    /// The listing's project was deleted, or moved to another organization.
    Gone,
}

impl Coverage {
    /// Whether the listing's entries count as the state of Atlas.
    pub fn is_read_or_failing(&self) -> bool {
        matches!(self, Self::Read | Self::Failed { .. })
    }

    /// Whether the audit tries to read the listing. Unlike `is_read_or_failing`, this includes a gap.
    pub fn is_watched(&self) -> bool {
        !matches!(self, Self::Unwatched | Self::Gone)
    }

    pub fn is_blind(&self) -> bool {
        matches!(self, Self::Failed { .. })
    }

    /// Compares without the reason, whose varying text would otherwise open a new interval at every poll.
    pub fn same_state(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Failed { cause, .. }, Self::Failed { cause: other_cause, .. }) => cause == other_cause,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}
