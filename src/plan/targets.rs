//! The organizations and projects that a poll audits, as the discovery found them.

use super::discovery::LastDiscovery;
use crate::model::{Failure, Named, Span, Time};

/// What the discovery and the config show about an organization or a project.
#[derive(Clone, Debug, Default)]
pub enum TargetStatus {
    /// Atlas has just confirmed that it exists.
    Confirmed,
    /// It is known from an earlier poll, and Atlas has said nothing about it since.
    #[default]
    Assumed,
    /// Atlas neither shows it nor confirms that it is gone.
    Unreachable(Failure),
    /// It was deleted, or moved to another organization.
    Gone,
    /// The config does not cover it any more.
    Deselected,
}

/// An organization or a project.
#[derive(Clone, Debug, Default)]
pub struct Target {
    pub scope: Named,
    pub is_org: bool,
    pub status: TargetStatus,
    /// The credentials that may read it.
    pub readers: Vec<usize>,
    /// When it was created, if it is a project that is new in Atlas.
    pub created: Option<Time>,
    /// Whether a failure kept the last poll from discovering it.
    pub was_blind: bool,
}

impl Target {
    pub fn is_watched(&self) -> bool {
        match self.status {
            TargetStatus::Confirmed | TargetStatus::Assumed | TargetStatus::Unreachable(_) => true,
            TargetStatus::Gone | TargetStatus::Deselected => false,
        }
    }
}

/// What to audit in one organization.
pub struct Plan {
    pub org: Target,
    pub projects: Vec<Target>,
    /// When the discovery was made.
    pub span: Span,
    /// The record of this discovery, which is stored once every project has been recorded.
    pub discovery: LastDiscovery,
    /// Whether no poll has got through the organization's listings before.
    pub is_first: bool,
}
