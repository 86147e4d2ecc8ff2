use super::{Actor, PrincipalKind, ScopeId, Time};

/// What a feed entry did to its subject's access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Invited,
    Granted,
    Changed,
    Removed,
}

/// What a feed entry is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ActivityKind {
    /// A principal's roles in the entry's scope.
    Access(PrincipalKind),
    /// A person's place in a team.
    TeamMembership,
    /// A team's existence or name.
    Team,
    /// A project's existence.
    Project,
}

/// An entry of an activity feed that bears on access.
#[derive(Clone, Debug)]
pub struct Activity {
    pub id: String,
    pub at: Time,
    pub kind: ActivityKind,
    pub effect: Effect,
    /// The project, or the organization for a change at that level.
    pub scope: ScopeId,
    /// An address, public key, team id or database user name.
    pub subject: Option<String>,
    pub team: Option<String>,
    pub actor: Option<Actor>,
}
