//! The activity feeds: which types they are asked for, and what an entry is about.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use serde::Deserialize;
use strum::IntoEnumIterator;

use super::wire::{self, MaybeTime, Page};
use super::{Spec, security};
use crate::model::{Activity, Actor, Effect, ListingKind, PrincipalKind, ScopeId, TeamId, Time};

pub const IN_ORG: Spec =
    Spec { resource: "events", on_org_feed: &[security::ON_ORG_FEED, security::ON_EITHER_FEED], ..Spec::ORG };

pub const IN_PROJECT: Spec = Spec {
    resource: "events",
    on_project_feed: &[security::ON_PROJECT_FEED, security::ON_EITHER_FEED],
    ..Spec::PROJECT
};

/// A type of entry that a feed is asked for.
#[derive(Clone, Copy)]
struct RequestedType {
    /// Atlas's `eventTypeName`.
    name: &'static str,
    /// The listing that entries of this type are about.
    listing: ListingKind,
    effect: Effect,
}

/// A name occurs once for each listing that it can be about.
fn requested_types(feed: ListingKind) -> impl Iterator<Item = RequestedType> {
    ListingKind::iter().flat_map(move |listing| {
        super::types_on(listing, feed).map(move |(name, effect)| RequestedType { name, listing, effect })
    })
}

pub fn type_names(feed: ListingKind) -> BTreeSet<&'static str> {
    requested_types(feed).map(|requested| requested.name).collect()
}

/// Returns the query parameters that limit a feed to the requested types.
pub fn filter(feed: ListingKind) -> &'static str {
    static ORG_FILTER: LazyLock<String> = LazyLock::new(|| build_filter(ListingKind::OrgActivity));
    static PROJECT_FILTER: LazyLock<String> = LazyLock::new(|| build_filter(ListingKind::ProjectActivity));
    if feed.is_org_level() { &ORG_FILTER } else { &PROJECT_FILTER }
}

fn build_filter(feed: ListingKind) -> String {
    let mut filter = String::new();
    for name in type_names(feed) {
        filter.push_str(&format!("eventType={name}&"));
    }
    filter
}

/// Adds one page of a feed to `entries`, and also returns the time of the page's oldest row. Rows of types that were
/// not requested are skipped.
pub fn parse(
    body: &[u8],
    feed: ListingKind,
    scope: &ScopeId,
    entries: &mut Vec<Activity>,
) -> wire::Result<(Page, Option<Time>)> {
    let (rows, page) = wire::results::<FeedEntry>(body)?;
    if rows.iter().any(|row| row.lacks_id_or_time() && row.matching_types(feed).next().is_some()) {
        return Err("an entry has no id or time".to_owned());
    }

    let ids = rows.iter().map(|row| wire::fingerprint(&row.id)).collect();
    let oldest = rows.iter().filter_map(|row| row.created.0).min();
    entries.extend(rows.into_iter().filter_map(|row| row.into_activity(feed, scope)));
    Ok((Page { ids, ..page }, oldest))
}

/// A row of `/events`.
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

/// An application that acted on a user's behalf.
#[derive(Deserialize)]
struct Delegate {
    id: Option<String>,
    name: Option<String>,
}

impl FeedEntry {
    fn lacks_id_or_time(&self) -> bool {
        self.id.is_empty() || self.created.0.is_none()
    }

    /// Returns the requested types that have this row's type name.
    fn matching_types(&self, feed: ListingKind) -> impl Iterator<Item = RequestedType> {
        let name = self.event_type_name.as_deref();
        requested_types(feed).filter(move |requested| Some(requested.name) == name)
    }

    /// Returns None unless the row is complete and has a type that was requested.
    fn into_activity(mut self, feed: ListingKind, feed_scope: &ScopeId) -> Option<Activity> {
        if self.id.is_empty() {
            return None;
        }
        let at = self.created.0?;

        // A type that exists at both levels is about the project if the entry has one.
        let project = self.project(feed, feed_scope);
        let entry_type = self
            .matching_types(feed)
            .filter(|candidate| candidate.listing.is_org_level() || project.is_some())
            .min_by_key(|candidate| candidate.listing.is_org_level())?;
        let scope = match project {
            Some(project) if !entry_type.listing.is_org_level() => project,
            _ => feed_scope.clone(),
        };

        let subject = self.take_subject(entry_type);
        let actor = self.take_actor(at);
        Some(Activity {
            id: self.id,
            feed: feed_scope.clone(),
            at,
            name: entry_type.name,
            kind: entry_type.listing,
            effect: entry_type.effect,
            scope,
            subject,
            team: self.team_id.map(TeamId::new),
            address: self.whitelist_entry,
            actor,
        })
    }

    /// Returns the project that the row names, or else the project whose feed it is on.
    fn project(&self, feed: ListingKind, feed_scope: &ScopeId) -> Option<ScopeId> {
        if let Some(project) = self.group_id.as_deref().and_then(ScopeId::parse) {
            return Some(project);
        }
        if feed.is_org_level() { None } else { Some(feed_scope.clone()) }
    }

    /// Takes the name or id of what the action was done to. Which field holds it depends on the type.
    fn take_subject(&mut self, entry_type: RequestedType) -> Option<String> {
        if let Some(principal) = entry_type.listing.principal() {
            return match principal {
                PrincipalKind::User => self.target_username.take(),
                PrincipalKind::ApiKey => self.target_public_key.take(),
                PrincipalKind::ServiceAccount => self.client_id.take(),
                PrincipalKind::DatabaseUser => self.db_user_username.take(),
                PrincipalKind::Team => self.team_id.clone(),
            };
        }
        if let Effect::Set(setting, _) = entry_type.effect {
            return Some(setting.to_owned());
        }

        // The types in `security` are about no listing but the feed itself. Their subject is in one of these fields.
        if entry_type.listing.is_feed() {
            let credential = self.target_public_key.take().or(self.client_id.take());
            return credential.or(self.alert_config_id.take()).or(self.cluster_name.take());
        }
        None
    }

    /// Takes who did it, if the row says so.
    fn take_actor(&mut self, at: Time) -> Option<Actor> {
        let name = if self.is_global_admin == Some(true) {
            "MongoDB staff".to_owned()
        } else {
            self.username.take().or(self.public_key.take())?
        };
        let delegate = self.delegate_principal.take().and_then(|application| application.name.or(application.id));
        Some(Actor { name, address: self.remote_address.take(), at, description: None, delegate })
    }
}
