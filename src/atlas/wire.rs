//! Atlas's JSON, and how each row maps to an entry. Fields that are not named here, such as phone numbers and
//! countries, are never read.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::Deserialize;

use super::paging::{Bounded, Row, items};
use crate::config::Credential;
use crate::model::{Entry, Invitation, OwnSecret, PrincipalKind, Roles, ScopeId, Status, Time};

/// One complete read of a listing.
#[derive(Debug, Default)]
pub struct Listing {
    pub entries: Vec<Entry>,
    /// `lastAuth` by user id.
    pub sign_ins: Vec<(String, Time)>,
    /// From an organization's users: a fingerprint of each project's direct members.
    pub assignments: BTreeMap<ScopeId, u64>,
    /// From an organization's users: each one's id and projects.
    projects: Vec<(String, Vec<[u8; 12]>)>,
    pub own_secret: Option<OwnSecret>,
    pub pages: usize,
    pub may_have_shifted: bool,
}

impl Listing {
    pub(super) fn new(pages: usize, may_have_shifted: bool) -> Self {
        Self { pages, may_have_shifted, ..Self::default() }
    }

    /// The ids of the organization's users who have a role in one of these projects.
    pub fn assigned_to<'a>(&self, projects: impl Iterator<Item = &'a ScopeId>) -> BTreeSet<String> {
        let wanted: BTreeSet<[u8; 12]> = projects.filter_map(|id| hex::FromHex::from_hex(&id.0).ok()).collect();
        self.projects
            .iter()
            .filter(|(_, own)| own.iter().any(|id| wanted.contains(id)))
            .map(|(user, _)| user.clone())
            .collect()
    }
}

/// What a row's mapping may need to know.
pub struct Context<'a> {
    pub scope: &'a ScopeId,
    pub org_level: bool,
    pub credential: &'a Credential,
}

pub trait EntryRow: Row {
    /// The entry. What is kept beside it goes into `listing`.
    fn entry(self, context: &Context, listing: &mut Listing) -> Entry;
}

/// A time that Atlas may leave out, set to null or write in a way that we can't read.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(from = "Option<String>")]
pub struct MaybeTime(pub Option<Time>);

impl From<Option<String>> for MaybeTime {
    fn from(text: Option<String>) -> Self {
        let time = text.and_then(|text| chrono::DateTime::parse_from_rfc3339(&text).ok());
        Self(time.map(|time| time.to_utc()).filter(|time| (0..253_370_764_800).contains(&time.timestamp())))
    }
}

pub fn present(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

fn set(names: Option<Bounded<String>>) -> BTreeSet<String> {
    // For the usual one or two, inserting is much cheaper than the bulk build that `collect` does.
    let mut set = BTreeSet::new();
    set.extend(items(names));
    set
}

fn fingerprint(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A user of a project, where `R` is a list of roles, or of an organization.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct User<R> {
    id: String,
    username: String,
    org_membership_status: Option<String>,
    roles: Option<R>,
    team_ids: Option<Bounded<String>>,
    #[serde(default)]
    invitation_created_at: MaybeTime,
    #[serde(default)]
    invitation_expires_at: MaybeTime,
    inviter_username: Option<String>,
    #[serde(default)]
    last_auth: MaybeTime,
}

pub type ProjectUser = User<Bounded<String>>;
pub type OrgUser = User<OrgRoles>;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OrgRoles {
    org_roles: Option<Bounded<String>>,
    group_role_assignments: Option<Bounded<Assignment>>,
}

/// Shrunk while it is parsed, since an organization can have 125,000 of them.
#[derive(Deserialize)]
#[serde(from = "WireAssignment")]
struct Assignment {
    project: [u8; 12],
    roles: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct WireAssignment {
    group_id: Option<String>,
    group_roles: Option<Bounded<String>>,
}

impl From<WireAssignment> for Assignment {
    fn from(wire: WireAssignment) -> Self {
        let project = wire.group_id.and_then(|id| hex::FromHex::from_hex(id).ok()).unwrap_or_default();
        Self { project, roles: items(wire.group_roles).iter().map(fingerprint).fold(0, u64::wrapping_add) }
    }
}

impl<R: serde::de::DeserializeOwned> Row for User<R> {
    fn identity(&self) -> Option<impl Hash> {
        present(&self.username).and(present(&self.id))
    }
}

impl<R> User<R> {
    fn into_entry(self, roles: Roles, listing: &mut Listing) -> Entry {
        let status = match self.org_membership_status.as_deref() {
            Some("ACTIVE") | None => Status::Active,
            Some("PENDING") => Status::Pending,
            Some("INVITATION_EXPIRED") => Status::Expired,
            Some("INVITATION_REJECTED") => Status::Rejected,
            Some(other) => Status::Other(other.to_owned()),
        };
        listing.sign_ins.extend(self.last_auth.0.map(|at| (self.id.clone(), at)));
        let invitation = status.is_invitation().then_some(Invitation {
            created_at: self.invitation_created_at.0,
            expires_at: self.invitation_expires_at.0,
            invited_by: self.inviter_username,
        });
        Entry { status, roles, teams: set(self.team_ids), invitation, ..Entry::new(self.id, self.username) }
    }
}

impl EntryRow for ProjectUser {
    fn entry(mut self, _: &Context, listing: &mut Listing) -> Entry {
        let roles = set(self.roles.take());
        User { team_ids: None, ..self }.into_entry(roles, listing)
    }
}

impl EntryRow for OrgUser {
    fn entry(mut self, _: &Context, listing: &mut Listing) -> Entry {
        let (roles, assignments) =
            self.roles.take().map(|r| (r.org_roles, r.group_role_assignments)).unwrap_or_default();
        let entry = self.into_entry(set(roles), listing);
        let person = fingerprint((&entry.id, &entry.name, &entry.status, &entry.invitation));
        let assignments = items(assignments);
        listing.projects.push((entry.id.clone(), assignments.iter().map(|assignment| assignment.project).collect()));
        for Assignment { project, roles } in assignments {
            // A sum does not depend on the order in which Atlas lists people.
            let sum = listing.assignments.entry(ScopeId(hex::encode(project))).or_default();
            *sum = sum.wrapping_add(fingerprint((person, roles)));
        }
        entry
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LegacyInvitation {
    id: String,
    username: String,
    roles: Option<Bounded<String>>,
    #[serde(default)]
    created_at: MaybeTime,
    #[serde(default)]
    expires_at: MaybeTime,
    inviter_username: Option<String>,
}

impl Row for LegacyInvitation {
    fn identity(&self) -> Option<impl Hash> {
        present(&self.username).and(present(&self.id))
    }
}

impl EntryRow for LegacyInvitation {
    fn entry(self, _: &Context, _: &mut Listing) -> Entry {
        let invitation = Invitation {
            created_at: self.created_at.0,
            expires_at: self.expires_at.0,
            invited_by: self.inviter_username,
        };
        Entry {
            status: Status::Pending,
            roles: set(self.roles),
            invitation: Some(invitation),
            ..Entry::new(self.id, self.username)
        }
    }
}

/// A team, a project or an organization.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NamedThing {
    pub id: String,
    pub name: Option<String>,
    pub org_id: Option<String>,
}

impl Row for NamedThing {
    fn identity(&self) -> Option<impl Hash> {
        present(&self.id)
    }
}

impl EntryRow for NamedThing {
    fn entry(self, _: &Context, _: &mut Listing) -> Entry {
        Entry::new(&self.id, self.name.as_ref().unwrap_or(&self.id))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TeamRoles {
    team_id: String,
    role_names: Option<Bounded<String>>,
}

impl Row for TeamRoles {
    fn identity(&self) -> Option<impl Hash> {
        present(&self.team_id)
    }
}

impl EntryRow for TeamRoles {
    fn entry(self, _: &Context, _: &mut Listing) -> Entry {
        Entry { roles: set(self.role_names), ..Entry::new(&self.team_id, &self.team_id) }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApiKey {
    id: String,
    public_key: String,
    roles: Option<Bounded<KeyRole>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeyRole {
    group_id: Option<String>,
    org_id: Option<String>,
    role_name: String,
}

impl Row for ApiKey {
    fn identity(&self) -> Option<impl Hash> {
        present(&self.public_key).and(present(&self.id))
    }
}

impl EntryRow for ApiKey {
    fn entry(self, context: &Context, _: &mut Listing) -> Entry {
        // A key is listed with its roles in every scope.
        let here = |role: &KeyRole| role.group_id.as_ref().or(role.org_id.as_ref()) == Some(&context.scope.0);
        let roles = items(self.roles).into_iter().filter(here).map(|role| role.role_name).collect();
        Entry { roles, ..Entry::new(self.id, self.public_key) }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceAccount {
    client_id: String,
    name: Option<String>,
    roles: Option<Bounded<String>>,
    secrets: Option<Bounded<AccountSecret>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AccountSecret {
    #[serde(default)]
    expires_at: MaybeTime,
    #[serde(default)]
    last_used_at: MaybeTime,
}

impl Row for ServiceAccount {
    fn identity(&self) -> Option<impl Hash> {
        present(&self.client_id)
    }
}

impl EntryRow for ServiceAccount {
    fn entry(self, context: &Context, listing: &mut Listing) -> Entry {
        let mut roles = set(self.roles);
        roles.retain(|role| !role.starts_with(if context.org_level { "GROUP_" } else { "ORG_" }));
        let entry = Entry { roles, ..Entry::new(&self.client_id, self.name.as_ref().unwrap_or(&self.client_id)) };
        if matches!(context.credential, Credential::ServiceAccount { id, .. } if *id == entry.id) {
            // Atlas does not say which secret is ours. We have just used it, so it is the one used last.
            let ours =
                items(self.secrets).into_iter().max_by_key(|secret| (secret.last_used_at.0, secret.expires_at.0));
            let account = entry.principal(PrincipalKind::ServiceAccount);
            listing.own_secret = ours.and_then(|secret| Some(OwnSecret { account, expires_at: secret.expires_at.0? }));
        }
        entry
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DatabaseUser {
    database_name: String,
    username: String,
    roles: Option<Bounded<DatabaseRole>>,
    scopes: Option<Bounded<DatabaseScope>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct DatabaseRole {
    role_name: String,
    database_name: Option<String>,
    collection_name: Option<String>,
}

#[derive(Deserialize)]
struct DatabaseScope {
    name: String,
}

impl Row for DatabaseUser {
    fn identity(&self) -> Option<impl Hash> {
        present(&self.database_name).zip(present(&self.username))
    }
}

impl EntryRow for DatabaseUser {
    /// A role reads `readWrite@sales.orders on Cluster0,Cluster1`. Without `on` it holds on every cluster.
    fn entry(self, _: &Context, _: &mut Listing) -> Entry {
        let clusters: BTreeSet<String> = items(self.scopes).into_iter().map(|scope| scope.name).collect();
        let on =
            if clusters.is_empty() { String::new() } else { format!(" on {}", Vec::from_iter(clusters).join(",")) };
        let role = |role: DatabaseRole| {
            let collection = role.collection_name.as_deref().and_then(present).map(|name| format!(".{name}"));
            format!(
                "{}@{}{}{on}",
                role.role_name,
                role.database_name.unwrap_or_default(),
                collection.unwrap_or_default()
            )
        };
        let roles = items(self.roles).into_iter().map(role).collect();
        Entry { roles, ..Entry::new(format!("{}/{}", self.database_name, self.username), self.username) }
    }
}
