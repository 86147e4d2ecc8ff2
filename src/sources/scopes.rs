//! Organizations and projects themselves. The discovery reads them, so their specs have no path and no parser.

use serde::Deserialize;

use super::Spec;
use super::wire::{self, MaybeTime};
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

/// An organization or a project, as Atlas describes it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Scope {
    id: String,
    name: Option<String>,
    org_id: Option<String>,
    #[serde(default)]
    created: MaybeTime,
}

/// These ids go into the paths of later requests, so they must match Atlas's own pattern.
fn parse_scope_id(text: &str) -> wire::Result<ScopeId> {
    ScopeId::parse(text).ok_or_else(|| "a project or organization has no valid id".to_owned())
}

impl Scope {
    /// A scope that has no name is named by its id.
    pub fn named(self) -> wire::Result<Named> {
        let id = parse_scope_id(&self.id)?;
        let name = wire::present(self.name).unwrap_or(self.id);
        Ok(Named { id, name })
    }

    pub fn project(self) -> wire::Result<Project> {
        let org = parse_scope_id(self.org_id.as_deref().unwrap_or_default())?;
        Ok(Project { org, created: self.created.0, named: self.named()? })
    }
}
