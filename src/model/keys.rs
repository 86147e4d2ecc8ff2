//! The keys of notes and conditions. What they print is stored, so it never changes.

use std::collections::BTreeMap;
use std::fmt;

use chrono::TimeDelta;

use super::{Cause, ListingId, Rule, ScopeId};

/// Small facts beside the history. Some have no value, and only say that something has been done.
pub type Notes = BTreeMap<NoteKey, String>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NoteKey {
    /// A feed entry has explained a change, or has been told. It can do neither again.
    EntryUsed(String),
    /// The changes to a listing whose feed entries have not shown yet.
    AwaitedEntries(ListingId),
    /// When someone was lately let into the organization's projects.
    ProjectArrivals {
        org: ScopeId,
        name: String,
    },
    /// These three have been told. An invitation goes by its expiry, so that a renewed one starts afresh.
    InvitationExpired {
        scope: ScopeId,
        address: String,
        expiry: i64,
    },
    InvitationExpiring {
        window_seconds: i64,
        scope: ScopeId,
        address: String,
        expiry: i64,
    },
    SecretExpiring {
        account: String,
        expiry: i64,
        days: i64,
    },
    /// When a condition that comes and goes last held.
    LastTrouble(String),
    LastDiscovery(ScopeId),
    /// The last known value, as JSON, of a setting that Atlas has left out of its reply.
    LastSetting {
        org: ScopeId,
        name: String,
    },
    /// The last that was believed.
    RosterHeadcount,
    /// The files of `[terraform]` that were last read, as a JSON array.
    StateFiles,
    /// When a review was last signed.
    LastReview,
    /// Why the fast lane keeps failing.
    FastLane,
    /// A fingerprint of a webhook's settings.
    Webhook(String),
    /// The number of the last commit.
    Head,
}

impl NoteKey {
    /// How long it is kept after it was last written. None for the few that do not pile up.
    pub fn lifetime(&self) -> Option<TimeDelta> {
        match self {
            // Twice as long as a feed is ever read back.
            Self::EntryUsed(_) | Self::AwaitedEntries(_) | Self::ProjectArrivals { .. } => Some(TimeDelta::days(14)),
            Self::InvitationExpired { .. }
            | Self::InvitationExpiring { .. }
            | Self::SecretExpiring { .. }
            | Self::LastTrouble(_) => Some(TimeDelta::days(90)),
            Self::LastDiscovery(_)
            | Self::LastSetting { .. }
            | Self::RosterHeadcount
            | Self::StateFiles
            | Self::LastReview
            | Self::FastLane
            | Self::Webhook(_)
            | Self::Head => None,
        }
    }
}

impl fmt::Display for NoteKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::EntryUsed(id) => write!(f, "actor:{id}"),
            Self::AwaitedEntries((scope, kind)) => write!(f, "awaited:{scope}:{kind}"),
            Self::ProjectArrivals { org, name } => write!(f, "arrivals:{org}:{name}"),
            Self::InvitationExpired { scope, address, expiry } => write!(f, "expired:{scope}:{address}:{expiry}"),
            Self::InvitationExpiring { window_seconds, scope, address, expiry } => {
                write!(f, "expiring-{window_seconds}:{scope}:{address}:{expiry}")
            }
            Self::SecretExpiring { account, expiry, days } => write!(f, "secret:{account}:{expiry}:{days}"),
            Self::LastTrouble(condition) => write!(f, "trouble:{condition}"),
            Self::LastDiscovery(org) => write!(f, "discovery:{org}"),
            Self::LastSetting { org, name } => write!(f, "setting:{org}:{name}"),
            Self::RosterHeadcount => f.write_str("roster"),
            Self::StateFiles => f.write_str("terraform"),
            Self::LastReview => f.write_str("review"),
            Self::FastLane => f.write_str("fast_lane"),
            Self::Webhook(name) => write!(f, "webhook:{name}"),
            Self::Head => f.write_str("head"),
        }
    }
}

/// An event's `condition`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ConditionKey {
    Violation { org: ScopeId, rule: Rule, subject: String },
    AuditFailing { credential: String, cause: Cause },
}

impl ConditionKey {
    pub const ALL_AUDIT_FAILURES: &str = "audit:";

    /// What the keys of an organization's violations start with.
    pub fn violations_of(org: &ScopeId) -> String {
        format!("policy:{org}:")
    }

    /// The credential in the stored key of a failing audit.
    pub fn credential_in(key: &str) -> Option<&str> {
        Some(key.strip_prefix(Self::ALL_AUDIT_FAILURES)?.rsplit_once(':')?.0)
    }
}

impl fmt::Display for ConditionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Violation { org, rule, subject } => write!(f, "{}{rule}:{subject}", Self::violations_of(org)),
            Self::AuditFailing { credential, cause } => write!(f, "{}{credential}:{cause}", Self::ALL_AUDIT_FAILURES),
        }
    }
}
