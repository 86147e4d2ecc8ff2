//! The activity feeds: which types they are asked for, and what an entry is about.

use crate::model::{Activity, Actor, Effect, ListingKind, PrincipalKind, ScopeId, TeamId, Time};
use std::collections::BTreeSet;
use std::sync::LazyLock;

use serde::Deserialize;
use strum::IntoEnumIterator;

use super::wire::{self, MaybeTime, Page};
use super::{Spec, security};

pub const IN_ORG: Spec =
    Spec { resource: "events", on_org_feed: &[security::ON_ORG_FEED, security::ON_EITHER_FEED], ..Spec::ORG };

pub const IN_PROJECT: Spec = Spec {
    resource: "events",
    on_project_feed: &[security::ON_PROJECT_FEED, security::ON_EITHER_FEED],
    ..Spec::PROJECT
};

/// Each type that a feed is asked for, with the listing that it is about.
fn types(feed: ListingKind) -> impl Iterator<Item = (ListingKind, &'static str, Effect)> {
    ListingKind::iter()
        .flat_map(move |kind| super::types_on(kind, feed).map(move |(name, effect)| (kind, name, effect)))
}

pub fn type_names(feed: ListingKind) -> BTreeSet<&'static str> {
    types(feed).map(|(_, name, _)| name).collect()
}

/// The query that asks a feed for those types only.
pub fn filter(feed: ListingKind) -> &'static str {
    static FILTERS: LazyLock<[String; 2]> = LazyLock::new(|| {
        [false, true].map(|is_org| {
            type_names(ListingKind::feed(is_org)).into_iter().flat_map(|name| ["eventType=", name, "&"]).collect()
        })
    });
    &FILTERS[usize::from(feed.is_org_level())]
}

/// Adds one page of a feed to `entries`, and gives the time of the page's oldest entry.
pub fn parse(
    body: &[u8],
    feed: ListingKind,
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
    alert_config_id: Option<String>,
    cluster_name: Option<String>,
}

/// A row of `/eventTypes`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FeedType {
    pub event_type: String,
}

#[derive(Deserialize)]
struct Delegate {
    id: Option<String>,
    name: Option<String>,
}

impl FeedEntry {
    fn activity(self, feed: ListingKind, scope: &ScopeId) -> Option<Activity> {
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
            (None, Effect::Set(setting, _)) => Some(setting.to_owned()),
            (None, _) if kind.is_feed() => {
                self.target_public_key.or(self.client_id).or(self.alert_config_id).or(self.cluster_name)
            }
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
            team: self.team_id.map(TeamId::new),
            address: self.whitelist_entry,
            actor: actor.map(|name| Actor { name, address: self.remote_address, at, description: None, delegate }),
        })
    }
}
