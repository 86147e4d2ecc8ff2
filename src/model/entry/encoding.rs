//! How an entry is stored and hashed. Released databases hold this form, so it may only gain optional fields.
//!
//! The stored form has one list of texts, `roles`, which also carries an entry's `Content`. The kind of listing says
//! how to read it.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize, Serializer};

use super::{Content, Detail, Entry, Invitation, Status};
use crate::model::{ListingKind, Role, Roles, TeamId, Time, role};

/// The one item of an entry that records a scope's name. Its age survives a rename, so it dates the scope itself.
pub(super) const SCOPE_MARKER: &str = "exists";

#[derive(Serialize)]
struct Written<'a> {
    id: &'a str,
    name: &'a str,
    status: &'a Status,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    roles: Vec<&'a str>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    teams: &'a BTreeSet<TeamId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    invitation: Option<&'a Invitation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<&'a Detail>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    earlier: &'a BTreeMap<String, Time>,
}

#[derive(Deserialize)]
struct Read {
    id: String,
    name: String,
    status: Status,
    #[serde(default)]
    roles: Vec<String>,
    #[serde(default)]
    teams: BTreeSet<TeamId>,
    invitation: Option<Invitation>,
    detail: Option<Box<Detail>>,
    #[serde(default)]
    earlier: BTreeMap<String, Time>,
}

impl Entry {
    /// Reads a stored entry of a listing of this kind.
    pub fn from_stored(kind: ListingKind, json: &str) -> serde_json::Result<Self> {
        let Read { id, name, status, roles: texts, teams, invitation, detail, earlier } = serde_json::from_str(json)?;
        let entry = Self { id, name, status, teams, invitation, detail, earlier, ..Self::default() };
        Ok(match kind {
            ListingKind::Organization | ListingKind::Project => entry.with_content(Content::ScopeName),
            ListingKind::KeyAccessLists | ListingKind::AccountAccessLists => {
                entry.with_content(Content::Networks(texts.into_iter().collect()))
            }
            ListingKind::Clusters => entry.with_content(Content::StaffGrant(texts.concat())),
            ListingKind::CustomRoles => {
                Self { roles: texts.iter().map(|text| Role::parse_unscoped(text)).collect(), ..entry }
            }
            ListingKind::DatabaseUsers => {
                Self { roles: database_user_roles(&texts, entry.detail().is_scoped), ..entry }
            }
            _ => Self { roles: texts.iter().map(|text| Role::parse(text)).collect(), ..entry },
        })
    }

    /// The texts that are stored under `roles`.
    pub(super) fn stored_roles(&self) -> impl Iterator<Item = &str> {
        let marker = (self.content.as_deref() == Some(&Content::ScopeName)).then_some(SCOPE_MARKER);
        let networks = self.networks().iter().map(String::as_str);
        self.roles.iter().map(Role::as_str).chain(marker).chain(networks).chain(self.staff_grant())
    }
}

/// Where the texts are ambiguous and `is_scoped` was not recorded, the suffix is taken for clusters, which is by far
/// the more common case. The first read after an upgrade corrects that.
fn database_user_roles(texts: &[String], is_scoped: Option<bool>) -> Roles {
    let has_common_suffix = role::common_suffix(texts.iter().map(String::as_str)).is_some();
    let parse = if is_scoped.unwrap_or(has_common_suffix) { Role::parse } else { Role::parse_unscoped };
    texts.iter().map(|text| parse(text)).collect()
}

impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let written = Written {
            id: &self.id,
            name: &self.name,
            status: &self.status,
            roles: self.stored_roles().collect(),
            teams: &self.teams,
            invitation: self.invitation.as_ref(),
            detail: self.detail.as_deref(),
            earlier: &self.earlier,
        };
        written.serialize(serializer)
    }
}

/// A listing's stored digest is made from this hash. It follows the stored form, so that an upgrade does not make
/// every listing look changed.
impl Hash for Entry {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
        self.name.hash(state);
        self.status.hash(state);
        self.stored_roles().count().hash(state);
        for text in self.stored_roles() {
            text.hash(state);
        }
        self.teams.hash(state);
        self.invitation.hash(state);
        self.detail.hash(state);
        self.earlier.hash(state);
    }
}

impl Hash for Detail {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { description, created, until, secrets, value, has_password, is_scoped } = self;
        (description, created, until, secrets, value, has_password).hash(state);
        if let Some(is_scoped) = is_scoped {
            is_scoped.hash(state);
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn collections(kind: ListingKind, roles: &[&str], is_scoped: Option<bool>) -> Vec<String> {
        let row =
            json!({"id": "1", "name": "app", "status": "active", "roles": roles, "detail": {"is_scoped": is_scoped}});
        let entry = Entry::from_stored(kind, &row.to_string()).unwrap();
        entry.roles.iter().filter_map(|role| role.as_database_role()?.collection.clone()).collect()
    }

    #[test]
    fn the_word_on_in_a_stored_role_is_read_by_what_else_the_row_says() {
        let role = "read@sales.orders on hold";
        let user = ListingKind::DatabaseUsers;
        assert_eq!(collections(user, &[role], Some(false)), ["orders on hold"]);
        assert_eq!(collections(user, &[role], Some(true)), ["orders"]);
        assert_eq!(collections(user, &[role], None), ["orders"]);
        assert_eq!(collections(user, &[role, "read@hr"], None), ["orders on hold"]);
        assert_eq!(collections(user, &[role, "read@hr on hold"], None), ["orders"]);
        assert_eq!(collections(ListingKind::CustomRoles, &["FIND@sales.orders on hold"], None), ["orders on hold"]);
    }

    #[test]
    fn content_is_stored_under_roles_and_is_no_role() {
        for (kind, texts) in [
            (ListingKind::Project, json!(["exists"])),
            (ListingKind::KeyAccessLists, json!(["10.0.0.0/8", "203.0.113.7/32"])),
            (ListingKind::Clusters, json!(["CLUSTER_DATABASE_LOGS"])),
        ] {
            let row = json!({"id": "1", "name": "a", "status": "active", "roles": texts});
            let entry = Entry::from_stored(kind, &row.to_string()).unwrap();
            assert!(entry.roles.is_empty());
            assert_eq!(json!(entry), row);
        }
    }
}
