//! The types of event, as config files and payloads name them, and their severities.

use serde::{Deserialize, Serialize};
use strum::{Display, EnumIter, EnumString, IntoEnumIterator};
use wildmatch::WildMatch;

use crate::model::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display, EnumIter, EnumString, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Info,
    Warning,
    Critical,
}

macro_rules! event_types {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display, EnumIter, Serialize, Deserialize)]
        pub enum EventType {
            $(#[serde(rename = $name)] #[strum(serialize = $name)] $variant,)*
        }
    };
}

event_types! {
    MemberAdded = "member.added",
    MemberRemoved = "member.removed",
    RolesChanged = "member.roles_changed",
    MemberRenamed = "member.renamed",
    StatusChanged = "member.status_changed",
    CredentialChanged = "member.credential_changed",
    MemberExtended = "member.extended",
    InvitationCreated = "invitation.created",
    InvitationExpiring = "invitation.expiring",
    InvitationAccepted = "invitation.accepted",
    InvitationExpired = "invitation.expired",
    InvitationRejected = "invitation.rejected",
    InvitationRevoked = "invitation.revoked",
    InvitationRenewed = "invitation.renewed",
    TeamMemberAdded = "team.member_added",
    TeamMemberRemoved = "team.member_removed",
    ProjectAdded = "project.added",
    ProjectRemoved = "project.removed",
    ProjectRenamed = "project.renamed",
    RoleChanged = "role.changed",
    NetworkAdded = "network.added",
    NetworkRemoved = "network.removed",
    SettingChanged = "setting.changed",
    AccessTransient = "access.transient",
    PolicyViolated = "policy.violated",
    PolicyResolved = "policy.resolved",
    AuditBaseline = "audit.baseline",
    AuditNarrowed = "audit.narrowed",
    AuditFailing = "audit.failing",
    AuditRecovered = "audit.recovered",
    CredentialExpiring = "credential.expiring",
    ReviewSigned = "review.signed",
    WebhookFailing = "webhook.failing",
    WebhookRecovered = "webhook.recovered",
    WebhookDiscarded = "webhook.discarded",
    WebhookTest = "webhook.test",
}

/// What a type of event is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// Something changed in Atlas.
    Change,
    Policy,
    /// The audit itself: what it can read, its own secret and its reviews.
    Audit,
    /// The state of a webhook.
    Webhook,
}

impl EventType {
    pub fn topic(self) -> Topic {
        match self {
            Self::MemberAdded
            | Self::MemberRemoved
            | Self::RolesChanged
            | Self::MemberRenamed
            | Self::StatusChanged
            | Self::CredentialChanged
            | Self::MemberExtended
            | Self::InvitationCreated
            | Self::InvitationExpiring
            | Self::InvitationAccepted
            | Self::InvitationExpired
            | Self::InvitationRejected
            | Self::InvitationRevoked
            | Self::InvitationRenewed
            | Self::TeamMemberAdded
            | Self::TeamMemberRemoved
            | Self::ProjectAdded
            | Self::ProjectRemoved
            | Self::ProjectRenamed
            | Self::RoleChanged
            | Self::NetworkAdded
            | Self::NetworkRemoved
            | Self::SettingChanged
            | Self::AccessTransient => Topic::Change,
            Self::PolicyViolated | Self::PolicyResolved => Topic::Policy,
            Self::AuditBaseline
            | Self::AuditNarrowed
            | Self::AuditFailing
            | Self::AuditRecovered
            | Self::CredentialExpiring
            | Self::ReviewSigned
            | Self::WebhookTest => Topic::Audit,
            Self::WebhookFailing | Self::WebhookRecovered | Self::WebhookDiscarded => Topic::Webhook,
        }
    }

    pub fn is_change(self) -> bool {
        self.topic() == Topic::Change
    }

    pub fn is_about_webhooks(self) -> bool {
        self.topic() == Topic::Webhook
    }

    /// For a type that ends a condition, the type that started it.
    pub fn closes(self) -> Option<Self> {
        match self.topic() {
            Topic::Change => None,
            Topic::Policy => (self == Self::PolicyResolved).then_some(Self::PolicyViolated),
            Topic::Audit => (self == Self::AuditRecovered).then_some(Self::AuditFailing),
            Topic::Webhook => (self == Self::WebhookRecovered).then_some(Self::WebhookFailing),
        }
    }

    /// The types that a glob matches. A glob that matches none is an error.
    pub fn matching(glob: &str) -> Result<Vec<Self>, String> {
        let pattern = WildMatch::new(&glob.trim().to_lowercase());
        let types: Vec<Self> = Self::iter().filter(|kind| pattern.matches(&kind.to_string())).collect();
        if !types.is_empty() {
            return Ok(types);
        }

        let names: Vec<String> = Self::iter().map(|kind| kind.to_string()).collect();
        let mut hint = text::did_you_mean(glob, names.iter().map(String::as_str));
        if hint.is_empty() {
            hint = "; try member.*, invitation.*, team.*, policy.* or audit.*".to_owned();
        }
        Err(format!("matches no event type{hint}"))
    }
}
