//! Pages of the Atlas console. No specification has them: these are the addresses in wide use.

use crate::model::{Data, EventType, PrincipalKind, Rule, ScopeId, Transient};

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
    /// Where one would go to look into an event.
    pub fn about(kind: EventType, data: &Data) -> Self {
        let is_of_the_organization = data.project.is_none();
        match (data.principal.as_ref().map(|who| who.kind), data.transient) {
            (Some(PrincipalKind::User), _) if data.team.is_some() => Self::Teams,
            (Some(PrincipalKind::User), _) => Self::People,
            (Some(PrincipalKind::Team), _) => Self::Teams,
            (Some(PrincipalKind::ApiKey), _) => Self::ApiKeys,
            (Some(PrincipalKind::ServiceAccount), _) => Self::ServiceAccounts,
            (Some(PrincipalKind::DatabaseUser), _) | (_, Some(Transient::CustomRole)) => Self::DatabaseUsers,
            (_, Some(Transient::Network)) => Self::Networks,
            _ if data.network.is_some() => Self::Networks,
            _ if kind == EventType::RoleChanged || data.drift.is_some() => Self::DatabaseUsers,
            _ => match data.setting.as_ref().map(|setting| setting.name.as_str()) {
                Some(name) if name.starts_with("API_KEY_") => Self::ApiKeys,
                Some(name) if name.starts_with("SERVICE_ACCOUNT_") => Self::ServiceAccounts,
                Some(_) if is_of_the_organization => Self::Settings,
                Some(name) if name.starts_with("MONGODB_USER_") => Self::DatabaseUsers,
                Some(name) if name.contains("PEER_") || name.contains("ENDPOINT_") => Self::Networks,
                Some(_) => Self::Home,
                None if matches!(data.rule, None | Some(Rule::MaxOwners | Rule::MaxOrgOwners)) => Self::People,
                None => Self::Home,
            },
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
