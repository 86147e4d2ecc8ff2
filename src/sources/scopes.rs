//! Organizations and projects themselves.

use serde::Deserialize;

use super::Spec;
use super::wire::{MaybeTime, Result, present};
use crate::model::{Effect, Named, Project, ScopeId};

pub const ORGANIZATION: Spec = Spec::ORG;
pub const DISCOVERY: Spec = Spec { required_role: "Organization Read Only", ..Spec::PROJECT };
pub const PROJECT: Spec = Spec {
    on_org_feed: &[&[
        ("GROUP_CREATED", Effect::Granted),
        ("GROUP_DELETED", Effect::Removed),
        ("GROUP_MOVED", Effect::Removed),
        ("GROUP_MOVED_FROM_ORG", Effect::Removed),
    ]],
    on_project_feed: &[&[("GROUP_NAME_CHANGED", Effect::Changed)]],
    ..Spec::PROJECT
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Scope {
    id: String,
    name: Option<String>,
    org_id: Option<String>,
    #[serde(default)]
    created: MaybeTime,
}

/// These ids go into later request paths, so they are held to Atlas's own pattern.
fn scope_id(text: &str) -> Result<ScopeId> {
    ScopeId::parse(text).ok_or_else(|| "a project or organization has no valid id".to_owned())
}

impl Scope {
    pub fn named(self) -> Result<Named> {
        Ok(Named { id: scope_id(&self.id)?, name: present(self.name).unwrap_or(self.id) })
    }

    pub fn project(self) -> Result<Project> {
        let org = scope_id(self.org_id.as_deref().unwrap_or_default())?;
        Ok(Project { org, created: self.created.0, named: self.named()? })
    }
}
