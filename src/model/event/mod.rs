//! Events: what is stored in the log and sent to webhooks.
//!
//! Inside the program an event is an enum. The module `payload` converts it to and from the released JSON.

mod access;
mod kind;
mod location;
mod parts;
mod payload;
mod violation;

pub use access::{AccessChange, Gain, Transition};
pub use kind::{EventType, Severity};
pub use location::{Extent, Location};
pub use parts::{
    Actor, Member, Network, Resolution, ReviewedFile, RoleChange, Setting, SignedReview, StatusChange, Transient,
    Unreadable,
};
pub use payload::Payload;
use serde::{Deserialize, Serialize};
pub use violation::{Subject, Violation};

use super::{EventId, Named, Principal, Roles, Source, Team, Time, text};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "Payload", try_from = "Payload")]
pub struct Event {
    pub id: EventId,
    pub timestamp: Time,
    pub severity: Severity,
    pub summary: String,
    pub data: EventData,
    /// Who caused it, if the activity feed says.
    pub actor: Option<Actor>,
    /// The page of the Atlas console on which to look into it.
    pub link: Option<String>,
    /// The reason of the `[[expected]]` rule that it matches.
    pub expected: Option<String>,
    /// The hash of the commit that recorded the event. The hash covers the stored event, so it is added on reading.
    pub chain_head: Option<String>,
}

impl Event {
    pub fn new(data: EventData, severity: Severity, summary: &str, timestamp: Time) -> Self {
        Self {
            id: EventId::random(),
            timestamp,
            severity,
            summary: text::one_line(summary),
            data,
            actor: None,
            link: None,
            expected: None,
            chain_head: None,
        }
    }

    pub fn kind(&self) -> EventType {
        self.data.kind()
    }
}

/// What happened. No `match` on this has a wildcard arm, so the compiler finds every place that a new variant concerns.
#[derive(Clone, Debug, PartialEq)]
pub enum EventData {
    /// A listing shows that a principal's access has changed.
    Access(Box<AccessChange>),
    /// The feed shows an invitation that no readable listing does, so its roles are unknown.
    UnlistedInvitation {
        location: Location,
        invitee: Principal,
        team: Option<Team>,
    },
    /// The feed shows something that came and went between two reads.
    Transient {
        location: Location,
        /// Versions up to 0.2 did not record it.
        what: Option<Transient>,
        principal: Option<Principal>,
        team: Option<Team>,
        /// When it came and when it went, in words.
        period: String,
    },
    ProjectAdded {
        location: Location,
        members: Vec<Member>,
        /// All roles of the members who have a privileged one.
        gained: Roles,
        /// An entry of its IP access list that opens it to the internet. Versions up to 0.3 did not record it.
        open_network: Option<Network>,
    },
    ProjectRemoved {
        location: Location,
    },
    ProjectRenamed {
        location: Location,
        previous_name: String,
    },
    CustomRoleChanged {
        location: Location,
        name: String,
        roles: RoleChange,
        holders: Vec<Member>,
        /// What its holders can do that they could not before.
        gained: Roles,
    },
    NetworkAdded {
        location: Location,
        network: Network,
    },
    NetworkRemoved {
        location: Location,
        network: Network,
    },
    /// The listing of the organization's settings shows a new value.
    SettingChanged {
        location: Location,
        setting: Setting,
    },
    /// The feed has an entry about security that no listing shows.
    SecurityActivity {
        location: Location,
        /// Atlas's name for the type of the entry.
        activity_type: String,
        /// What the entry is about, such as a cluster or an address.
        detail: Option<String>,
    },
    PolicyViolated(Box<Violation>),
    /// Version 0.1 recorded no `resolution` for this or any other end of a condition.
    PolicyResolved {
        violation: Box<Violation>,
        resolution: Option<Resolution>,
    },
    Baseline {
        location: Location,
        sources: Vec<Source>,
        /// Those with a privileged role. Version 0.1 did not record them.
        members: Option<Vec<Member>>,
    },
    Narrowed {
        location: Location,
        sources: Vec<Source>,
    },
    AuditFailing(Outage),
    AuditRecovered {
        outage: Outage,
        resolution: Option<Resolution>,
    },
    /// The secret with which the audit signs in is about to expire.
    OwnSecretExpiring {
        organization: Named,
        account: Principal,
        expires_at: Time,
    },
    ReviewSigned(SignedReview),
    WebhookFailing {
        webhook: String,
        condition: String,
        problem: String,
        /// Whether it failed again within an hour of recovering.
        is_flapping: bool,
    },
    WebhookRecovered {
        webhook: String,
        condition: String,
        resolution: Option<Resolution>,
    },
    WebhookDiscarded {
        webhook: String,
        count: usize,
    },
    WebhookTest,
}

/// What the audit cannot read with one credential, for one cause.
#[derive(Clone, Debug, PartialEq)]
pub struct Outage {
    /// None if the credential has never got as far as an organization.
    pub organization: Option<Named>,
    pub projects: Vec<Named>,
    /// Version 0.1 did not record them.
    pub sources: Option<Vec<Source>>,
    /// Which sources are unreadable in which scopes. Versions up to 0.2 did not record it.
    pub unreadable: Option<Vec<Unreadable>>,
    pub condition: String,
    pub reason: String,
    /// Whether it came back within an hour of its end.
    pub is_flapping: bool,
}

impl EventData {
    pub fn kind(&self) -> EventType {
        match self {
            Self::Access(change) => change.transition.kind(),
            Self::UnlistedInvitation { .. } => EventType::InvitationCreated,
            Self::Transient { .. } => EventType::AccessTransient,
            Self::ProjectAdded { .. } => EventType::ProjectAdded,
            Self::ProjectRemoved { .. } => EventType::ProjectRemoved,
            Self::ProjectRenamed { .. } => EventType::ProjectRenamed,
            Self::CustomRoleChanged { .. } => EventType::RoleChanged,
            Self::NetworkAdded { .. } => EventType::NetworkAdded,
            Self::NetworkRemoved { .. } => EventType::NetworkRemoved,
            Self::SettingChanged { .. } | Self::SecurityActivity { .. } => EventType::SettingChanged,
            Self::PolicyViolated(_) => EventType::PolicyViolated,
            Self::PolicyResolved { .. } => EventType::PolicyResolved,
            Self::Baseline { .. } => EventType::AuditBaseline,
            Self::Narrowed { .. } => EventType::AuditNarrowed,
            Self::AuditFailing(_) => EventType::AuditFailing,
            Self::AuditRecovered { .. } => EventType::AuditRecovered,
            Self::OwnSecretExpiring { .. } => EventType::CredentialExpiring,
            Self::ReviewSigned(_) => EventType::ReviewSigned,
            Self::WebhookFailing { .. } => EventType::WebhookFailing,
            Self::WebhookRecovered { .. } => EventType::WebhookRecovered,
            Self::WebhookDiscarded { .. } => EventType::WebhookDiscarded,
            Self::WebhookTest => EventType::WebhookTest,
        }
    }

    /// Whom and what the event concerns. The accessors below read from this.
    fn concerns(&self) -> Concerns<'_> {
        match self {
            Self::Access(change) => Concerns {
                principal: Some(&change.principal),
                gained: change.transition.gain().map(|gain| &gain.roles),
                ..Concerns::at(&change.location)
            },
            Self::UnlistedInvitation { location, invitee, .. } => {
                Concerns { principal: Some(invitee), ..Concerns::at(location) }
            }
            Self::Transient { location, principal, .. } => {
                Concerns { principal: principal.as_ref(), ..Concerns::at(location) }
            }
            Self::ProjectAdded { location, members, gained, .. }
            | Self::CustomRoleChanged { location, holders: members, gained, .. } => {
                Concerns { members, gained: (!gained.is_empty()).then_some(gained), ..Concerns::at(location) }
            }
            Self::Baseline { location, members, .. } => {
                Concerns { members: members.as_deref().unwrap_or_default(), ..Concerns::at(location) }
            }
            Self::ProjectRemoved { location }
            | Self::ProjectRenamed { location, .. }
            | Self::NetworkAdded { location, .. }
            | Self::NetworkRemoved { location, .. }
            | Self::SettingChanged { location, .. }
            | Self::SecurityActivity { location, .. }
            | Self::Narrowed { location, .. } => Concerns::at(location),
            Self::PolicyViolated(violation) | Self::PolicyResolved { violation, .. } => Concerns {
                principal: violation.subject.principal(),
                condition: Some(&violation.condition),
                ..Concerns::at(&violation.location)
            },
            Self::AuditFailing(outage) | Self::AuditRecovered { outage, .. } => Concerns {
                organization: outage.organization.as_ref(),
                projects: &outage.projects,
                condition: Some(&outage.condition),
                is_flapping: outage.is_flapping,
                ..Concerns::default()
            },
            Self::OwnSecretExpiring { organization, account, .. } => {
                Concerns { organization: Some(organization), principal: Some(account), ..Concerns::default() }
            }
            Self::WebhookFailing { webhook, condition, is_flapping, .. } => Concerns {
                webhook: Some(webhook),
                condition: Some(condition),
                is_flapping: *is_flapping,
                ..Concerns::default()
            },
            Self::WebhookRecovered { webhook, condition, .. } => {
                Concerns { webhook: Some(webhook), condition: Some(condition), ..Concerns::default() }
            }
            Self::WebhookDiscarded { webhook, .. } => Concerns { webhook: Some(webhook), ..Concerns::default() },
            Self::ReviewSigned(_) | Self::WebhookTest => Concerns::default(),
        }
    }

    pub fn organization(&self) -> Option<&Named> {
        self.concerns().organization
    }

    /// The project in which it happened. None for what happened in the organization, even if it affects projects.
    pub fn project(&self) -> Option<&Named> {
        self.concerns().project
    }

    /// The event's own project, or else the projects that it affects.
    pub fn projects(&self) -> &[Named] {
        self.concerns().projects
    }

    /// The one principal that the event is about.
    pub fn principal(&self) -> Option<&Principal> {
        self.concerns().principal
    }

    /// The principals that an event about a project, a custom role or a first read lists.
    pub fn members(&self) -> &[Member] {
        self.concerns().members
    }

    /// The roles that the change gives, by whichever path. None if it is no gain of access.
    pub fn gained(&self) -> Option<&Roles> {
        self.concerns().gained
    }

    /// The key that the start of a condition shares with its end.
    pub fn condition(&self) -> Option<&str> {
        self.concerns().condition
    }

    /// Whether the condition came back within an hour of its end.
    pub fn is_flapping(&self) -> bool {
        self.concerns().is_flapping
    }

    /// The webhook whose state the event reports.
    pub fn webhook(&self) -> Option<&str> {
        self.concerns().webhook
    }

    /// The types of the events that `project.added` is raised in place of. Empty for any other event.
    pub fn stands_for(&self) -> Vec<EventType> {
        let Self::ProjectAdded { members, open_network, .. } = self else { return Vec::new() };
        let mut types = Vec::new();
        if members.iter().any(Member::is_invited) {
            types.push(EventType::InvitationCreated);
        }
        if !members.iter().all(Member::is_invited) {
            types.push(EventType::MemberAdded);
        }
        if open_network.is_some() {
            types.push(EventType::NetworkAdded);
        }
        types
    }

    /// Whether the event may concern projects that it does not name, because it comes from a feed, which names no roles.
    pub fn has_unknown_reach(&self) -> bool {
        matches!(self, Self::Transient { .. } | Self::UnlistedInvitation { .. }) && self.projects().is_empty()
    }

    pub fn as_access_change(&self) -> Option<&AccessChange> {
        if let Self::Access(change) = self { Some(change) } else { None }
    }

    /// The violation that the event starts or ends.
    pub fn as_violation(&self) -> Option<&Violation> {
        if let Self::PolicyViolated(violation) | Self::PolicyResolved { violation, .. } = self {
            Some(violation)
        } else {
            None
        }
    }

    /// The roles before and after, for a change to a principal or a custom role. For a violation, the roles at fault.
    pub fn roles(&self) -> Option<RoleChange> {
        if let Self::CustomRoleChanged { roles, .. } = self {
            return Some(roles.clone());
        }
        if let Some(change) = self.as_access_change() {
            return Some(change.roles.clone());
        }
        self.as_violation()?.subject.roles()
    }
}

#[derive(Default)]
struct Concerns<'a> {
    organization: Option<&'a Named>,
    project: Option<&'a Named>,
    projects: &'a [Named],
    principal: Option<&'a Principal>,
    members: &'a [Member],
    gained: Option<&'a Roles>,
    condition: Option<&'a str>,
    is_flapping: bool,
    webhook: Option<&'a str>,
}

impl<'a> Concerns<'a> {
    fn at(location: &'a Location) -> Self {
        Self {
            organization: Some(&location.organization),
            project: location.project(),
            projects: location.projects(),
            ..Self::default()
        }
    }
}
