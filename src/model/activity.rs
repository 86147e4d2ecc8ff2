//! The entries of Atlas's activity feeds.

use super::{Actor, ListingKind, ScopeId, Severity, TeamId, Time};

/// What a feed entry did to its subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Invited,
    Granted,
    /// The subject's roles changed, or something else that a listing shows.
    Changed,
    Removed,
    JoinedTeam,
    LeftTeam,
    SecretAdded,
    /// The subject was updated. This is taken for a new password if the listing shows no other difference.
    Updated,
    /// The organization's setting of this name was changed.
    Set(&'static str, Switch),
    /// Something happened that no listing shows. The text describes it for the event's summary.
    Security(SeverityRule, &'static str),
}

impl Effect {
    /// Whether the entry is worth an event even if no listing can be read.
    pub fn needs_no_listing(self) -> bool {
        matches!(self, Self::Set(..) | Self::Security(..))
    }
}

/// What a feed entry says about the new value of a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    On,
    Off,
    /// The setting's value is not a boolean.
    Other,
}

/// How the severity of an `Effect::Security` entry is determined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SeverityRule {
    Always(Severity),
    /// The entry is critical if its address is a public range of /8 or wider, and a warning otherwise.
    ByAddress,
}

/// An entry of an activity feed.
#[derive(Clone, Debug)]
pub struct Activity {
    pub id: String,
    /// The project or organization whose feed has the entry.
    pub feed: ScopeId,
    /// When it happened. Atlas gives this in whole seconds.
    pub at: Time,
    /// Atlas's name for the entry's type, from `eventTypeName`.
    pub name: &'static str,
    /// The listing in which the change shows, or the feed itself if none does.
    pub kind: ListingKind,
    pub effect: Effect,
    /// Where it happened: in a project, or in the organization itself.
    pub scope: ScopeId,
    /// What the entry is about: an email address, public key, client id, team id, database user, setting, alert id or
    /// cluster.
    pub subject: Option<String>,
    pub team: Option<TeamId>,
    /// The IP address or range that was added to an access list, or removed from it.
    pub address: Option<String>,
    pub actor: Option<Actor>,
}
