use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Roles, Time};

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
        super::text::described(&self.name, self.description.as_deref())
    }

    /// What makes two mentions the same principal. A person's id may change on acceptance; the address does not.
    pub fn identity(&self) -> (PrincipalKind, String) {
        (self.kind, if self.kind == PrincipalKind::User { self.name.to_lowercase() } else { self.id.clone() })
    }

    /// The name for a sentence: an address alone, anything else with its kind.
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

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, strum::Display, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Status {
    #[default]
    Active,
    Pending,
    Expired,
    Rejected,
    /// A status that this version does not know, in Atlas's spelling. It is assumed to give access.
    #[strum(to_string = "{0}")]
    Other(String),
}

impl Status {
    /// Has access, or gets it by accepting.
    pub fn is_live(&self) -> bool {
        !matches!(self, Self::Expired | Self::Rejected)
    }

    pub fn is_invitation(&self) -> bool {
        matches!(self, Self::Pending | Self::Expired | Self::Rejected)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Invitation {
    pub created_at: Option<Time>,
    pub expires_at: Option<Time>,
    pub invited_by: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AccountSecret {
    pub id: String,
    pub created_at: Option<Time>,
    pub expires_at: Option<Time>,
}

impl AccountSecret {
    /// What its last use is kept under.
    pub fn key(&self, account: &str) -> String {
        format!("{account}/{}", self.id)
    }
}

/// What only some entries have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Detail {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// When the oldest address of a credential's access list was added.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created: Option<Time>,
    /// When Atlas deletes a temporary entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
    /// None where they were not recorded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secrets: Option<Vec<AccountSecret>>,
    /// A setting's value as JSON, or a digest of the fields that are compared and not kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// For a database user. None if an earlier version stored it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub has_password: Option<bool>,
}

impl Detail {
    /// Whether this is temporary, and `other` lasts longer or for good.
    pub fn ends_before(&self, other: &Self) -> bool {
        self.until.is_some_and(|end| other.until.is_none_or(|later| later > end))
    }
}

/// One row of a listing. Its JSON form is what the database stores.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry {
    pub id: String,
    pub name: String,
    pub status: Status,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub roles: Roles,
    /// Team ids, for an organization's users.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub teams: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub invitation: Option<Invitation>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<Box<Detail>>,
    /// When each role or team that is older than this version of the entry was first seen. Empty when just read.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub earlier: BTreeMap<String, Time>,
}

impl Entry {
    pub fn new(id: impl Into<String>, name: impl Into<String>) -> Self {
        Self { id: id.into(), name: name.into(), ..Self::default() }
    }

    pub fn with(self, detail: Detail) -> Self {
        Self { detail: (detail != Detail::default()).then(|| Box::new(detail)), ..self }
    }

    pub fn detail(&self) -> &Detail {
        static NONE: Detail =
            Detail { description: None, created: None, until: None, secrets: None, value: None, has_password: None };
        self.detail.as_deref().unwrap_or(&NONE)
    }

    /// A setting's value.
    pub fn value(&self) -> serde_json::Value {
        self.detail().value.as_deref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
    }

    pub fn secrets(&self) -> &[AccountSecret] {
        self.detail().secrets.as_deref().unwrap_or_default()
    }

    /// Whether an id or a name, in any letter case, is this entry's.
    pub fn has_id_or_name(&self, id_or_name: &str) -> bool {
        self.id == id_or_name || super::text::eq_ignore_case(&self.name, id_or_name)
    }

    pub fn expires_at(&self) -> Option<Time> {
        self.invitation.as_ref()?.expires_at
    }

    /// Pending by its status and past its expiry by the clock.
    pub fn has_lapsed(&self, now: Time) -> bool {
        self.status == Status::Pending && self.expires_at().is_some_and(|at| at <= now)
    }

    pub fn principal(&self, kind: PrincipalKind) -> Principal {
        Principal { description: self.detail().description.clone(), ..Principal::new(kind, &self.id, &self.name) }
    }

    /// Whether Atlas said the same in both.
    pub fn has_same_content(&self, other: &Self) -> bool {
        (&self.id, &self.name, &self.status, &self.roles, &self.teams, &self.invitation, &self.detail)
            == (&other.id, &other.name, &other.status, &other.roles, &other.teams, &other.invitation, &other.detail)
    }
}

/// A stored entry.
#[derive(Clone, Debug)]
pub struct StoredEntry {
    pub row: i64,
    pub from: Time,
    pub entry: Entry,
}

impl StoredEntry {
    /// When a role or team id was first seen, unbroken, on this entry.
    pub fn since(&self, role_or_team: &str) -> Time {
        self.entry.earlier.get(role_or_team).copied().unwrap_or(self.from)
    }
}
