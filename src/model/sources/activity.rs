//! The activity feeds. The types listed here are the security entries, which no listing shows.

use serde::Deserialize;
use strum::IntoEnumIterator;

use super::wire::{self, MaybeTime, Page};
use super::{Kind, Spec};
use crate::model::{Activity, Actor, Effect, PrincipalKind, ScopeId, Severity, Time};

const WEAKENED: Effect = Effect::Security(Severity::Critical, None);
const STRENGTHENED: Effect = Effect::Security(Severity::Info, None);
const ALTERED: Effect = Effect::Security(Severity::Warning, None);

pub const IN_ORG: Spec = Spec {
    resource: "events",
    feed: &[
        ("ROLE_MAPPING_CREATED", ALTERED),
        ("ROLE_MAPPING_UPDATED", ALTERED),
        ("ROLE_MAPPING_DELETED", ALTERED),
        ("FEDERATION_SETTINGS_CREATED", ALTERED),
        ("FEDERATION_SETTINGS_UPDATED", ALTERED),
        ("FEDERATION_SETTINGS_DELETED", ALTERED),
        ("IDENTITY_PROVIDER_CREATED", ALTERED),
        ("IDENTITY_PROVIDER_UPDATED", ALTERED),
        ("IDENTITY_PROVIDER_DELETED", ALTERED),
        ("IDENTITY_PROVIDER_ACTIVATED", ALTERED),
        ("IDENTITY_PROVIDER_DEACTIVATED", ALTERED),
        ("IDENTITY_PROVIDER_JWKS_REVOKED", ALTERED),
        ("OIDC_IDENTITY_PROVIDER_ENABLED", ALTERED),
        ("OIDC_IDENTITY_PROVIDER_DISABLED", ALTERED),
        ("OIDC_IDENTITY_PROVIDER_UPDATED", ALTERED),
        ("DOMAIN_CREATED", ALTERED),
        ("DOMAIN_DELETED", ALTERED),
        ("DOMAIN_VERIFIED", ALTERED),
        ("RESOURCE_POLICY_CREATED", ALTERED),
        ("RESOURCE_POLICY_MODIFIED", ALTERED),
        ("API_KEY_ACCESS_LIST_ENTRY_ADDED", ALTERED),
        ("API_KEY_ACCESS_LIST_ENTRY_DELETED", ALTERED),
        ("SERVICE_ACCOUNT_ACCESS_LIST_ENTRY_ADDED", ALTERED),
        ("SERVICE_ACCOUNT_ACCESS_LIST_ENTRY_DELETED", ALTERED),
        ("ORG_DELEGATION_SETTINGS_UPDATED", ALTERED),
        ("OAUTH_USER_CONSENT_GRANTED", ALTERED),
        ("RESOURCE_POLICY_DELETED", WEAKENED),
        ("ORG_UI_IP_ACCESS_LIST_DISABLED", WEAKENED),
        ("ORG_UI_IP_ACCESS_LIST_ENABLED", STRENGTHENED),
    ],
    ..Spec::ORG
};

pub const IN_PROJECT: Spec = Spec {
    resource: "events",
    feed: &[
        ("EMPLOYEE_ACCESS_GRANTED", WEAKENED),
        ("EMPLOYEE_ACCESS_REVOKED", STRENGTHENED),
        ("ALERT_CONFIG_DISABLED_AUDIT", WEAKENED),
        ("ALERT_CONFIG_DELETED_AUDIT", WEAKENED),
        ("MONGODB_USER_X509_CERT_CREATED", ALTERED),
        ("USER_SECURITY_SETTINGS_UPDATED", ALTERED),
        ("AUDIT_LOG_CONFIGURATION_UPDATED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_AWS_IAM_ROLE_ADDED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_AWS_IAM_ROLE_UPDATED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_AWS_IAM_ROLE_DELETED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_AZURE_SERVICE_PRINCIPAL_ADDED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_AZURE_SERVICE_PRINCIPAL_UPDATED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_AZURE_SERVICE_PRINCIPAL_DELETED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_GCP_SERVICE_ACCOUNT_ADDED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_GCP_SERVICE_ACCOUNT_UPDATED", ALTERED),
        ("CLOUD_PROVIDER_ACCESS_GCP_SERVICE_ACCOUNT_DELETED", ALTERED),
    ],
    ..Spec::PROJECT
};

/// Each type that can come on a feed, with the listing that it is about.
fn types(feed: Kind) -> impl Iterator<Item = (Kind, &'static str, Effect)> {
    let kinds = Kind::iter()
        .filter(move |kind| if feed.is_org_level() { kind.spec().is_on_org_feed } else { !kind.is_org_level() });
    kinds.flat_map(|kind| kind.spec().feed.iter().map(move |(name, effect)| (kind, *name, *effect)))
}

/// The query that asks a feed for those types only.
pub fn filter(feed: Kind) -> String {
    let names: std::collections::BTreeSet<&str> = types(feed).map(|(_, name, _)| name).collect();
    names.into_iter().flat_map(|name| ["eventType=", name, "&"]).collect()
}

/// Adds one page of a feed to `entries`, and gives the time of the page's oldest entry.
pub fn parse(
    body: &[u8],
    feed: Kind,
    scope: &ScopeId,
    entries: &mut Vec<Activity>,
) -> wire::Result<(Page, Option<Time>)> {
    let (rows, page) = wire::results::<FeedEntry>(body)?;
    let ids = rows.iter().map(|row| wire::fingerprint(&row.id)).collect();
    let oldest = rows.iter().filter_map(|row| row.created.0).min();
    let is_asked_for = |row: &FeedEntry| types(feed).any(|(_, name, _)| Some(name) == row.event_type_name.as_deref());
    if rows.iter().any(|row| (row.id.is_empty() || row.created.0.is_none()) && is_asked_for(row)) {
        return Err("an entry has no id or time".to_owned());
    }
    entries.extend(rows.into_iter().filter_map(|row| row.activity(feed, scope)));
    Ok((Page { ids, ..page }, oldest))
}

/// "ROLE_MAPPING_CREATED" as "role mapping created".
pub fn in_words(name: &str) -> String {
    let word = |word: &str| match word {
        "API" | "AWS" | "GCP" | "IAM" | "IP" | "JWKS" | "OIDC" | "UI" | "X509" => word.to_owned(),
        "EMPLOYEE" => "MongoDB staff".to_owned(),
        "MONGODB" => "database".to_owned(),
        "ORG" => "organization".to_owned(),
        _ => word.to_lowercase(),
    };
    name.trim_end_matches("_AUDIT").split('_').map(word).collect::<Vec<_>>().join(" ")
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct FeedEntry {
    id: String,
    #[serde(default)]
    created: MaybeTime,
    event_type_name: Option<String>,
    group_id: Option<String>,
    username: Option<String>,
    public_key: Option<String>,
    is_global_admin: Option<bool>,
    delegate_principal: Option<Delegate>,
    remote_address: Option<String>,
    target_username: Option<String>,
    target_public_key: Option<String>,
    team_id: Option<String>,
    db_user_username: Option<String>,
    client_id: Option<String>,
    whitelist_entry: Option<String>,
}

#[derive(Deserialize)]
struct Delegate {
    id: Option<String>,
    name: Option<String>,
}

impl FeedEntry {
    fn activity(self, feed: Kind, scope: &ScopeId) -> Option<Activity> {
        let project = self.group_id.as_deref().and_then(ScopeId::parse);
        let project = project.or_else(|| (!feed.is_org_level()).then(|| scope.clone()));
        // A type that exists at both levels is about the project if the entry names one.
        let fitting = types(feed).filter(|(kind, name, _)| {
            Some(*name) == self.event_type_name.as_deref() && (kind.is_org_level() || project.is_some())
        });
        let (kind, name, effect) = fitting.min_by_key(|(kind, ..)| kind.is_org_level())?;
        let subject = match (kind.principal(), effect) {
            (Some(PrincipalKind::User), _) => self.target_username,
            (Some(PrincipalKind::ApiKey), _) => self.target_public_key,
            (Some(PrincipalKind::ServiceAccount), _) => self.client_id,
            (Some(PrincipalKind::DatabaseUser), _) => self.db_user_username,
            (Some(PrincipalKind::Team), _) => self.team_id.clone(),
            (None, Effect::Security(_, Some(setting))) => Some(setting.to_owned()),
            (None, _) if kind.is_feed() => self.target_public_key.or(self.client_id),
            (None, _) => None,
        };
        let at = self.created.0?;
        let staff = (self.is_global_admin == Some(true)).then(|| "MongoDB staff".to_owned());
        let delegate = self.delegate_principal.and_then(|application| application.name.or(application.id));
        let actor = staff.or(self.username).or(self.public_key);
        Some(Activity {
            id: wire::present(Some(self.id))?,
            feed: scope.clone(),
            at,
            name,
            kind,
            effect,
            scope: project.filter(|_| !kind.is_org_level()).unwrap_or_else(|| scope.clone()),
            subject,
            team: self.team_id,
            address: self.whitelist_entry,
            actor: actor.map(|name| Actor { name, address: self.remote_address, at, description: None, delegate }),
        })
    }
}
