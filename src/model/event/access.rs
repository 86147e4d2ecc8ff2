//! A change to what one principal can reach.

use super::{EventType, Location, RoleChange, StatusChange};
use crate::model::{Invitation, Principal, Roles, Team, Time, Via};

#[derive(Clone, Debug, PartialEq)]
pub struct AccessChange {
    pub transition: Transition,
    pub location: Location,
    pub principal: Principal,
    /// The principal's own roles at that location. For joining or leaving a team, the team's roles.
    pub roles: RoleChange,
    pub status: StatusChange,
    pub invitation: Option<Invitation>,
    /// When Atlas deletes a temporary database user.
    pub expires_at: Option<Time>,
    /// Whether only the flattened list shows it, so that it came through an unknown team or organization role.
    pub is_indirect: bool,
}

/// What happened to the principal.
///
/// `gain` is None if the change gives no access, and in all events of version 0.1. `remaining_paths` lists the ways in
/// that are left after a loss. It is None if no read that is newer than the loss shows them.
#[derive(Clone, Debug, PartialEq)]
pub enum Transition {
    Added {
        gain: Option<Gain>,
    },
    Removed {
        remaining_paths: Option<Vec<Via>>,
    },
    RolesChanged {
        gain: Option<Gain>,
        remaining_paths: Option<Vec<Via>>,
    },
    Renamed {
        previous_name: String,
    },
    /// To or from a status that this version does not know.
    StatusChanged {
        gain: Option<Gain>,
    },
    /// It has a new password or secret.
    CredentialChanged {
        gain: Option<Gain>,
    },
    /// A temporary database user now ends later, or never.
    Extended {
        gain: Option<Gain>,
    },
    Invited {
        gain: Option<Gain>,
    },
    InvitationExpiring,
    InvitationAccepted {
        gain: Option<Gain>,
    },
    InvitationExpired,
    InvitationRejected,
    InvitationRevoked {
        remaining_paths: Option<Vec<Via>>,
    },
    InvitationRenewed {
        gain: Option<Gain>,
    },
    JoinedTeam {
        team: Team,
        gain: Option<Gain>,
    },
    LeftTeam {
        team: Team,
        remaining_paths: Option<Vec<Via>>,
    },
}

/// The access that a change gives.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Gain {
    /// The principal's own new roles, and those that come with them through teams and custom roles.
    pub roles: Roles,
    /// The teams through which some of the roles come.
    pub paths: Vec<Via>,
}

impl Gain {
    pub fn of(roles: Roles) -> Self {
        Self { roles, paths: Vec::new() }
    }
}

impl Transition {
    pub fn kind(&self) -> EventType {
        match self {
            Self::Added { .. } => EventType::MemberAdded,
            Self::Removed { .. } => EventType::MemberRemoved,
            Self::RolesChanged { .. } => EventType::RolesChanged,
            Self::Renamed { .. } => EventType::MemberRenamed,
            Self::StatusChanged { .. } => EventType::StatusChanged,
            Self::CredentialChanged { .. } => EventType::CredentialChanged,
            Self::Extended { .. } => EventType::MemberExtended,
            Self::Invited { .. } => EventType::InvitationCreated,
            Self::InvitationExpiring => EventType::InvitationExpiring,
            Self::InvitationAccepted { .. } => EventType::InvitationAccepted,
            Self::InvitationExpired => EventType::InvitationExpired,
            Self::InvitationRejected => EventType::InvitationRejected,
            Self::InvitationRevoked { .. } => EventType::InvitationRevoked,
            Self::InvitationRenewed { .. } => EventType::InvitationRenewed,
            Self::JoinedTeam { .. } => EventType::TeamMemberAdded,
            Self::LeftTeam { .. } => EventType::TeamMemberRemoved,
        }
    }

    pub fn gain(&self) -> Option<&Gain> {
        match self {
            Self::Added { gain }
            | Self::RolesChanged { gain, .. }
            | Self::StatusChanged { gain }
            | Self::CredentialChanged { gain }
            | Self::Extended { gain }
            | Self::Invited { gain }
            | Self::InvitationAccepted { gain }
            | Self::InvitationRenewed { gain }
            | Self::JoinedTeam { gain, .. } => gain.as_ref(),
            Self::Removed { .. }
            | Self::Renamed { .. }
            | Self::InvitationExpiring
            | Self::InvitationExpired
            | Self::InvitationRejected
            | Self::InvitationRevoked { .. }
            | Self::LeftTeam { .. } => None,
        }
    }

    pub fn remaining_paths(&self) -> Option<&[Via]> {
        match self {
            Self::Removed { remaining_paths }
            | Self::RolesChanged { remaining_paths, .. }
            | Self::InvitationRevoked { remaining_paths }
            | Self::LeftTeam { remaining_paths, .. } => remaining_paths.as_deref(),
            Self::Added { .. }
            | Self::Renamed { .. }
            | Self::StatusChanged { .. }
            | Self::CredentialChanged { .. }
            | Self::Extended { .. }
            | Self::Invited { .. }
            | Self::InvitationExpiring
            | Self::InvitationAccepted { .. }
            | Self::InvitationExpired
            | Self::InvitationRejected
            | Self::InvitationRenewed { .. }
            | Self::JoinedTeam { .. } => None,
        }
    }

    /// The team that was joined or left.
    pub fn team(&self) -> Option<&Team> {
        if let Self::JoinedTeam { team, .. } | Self::LeftTeam { team, .. } = self { Some(team) } else { None }
    }
}
