use serde::{Deserialize, Serialize};
use strum::{Display, EnumIter, EnumString, IntoEnumIterator};

use super::{EventId, Invitation, Named, Principal, Roles, Rule, ScopeId, Source, Team, Time, Via};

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

impl EventType {
    /// For a type that ends the condition in `data.condition`, the type that started it.
    pub fn closes(self) -> Option<Self> {
        match self {
            Self::PolicyResolved => Some(Self::PolicyViolated),
            Self::AuditRecovered => Some(Self::AuditFailing),
            Self::WebhookRecovered => Some(Self::WebhookFailing),
            _ => None,
        }
    }

    /// The types that a glob matches. Matching none is a mistake.
    pub fn matching(glob: &str) -> Result<Vec<Self>, String> {
        let pattern = wildmatch::WildMatch::new(&glob.trim().to_lowercase());
        let types: Vec<Self> = Self::iter().filter(|kind| pattern.matches(&kind.to_string())).collect();
        let names: Vec<String> = Self::iter().map(|kind| kind.to_string()).collect();
        let hint = super::text::did_you_mean(glob, names.iter().map(String::as_str));
        let hint =
            if hint.is_empty() { "; try member.*, invitation.*, team.*, policy.* or audit.*".to_owned() } else { hint };
        if types.is_empty() { Err(format!("matches no event type{hint}")) } else { Ok(types) }
    }

    pub fn is_about_webhooks(self) -> bool {
        matches!(self, Self::WebhookFailing | Self::WebhookRecovered | Self::WebhookDiscarded)
    }

    /// Whether it tells of a change in Atlas, as opposed to the policy or the audit itself.
    pub fn is_change(self) -> bool {
        !["policy.", "audit.", "credential.", "review.", "webhook."]
            .iter()
            .any(|family| self.to_string().starts_with(family))
    }
}

/// The public payload. docs/event.schema.json describes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub id: EventId,
    #[serde(rename = "type")]
    pub kind: EventType,
    pub timestamp: Time,
    pub severity: Severity,
    pub summary: String,
    pub data: Data,
    /// The hash of the commit that recorded the event. It covers the stored body, so it is added on reading.
    pub chain_head: Option<String>,
}

impl Event {
    pub fn new(kind: EventType, severity: Severity, summary: &str, data: Data, timestamp: Time) -> Self {
        let summary = super::text::one_line(summary);
        Self { id: EventId::random(), kind, timestamp, severity, summary, data, chain_head: None }
    }

    /// The event's own project, or the ones that it affects.
    pub fn projects(&self) -> impl Iterator<Item = &Named> {
        self.data.project.iter().chain(self.data.affected_projects.iter().flatten())
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Data {
    pub organization: Option<Named>,
    pub project: Option<Named>,
    pub affected_projects: Option<Vec<Named>>,
    pub principal: Option<Principal>,
    pub roles: Option<RoleChange>,
    pub status: Option<StatusChange>,
    pub invitation: Option<Invitation>,
    pub actor: Option<Actor>,
    pub team: Option<Team>,
    pub via: Option<Via>,
    pub previous_name: Option<String>,
    pub still_has_access: Option<bool>,
    pub remaining_paths: Option<Vec<Via>>,
    pub members: Option<Vec<Member>>,
    pub sources: Option<Vec<Source>>,
    pub rule: Option<Rule>,
    pub webhook: Option<String>,
    /// The same in the event that opens a condition and the one that closes it.
    pub condition: Option<String>,
    pub detail: Option<String>,
    pub expires_at: Option<Time>,
    pub link: Option<String>,
    /// The roles that this change gives, by whichever path.
    pub gained: Option<Roles>,
    /// The ways in that a gain or a violation rests on.
    pub paths: Option<Vec<Via>>,
    pub network: Option<Network>,
    pub setting: Option<Setting>,
    pub resolution: Option<Resolution>,
    /// Set on a condition that came back within an hour of its end.
    pub flapping: Option<bool>,
    /// The keys and accounts that a leaver created.
    pub created: Option<Vec<Principal>>,
    /// The reason of the `[[expected]]` rule that it fits.
    pub expected: Option<String>,
    /// What came and went.
    pub transient: Option<Transient>,
    /// Exactly what a failing audit cannot read.
    pub unreadable: Option<Vec<Unreadable>>,
    /// The address of whoever answers for a key, a service account or a database user that breaks the rule `roster`.
    pub owner: Option<String>,
    pub review: Option<SignedReview>,
    /// What breaks the rule `terraform`.
    pub drift: Option<super::drift::Drift>,
}

/// Its decisions are in the same commit, as the entries of a listing that has its id.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SignedReview {
    /// The same for the same files.
    pub id: String,
    /// As it was typed.
    pub signer: String,
    /// The moment that the report showed.
    pub as_of: Time,
    pub kept: usize,
    pub revoked: usize,
    pub files: Vec<ReviewedFile>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReviewedFile {
    pub name: String,
    pub sha256: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transient {
    /// Of a project or the organization.
    Membership,
    Team,
    /// Other roles than a principal has before and after.
    Roles,
    CustomRole,
    Network,
}

/// Each of `sources` in each of `scopes`. With no sources, the scopes themselves cannot be found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unreadable {
    /// Ids of projects and organizations, or the name of a credential.
    pub scopes: Vec<ScopeId>,
    pub sources: Vec<Source>,
}

impl Data {
    pub fn about(org: &Named, project: Option<&Named>) -> Self {
        Self { organization: Some(org.clone()), project: project.cloned(), ..Self::default() }
    }

    /// The project, or else the organization, for a sentence.
    pub fn place(&self) -> String {
        match (&self.project, &self.organization) {
            (Some(project), _) => project.name.clone(),
            (None, org) => format!("organization {}", org.as_ref().map_or("", |org| &org.name)),
        }
    }
}

/// Why a condition ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Resolution {
    Fixed,
    Unwatched,
    Excepted,
    RuleRemoved,
}

/// An entry of an IP access list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Network {
    /// A CIDR block or an AWS security group.
    pub entry: String,
    pub comment: Option<String>,
    pub until: Option<Time>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setting {
    pub name: String,
    pub before: serde_json::Value,
    pub after: serde_json::Value,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoleChange {
    pub before: Roles,
    pub after: Roles,
    pub added: Roles,
    pub removed: Roles,
}

impl RoleChange {
    pub fn new(before: Roles, after: Roles) -> Self {
        Self { added: &after - &before, removed: &before - &after, before, after }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StatusChange {
    pub before: Option<String>,
    pub after: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Actor {
    pub name: String,
    pub address: Option<String>,
    pub at: Time,
    /// What an API key is for.
    pub description: Option<String>,
    /// The application that acted for them.
    pub delegate: Option<String>,
}

impl Actor {
    pub fn title(&self) -> String {
        let through = self.delegate.as_ref().map(|application| format!(" through {application}")).unwrap_or_default();
        super::text::described(&self.name, self.description.as_deref()) + &through
    }
}

/// Someone who was found by a first read, or who holds a custom role.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub principal: Principal,
    pub status: String,
    pub roles: Roles,
    /// None for a role in the organization.
    pub project: Option<Named>,
    /// Set for someone who holds the roles through a team.
    pub via: Option<Via>,
}

impl Member {
    pub fn new(kind: super::PrincipalKind, entry: &super::Entry, project: Option<&Named>) -> Self {
        let (status, roles) = (entry.status.to_string(), entry.roles.clone());
        Self { principal: entry.principal(kind), status, roles, project: project.cloned(), via: None }
    }
}
