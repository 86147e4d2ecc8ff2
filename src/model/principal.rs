//! Whoever can have access: a person, a credential, a database user or a team.

use serde::{Deserialize, Serialize};

use super::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum PrincipalKind {
    User,
    ApiKey,
    ServiceAccount,
    DatabaseUser,
    Team,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Principal {
    pub kind: PrincipalKind,
    pub id: String,
    pub name: String,
    /// What an API key is for, or that a database user stands for a directory group.
    pub description: Option<String>,
}

impl Principal {
    pub fn new(kind: PrincipalKind, id: impl Into<String>, name: impl Into<String>) -> Self {
        Self { kind, id: id.into(), name: name.into(), description: None }
    }

    /// The name, with the description beside it.
    pub fn title(&self) -> String {
        text::described(&self.name, self.description.as_deref())
    }

    /// A key that is equal for two mentions of the same principal. A person is identified by email address, because
    /// their id may change when they accept an invitation.
    pub fn identity(&self) -> (PrincipalKind, String) {
        let key = if self.kind == PrincipalKind::User { self.name.to_lowercase() } else { self.id.clone() };
        (self.kind, key)
    }

    /// Names the principal in a sentence: a person by email address alone, and any other with its kind.
    pub fn label(&self) -> String {
        let kind = match self.kind {
            PrincipalKind::User => return self.name.clone(),
            PrincipalKind::ApiKey => "API key",
            PrincipalKind::ServiceAccount => "Service account",
            PrincipalKind::DatabaseUser => "Database user",
            PrincipalKind::Team => "Team",
        };
        format!("{kind} {}", self.title())
    }
}
