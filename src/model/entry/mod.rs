//! The rows of a listing.

mod encoding;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Principal, PrincipalKind, Role, Roles, TeamId, Time, text};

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
    /// Whether the principal has access, or can get it by accepting an invitation.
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
    /// The key under which the secret's last use is stored.
    pub fn key(&self, account: &str) -> String {
        format!("{account}/{}", self.id)
    }
}

/// The fields that only some entries have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    /// A service account's secrets. None if they were not recorded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secrets: Option<Vec<AccountSecret>>,
    /// A setting's value as JSON, or a digest of the fields that are compared and not kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// Whether a database user signs in with a password. None if an earlier version stored the entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub has_password: Option<bool>,
    /// For a database user, whether it is restricted to some clusters. It is recorded only where the text of the
    /// roles does not show that (see `role::is_text_ambiguous`), and versions up to 0.3 never recorded it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub is_scoped: Option<bool>,
}

impl Detail {
    /// Whether this entry is temporary, and `other` lasts longer or is permanent.
    pub fn ends_before(&self, other: &Self) -> bool {
        self.until.is_some_and(|end| other.until.is_none_or(|later| later > end))
    }
}

/// One row of a listing. The module `encoding` has its stored form.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub id: String,
    pub name: String,
    pub status: Status,
    pub roles: Roles,
    /// The teams that a user of the organization is in.
    pub teams: BTreeSet<TeamId>,
    pub invitation: Option<Invitation>,
    pub detail: Option<Box<Detail>>,
    pub content: Option<Box<Content>>,
    /// When each of `items` that is older than this version of the entry was first seen. It is empty in an entry that
    /// has just been read.
    pub earlier: BTreeMap<String, Time>,
}

/// What an entry holds in place of roles, in the listings whose entries have none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// The entry only records the name of a project or an organization.
    ScopeName,
    /// The CIDR blocks from which an API key or a service account may be used.
    Networks(BTreeSet<String>),
    /// Atlas's name for the access that MongoDB's staff have to a cluster.
    StaffGrant(String),
}

impl Entry {
    pub fn new(id: impl Into<String>, name: impl Into<String>) -> Self {
        Self { id: id.into(), name: name.into(), ..Self::default() }
    }

    /// Sets the entry's detail. An empty one is kept as None, so that it takes no memory and has only one form.
    pub fn with(self, detail: Detail) -> Self {
        let detail = if detail == Detail::default() { None } else { Some(Box::new(detail)) };
        Self { detail, ..self }
    }

    pub fn with_content(self, content: Content) -> Self {
        Self { content: Some(Box::new(content)), ..self }
    }

    /// The CIDR blocks of a credential's access list. The set is empty for any other entry.
    pub fn networks(&self) -> &BTreeSet<String> {
        static NONE: BTreeSet<String> = BTreeSet::new();
        match self.content.as_deref() {
            Some(Content::Networks(networks)) => networks,
            Some(Content::ScopeName | Content::StaffGrant(_)) | None => &NONE,
        }
    }

    pub fn staff_grant(&self) -> Option<&str> {
        match self.content.as_deref()? {
            Content::StaffGrant(grant) => Some(grant),
            Content::ScopeName | Content::Networks(_) => None,
        }
    }

    /// The keys of everything in the entry whose age is tracked by itself: its roles, its content and its teams.
    pub fn items(&self) -> impl Iterator<Item = &str> {
        self.stored_roles().chain(self.teams.iter().map(TeamId::as_str))
    }

    pub fn detail(&self) -> &Detail {
        static NONE: Detail = Detail {
            description: None,
            created: None,
            until: None,
            secrets: None,
            value: None,
            has_password: None,
            is_scoped: None,
        };
        self.detail.as_deref().unwrap_or(&NONE)
    }

    /// A setting's value.
    pub fn value(&self) -> serde_json::Value {
        let json = self.detail().value.as_deref();
        json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
    }

    /// False only for a database user that is known to sign in with a certificate or an outside identity.
    pub fn may_have_password(&self) -> bool {
        self.detail().has_password != Some(false)
    }

    pub fn secrets(&self) -> &[AccountSecret] {
        self.detail().secrets.as_deref().unwrap_or_default()
    }

    /// Whether a text is this entry's id, or its name in any letter case.
    pub fn has_id_or_name(&self, id_or_name: &str) -> bool {
        self.id == id_or_name || text::eq_ignore_case(&self.name, id_or_name)
    }

    pub fn expires_at(&self) -> Option<Time> {
        self.invitation.as_ref()?.expires_at
    }

    /// Whether Atlas still lists the invitation as pending although its expiry time has passed.
    pub fn has_lapsed(&self, now: Time) -> bool {
        self.status == Status::Pending && self.expires_at().is_some_and(|at| at <= now)
    }

    pub fn principal(&self, kind: PrincipalKind) -> Principal {
        Principal { description: self.detail().description.clone(), ..Principal::new(kind, &self.id, &self.name) }
    }

    /// Compares what Atlas returned for two entries, which is everything but `earlier`.
    pub fn has_same_content(&self, other: &Self) -> bool {
        self.id == other.id
            && self.name == other.name
            && self.status == other.status
            && self.roles == other.roles
            && self.teams == other.teams
            && self.invitation == other.invitation
            && self.detail == other.detail
            && self.content == other.content
    }
}

/// One version of an entry in the history.
#[derive(Clone, Debug)]
pub struct StoredEntry {
    pub row: i64,
    /// When this version was first seen.
    pub from: Time,
    pub entry: Entry,
}

impl StoredEntry {
    /// Since when the entry has had one of its `items` without a break.
    pub fn since(&self, item: &str) -> Time {
        self.entry.earlier.get(item).copied().unwrap_or(self.from)
    }

    pub fn role_since(&self, role: &Role) -> Time {
        self.since(role.as_str())
    }

    /// For the entry that records a scope's name: when the audit first saw the scope, under whichever name.
    pub fn scope_since(&self) -> Time {
        self.since(encoding::SCOPE_MARKER)
    }
}
