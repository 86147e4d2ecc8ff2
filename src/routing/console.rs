//! Pages of the Atlas console. No specification has their addresses, so these are the ones in wide use.

use crate::model::{EventData, Location, Principal, PrincipalKind, ScopeId, Subject, Team, Transient, Violation};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    People,
    Teams,
    ApiKeys,
    ServiceAccounts,
    DatabaseUsers,
    Networks,
    Settings,
    /// A project's first page, or the organization's list of projects.
    Home,
}

impl Page {
    /// The page on which to look into an event.
    pub fn about(data: &EventData) -> Self {
        match data {
            EventData::Access(change) => Self::of_principal(&change.principal, change.transition.team()),
            EventData::UnlistedInvitation { invitee, team, .. } => Self::of_principal(invitee, team.as_ref()),
            EventData::Transient { principal: Some(principal), team, .. } => {
                Self::of_principal(principal, team.as_ref())
            }
            EventData::OwnSecretExpiring { account, .. } => Self::of_principal(account, None),
            EventData::CustomRoleChanged { .. } | EventData::Transient { what: Some(Transient::CustomRole), .. } => {
                Self::DatabaseUsers
            }
            EventData::NetworkAdded { .. }
            | EventData::NetworkRemoved { .. }
            | EventData::Transient { what: Some(Transient::Network), .. } => Self::Networks,
            EventData::SettingChanged { .. } => Self::Settings,
            EventData::SecurityActivity { location, activity_type, .. } => Self::of_activity(activity_type, location),
            EventData::PolicyViolated(violation) | EventData::PolicyResolved { violation, .. } => {
                Self::of_violation(violation)
            }
            EventData::Transient { .. }
            | EventData::ProjectAdded { .. }
            | EventData::ProjectRemoved { .. }
            | EventData::ProjectRenamed { .. }
            | EventData::Baseline { .. }
            | EventData::Narrowed { .. }
            | EventData::AuditFailing(_)
            | EventData::AuditRecovered { .. }
            | EventData::ReviewSigned(_)
            | EventData::WebhookFailing { .. }
            | EventData::WebhookRecovered { .. }
            | EventData::WebhookDiscarded { .. }
            | EventData::WebhookTest => Self::People,
        }
    }

    fn of_principal(principal: &Principal, team: Option<&Team>) -> Self {
        match principal.kind {
            PrincipalKind::User if team.is_some() => Self::Teams,
            PrincipalKind::User => Self::People,
            PrincipalKind::Team => Self::Teams,
            PrincipalKind::ApiKey => Self::ApiKeys,
            PrincipalKind::ServiceAccount => Self::ServiceAccounts,
            PrincipalKind::DatabaseUser => Self::DatabaseUsers,
        }
    }

    /// `activity_type` is Atlas's name for a type of feed entry.
    fn of_activity(activity_type: &str, location: &Location) -> Self {
        if activity_type.starts_with("API_KEY_") {
            Self::ApiKeys
        } else if activity_type.starts_with("SERVICE_ACCOUNT_") {
            Self::ServiceAccounts
        } else if location.project().is_none() {
            Self::Settings
        } else if activity_type.starts_with("MONGODB_USER_") {
            Self::DatabaseUsers
        } else if activity_type.contains("PEER_") || activity_type.contains("ENDPOINT_") {
            Self::Networks
        } else {
            Self::Home
        }
    }

    fn of_violation(violation: &Violation) -> Self {
        match &violation.subject {
            Subject::Person { person: principal, .. }
            | Subject::Credential { credential: principal, .. }
            | Subject::Secret { account: principal, .. } => Self::of_principal(principal, None),
            Subject::Drift { principal: Some(principal), team, .. } => Self::of_principal(principal, team.as_ref()),
            Subject::Network(_) | Subject::Drift { network: Some(_), .. } => Self::Networks,
            // What is left is a custom role.
            Subject::Drift { .. } => Self::DatabaseUsers,
            Subject::Setting { .. } => Self::Settings,
            Subject::Owners { .. } => Self::People,
            Subject::Cluster { .. } | Subject::Organization => Self::Home,
        }
    }

    /// What comes after the console's address.
    pub fn path(self, org: &ScopeId, project: Option<&ScopeId>) -> String {
        match (self, project) {
            (Self::DatabaseUsers, Some(project)) => format!("v2/{project}#/security/database/users"),
            (Self::Networks, Some(project)) => format!("v2/{project}#/security/network/accessList"),
            (Self::Teams, Some(project)) => format!("v2/{project}#/access/teams"),
            (Self::People | Self::ApiKeys | Self::ServiceAccounts, Some(project)) => format!("v2/{project}#/access"),
            (Self::Home | Self::Settings, Some(project)) => format!("v2/{project}"),
            (Self::People, None) => format!("v2#/org/{org}/access/users"),
            (Self::Teams, None) => format!("v2#/org/{org}/access/teams"),
            (Self::ApiKeys, None) => format!("v2#/org/{org}/access/apiKeys"),
            (Self::ServiceAccounts, None) => format!("v2#/org/{org}/access/serviceAccounts"),
            (Self::Settings, None) => format!("v2#/org/{org}/settings/general"),
            (Self::Home | Self::DatabaseUsers | Self::Networks, None) => format!("v2#/org/{org}/projects"),
        }
    }
}
