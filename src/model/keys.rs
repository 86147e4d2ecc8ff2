//! The keys of notes and conditions. Their `Display` form is stored, so it must never change.

use std::collections::BTreeMap;
use std::fmt;

use chrono::TimeDelta;

use super::{Cause, ListingId, Rule, ScopeId};

/// Small facts that are stored beside the history. Some have an empty value, and only record that something was done.
pub type Notes = BTreeMap<NoteKey, String>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NoteKey {
    /// The feed entry with this id has explained a change, or has been reported. It can do neither again.
    EntryUsed(String),
    /// The changes to a listing whose feed entries have not appeared yet.
    AwaitedEntries(ListingId),
    /// The latest times at which a principal was added or invited to any of the organization's projects.
    ProjectArrivals { org: ScopeId, name: String },
    /// The expiry of an invitation has been reported. The key includes the expiry time, so that a renewed invitation
    /// is reported again.
    InvitationExpired { scope: ScopeId, address: String, expiry: i64 },
    /// An invitation has been reported as expiring within this `warn_before` window.
    InvitationExpiring { window_seconds: i64, scope: ScopeId, address: String, expiry: i64 },
    /// The secret of the audit's own service account has been reported as expiring within this many days.
    SecretExpiring { account: String, expiry: i64, days: i64 },
    /// When the flapping condition with this key last held.
    LastTrouble(String),
    /// The settings of its rule under which a violation was last found, by the key of its condition.
    RuleSettings(String),
    /// When the organization's projects were last searched for, with which selection, and what was seen.
    LastDiscovery(ScopeId),
    /// The last known value, as JSON, of a setting that Atlas has left out of its reply.
    LastSetting { org: ScopeId, name: String },
    /// The headcount of the last roster that was accepted.
    RosterHeadcount,
    /// The files of `[terraform]` that were last read, as a JSON array.
    StateFiles,
    /// Those of them that declared some access, as a JSON array.
    DeclaringStateFiles,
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
    /// How long the note is kept after it was last written. None for the kinds that do not accumulate.
    pub fn lifetime(&self) -> Option<TimeDelta> {
        match self {
            // This is twice as far as a feed is ever read back.
            Self::EntryUsed(_) | Self::AwaitedEntries(_) | Self::ProjectArrivals { .. } => Some(TimeDelta::days(14)),
            Self::InvitationExpired { .. }
            | Self::InvitationExpiring { .. }
            | Self::SecretExpiring { .. }
            | Self::LastTrouble(_)
            | Self::RuleSettings(_) => Some(TimeDelta::days(90)),
            Self::LastDiscovery(_)
            | Self::LastSetting { .. }
            | Self::RosterHeadcount
            | Self::StateFiles
            | Self::DeclaringStateFiles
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
            Self::RuleSettings(condition) => write!(f, "rule:{condition}"),
            Self::RosterHeadcount => f.write_str("roster"),
            Self::StateFiles => f.write_str("terraform"),
            Self::DeclaringStateFiles => f.write_str("terraform:declaring"),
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
    /// The prefix that the keys of all failing audits share.
    pub const ALL_AUDIT_FAILURES: &str = "audit:";

    /// The prefix that the keys of an organization's violations share.
    pub fn violations_of(org: &ScopeId) -> String {
        format!("policy:{org}:")
    }

    /// Extracts the credential's name from the stored key of a failing audit.
    pub fn credential_in(key: &str) -> Option<&str> {
        let rest = key.strip_prefix(Self::ALL_AUDIT_FAILURES)?;
        let (credential, _cause) = rest.rsplit_once(':')?;
        Some(credential)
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
