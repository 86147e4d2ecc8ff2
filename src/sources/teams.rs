//! The names of an organization's teams, and their roles in each project. Who is in them is part of `org_users`.

use serde::Deserialize;

use super::wire::{self, RoleNames, Row};
use super::{FeedTypes, Spec};
use crate::model::{Effect, Entry, Listing, ScopeId};

pub const IN_ORG: Spec = Spec {
    resource: "teams",
    parse: wire::page::<Team>,
    on_org_feed: &[&[
        ("TEAM_CREATED", Effect::Granted),
        ("TEAM_NAME_CHANGED", Effect::Changed),
        ("TEAM_DELETED", Effect::Removed),
    ]],
    ..Spec::ORG
};

/// Atlas lists these types for both the organization's feed and the project's.
const PROJECT_ROLE_TYPES: FeedTypes = &[
    ("TEAM_ADDED_TO_GROUP", Effect::Granted),
    ("TEAM_ROLES_MODIFIED", Effect::Changed),
    ("TEAM_REMOVED_FROM_GROUP", Effect::Removed),
];

pub const IN_PROJECT: Spec = Spec {
    resource: "teams",
    parse: wire::page::<TeamRoles>,
    on_org_feed: &[PROJECT_ROLE_TYPES],
    on_project_feed: &[PROJECT_ROLE_TYPES],
    ..Spec::PROJECT
};

/// A team as the organization lists it.
#[derive(Deserialize)]
struct Team {
    id: String,
    name: Option<String>,
}

impl Row for Team {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        let name = wire::present(self.name).unwrap_or_else(|| self.id.clone());
        Entry::new(self.id, name)
    }
}

/// A team as a project lists it. It has no name there, so the entry is named by its id.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TeamRoles {
    team_id: String,
    role_names: Option<RoleNames>,
}

impl Row for TeamRoles {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        Entry { roles: wire::items(self.role_names), ..Entry::new(&self.team_id, &self.team_id) }
    }
}
