//! The activity feeds.

use serde::Deserialize;

use super::paging::{Request, Row};
use super::wire::{MaybeTime, present};
use super::{Client, Lane, Result, listings};
use crate::model::{Activity, ActivityKind, Actor, Effect, Kind, PrincipalKind, ScopeId, Time, text};

#[derive(Clone, Copy, PartialEq)]
enum Feed {
    Project,
    Org,
    Both,
}

const TYPES: &[(&str, Feed, ActivityKind, Effect)] = {
    use ActivityKind::{Access, TeamMembership};
    use {Effect::*, Feed::*, PrincipalKind::*};
    &[
        ("INVITED_TO_GROUP", Project, Access(User), Invited),
        ("JOINED_GROUP", Project, Access(User), Granted),
        ("REMOVED_FROM_GROUP", Project, Access(User), Removed),
        ("GROUP_INVITATION_DELETED", Project, Access(User), Removed),
        ("USER_ROLES_CHANGED_AUDIT", Both, Access(User), Changed),
        ("MONGODB_USER_ADDED", Project, Access(DatabaseUser), Granted),
        ("MONGODB_USER_UPDATED", Project, Access(DatabaseUser), Changed),
        ("MONGODB_USER_DELETED", Project, Access(DatabaseUser), Removed),
        ("INVITED_TO_ORG", Org, Access(User), Invited),
        ("JOINED_ORG", Org, Access(User), Granted),
        ("REMOVED_FROM_ORG", Org, Access(User), Removed),
        ("ORG_INVITATION_DELETED", Org, Access(User), Removed),
        ("INVITED_TO_TEAM", Org, TeamMembership, Invited),
        ("JOINED_TEAM", Org, TeamMembership, Granted),
        ("REMOVED_FROM_TEAM", Org, TeamMembership, Removed),
        ("TEAM_CREATED", Org, ActivityKind::Team, Granted),
        ("TEAM_NAME_CHANGED", Org, ActivityKind::Team, Changed),
        ("TEAM_DELETED", Org, ActivityKind::Team, Removed),
        ("GROUP_CREATED", Org, ActivityKind::Project, Granted),
        ("GROUP_DELETED", Org, ActivityKind::Project, Removed),
        ("TEAM_ADDED_TO_GROUP", Both, Access(Team), Granted),
        ("TEAM_ROLES_MODIFIED", Both, Access(Team), Changed),
        ("TEAM_REMOVED_FROM_GROUP", Both, Access(Team), Removed),
        ("API_KEY_CREATED", Both, Access(ApiKey), Granted),
        ("API_KEY_ADDED_TO_GROUP", Both, Access(ApiKey), Granted),
        ("API_KEY_ROLES_CHANGED", Both, Access(ApiKey), Changed),
        ("API_KEY_REMOVED_FROM_GROUP", Both, Access(ApiKey), Removed),
        ("API_KEY_DELETED", Both, Access(ApiKey), Removed),
        ("SERVICE_ACCOUNT_CREATED", Both, Access(ServiceAccount), Granted),
        ("SERVICE_ACCOUNT_ADDED_TO_GROUP", Both, Access(ServiceAccount), Granted),
        ("SERVICE_ACCOUNT_ROLES_CHANGED", Both, Access(ServiceAccount), Changed),
        ("SERVICE_ACCOUNT_REMOVED_FROM_GROUP", Both, Access(ServiceAccount), Removed),
        ("SERVICE_ACCOUNT_DELETED", Both, Access(ServiceAccount), Removed),
    ]
};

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
    remote_address: Option<String>,
    target_username: Option<String>,
    target_public_key: Option<String>,
    team_id: Option<String>,
    db_user_username: Option<String>,
}

impl Row for FeedEntry {
    fn identity(&self) -> Option<impl std::hash::Hash> {
        present(&self.id)
    }
}

impl FeedEntry {
    fn activity(self, scope: &ScopeId) -> Option<Activity> {
        let (_, feed, kind, effect) =
            *TYPES.iter().find(|(name, ..)| Some(*name) == self.event_type_name.as_deref())?;
        let at = self.created.0?;
        let in_project = feed != Feed::Org || kind == ActivityKind::Project;
        let subject = match kind {
            ActivityKind::Access(PrincipalKind::User) | ActivityKind::TeamMembership => self.target_username,
            ActivityKind::Access(PrincipalKind::ApiKey) => self.target_public_key,
            ActivityKind::Access(PrincipalKind::DatabaseUser) => self.db_user_username,
            ActivityKind::Access(PrincipalKind::Team) | ActivityKind::Team => self.team_id.clone(),
            ActivityKind::Access(PrincipalKind::ServiceAccount) | ActivityKind::Project => None,
        };
        Some(Activity {
            id: self.id,
            at,
            kind,
            effect,
            scope: self
                .group_id
                .filter(|_| in_project)
                .and_then(|id| ScopeId::parse(&id))
                .unwrap_or_else(|| scope.clone()),
            subject,
            team: self.team_id,
            actor: self.username.or(self.public_key).map(|name| Actor { name, address: self.remote_address, at }),
        })
    }
}

impl Client {
    /// The entries about access since a moment, newest first. `kind` is one of the two feeds.
    pub async fn feed(&self, lane: &mut Lane, kind: Kind, scope: &ScopeId, since: Time) -> Result<Vec<Activity>> {
        let other = if kind.is_org_level() { Feed::Project } else { Feed::Org };
        let types = TYPES.iter().filter(|(_, feed, ..)| *feed != other);
        let filter: String = types.flat_map(|(name, ..)| ["eventType=", name, "&"]).collect();
        let query = format!("minDate={}&", text::time(since).replace(':', "%3A"));
        let request = Request { kind, path: &listings::path(kind, scope, "events"), query: &query, filter: &filter };
        Ok(self
            .rows::<FeedEntry>(lane, &request)
            .await?
            .rows
            .into_iter()
            .filter_map(|entry| entry.activity(scope))
            .collect())
    }
}
