//! The names of an organization's teams, and their roles in each project. Who is in them is part of `org_users`.

use serde::Deserialize;

use super::wire::{self, RoleNames, Row};
use super::{Spec, Types};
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

/// Atlas lists these for both feeds.
const PROJECT_ROLE_TYPES: Types = &[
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

#[derive(Deserialize)]
struct Team {
    id: String,
    name: Option<String>,
}

impl Row for Team {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        Entry::new(&self.id, wire::present(self.name).as_ref().unwrap_or(&self.id))
    }
}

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
