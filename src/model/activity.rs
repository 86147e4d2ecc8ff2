use super::{Actor, ListingKind, ScopeId, Severity, TeamId, Time};

/// What a feed entry did to its subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Invited,
    Granted,
    /// Its roles, or something else that a listing shows.
    Changed,
    Removed,
    JoinedTeam,
    LeftTeam,
    SecretAdded,
    /// An update that is taken for a new password if the listing shows no other difference.
    Updated,
    /// Of one of the organization's settings.
    Set(&'static str, Switch),
    /// Something that no listing shows, in plain words.
    Security(SeverityRule, &'static str),
}

impl Effect {
    /// Whether the entry is worth an event even if no listing can be read.
    pub fn needs_no_listing(self) -> bool {
        matches!(self, Self::Set(..) | Self::Security(..))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    On,
    Off,
    /// The setting is no flag.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SeverityRule {
    Always(Severity),
    /// Critical if the entry's address is a public range of /8 or wider, and otherwise a warning.
    ByAddress,
}

/// An entry of an activity feed.
#[derive(Clone, Debug)]
pub struct Activity {
    pub id: String,
    /// The project or organization on whose feed it came.
    pub feed: ScopeId,
    /// In whole seconds.
    pub at: Time,
    /// Atlas's name for its type.
    pub name: &'static str,
    /// The listing in which the change shows, or the feed itself if none does.
    pub kind: ListingKind,
    pub effect: Effect,
    /// The project, or the organization for a change at that level.
    pub scope: ScopeId,
    /// An address, public key, client id, team id, database user, setting, alert id or cluster.
    pub subject: Option<String>,
    pub team: Option<TeamId>,
    /// The address that was put on an access list, or taken off.
    pub address: Option<String>,
    pub actor: Option<Actor>,
}
