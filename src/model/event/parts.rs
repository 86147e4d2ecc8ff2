//! The values that several types of event share. Their JSON form is part of the released payload.

use serde::{Deserialize, Serialize};
use strum::Display;

use crate::model::{Entry, Named, Principal, PrincipalKind, Roles, Source, Status, Time, Via, text};

/// A signed review. Its decisions are stored in the same commit, as the entries of a listing that has its id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SignedReview {
    /// A digest of the files, so the same files always give the same id.
    pub id: String,
    /// The signer's name, as it was typed.
    pub signer: String,
    /// The moment that the report showed.
    pub as_of: Time,
    pub kept: usize,
    pub revoked: usize,
    pub files: Vec<ReviewedFile>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReviewedFile {
    pub name: String,
    pub sha256: String,
}

/// What came and went between two reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transient {
    /// Membership of a project or of the organization.
    Membership,
    Team,
    /// Roles that differ from those which the principal had both before and after.
    Roles,
    CustomRole,
    Network,
}

/// The audit cannot read any of `sources` in any of `scopes`. With no sources, it cannot find the scopes themselves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unreadable {
    /// Each is the id of a project or an organization, or the key of something `Unplaced`.
    pub scopes: Vec<String>,
    pub sources: Vec<Source>,
}

/// Why a condition ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Resolution {
    Fixed,
    Unwatched,
    Excepted,
    RuleRemoved,
    /// The settings of the rule were edited, so its no longer being broken shows nothing about Atlas.
    RuleChanged,
}

/// An entry of an IP access list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Network {
    /// A CIDR block or an AWS security group.
    pub entry: String,
    pub comment: Option<String>,
    pub until: Option<Time>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setting {
    pub name: String,
    pub before: serde_json::Value,
    pub after: serde_json::Value,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoleChange {
    pub before: Roles,
    pub after: Roles,
    pub added: Roles,
    pub removed: Roles,
}

impl RoleChange {
    pub fn new(before: Roles, after: Roles) -> Self {
        Self { added: &after - &before, removed: &before - &after, before, after }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StatusChange {
    pub before: Option<String>,
    pub after: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Actor {
    pub name: String,
    pub address: Option<String>,
    pub at: Time,
    /// What an API key is for.
    pub description: Option<String>,
    /// The application that acted for them.
    pub delegate: Option<String>,
}

impl Actor {
    pub fn title(&self) -> String {
        let through = self.delegate.as_ref().map(|application| format!(" through {application}")).unwrap_or_default();
        text::described(&self.name, self.description.as_deref()) + &through
    }
}

/// Someone who was found by a first read, or who holds a custom role.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub principal: Principal,
    pub status: String,
    pub roles: Roles,
    /// None for a role in the organization.
    pub project: Option<Named>,
    /// Set for someone who holds the roles through a team.
    pub via: Option<Via>,
}

impl Member {
    pub fn new(kind: PrincipalKind, entry: &Entry, project: Option<&Named>) -> Self {
        Self {
            principal: entry.principal(kind),
            status: entry.status.to_string(),
            roles: entry.roles.clone(),
            project: project.cloned(),
            via: None,
        }
    }

    pub fn is_invited(&self) -> bool {
        self.status == Status::Pending.to_string()
    }
}
