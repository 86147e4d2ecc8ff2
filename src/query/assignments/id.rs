//! Gives each assignment an id that stays the same in every later report.

use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::model::{Entry, ListingKey, ListingKind, PrincipalKind, Role, Status, TeamId};

/// The kind of an assignment. The variants' names are hashed into the ids, so they must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum AssignmentKind {
    OrganizationRole,
    DirectRole,
    /// A project role that comes through a team or an organization role which the credential may not read.
    InheritedRole,
    TeamMembership,
    TeamRole,
    ApiKey,
    ServiceAccount,
    DatabaseUser,
    Invitation,
}

impl AssignmentKind {
    pub fn label(self) -> String {
        <&str>::from(self).replace('_', " ").replace("api", "API")
    }

    /// Whether an assignment of this kind is revoked with all its roles at once, rather than one role at a time.
    pub fn is_revoked_whole(self) -> bool {
        match self {
            Self::ApiKey | Self::ServiceAccount | Self::DatabaseUser | Self::Invitation => true,
            Self::OrganizationRole | Self::DirectRole | Self::InheritedRole | Self::TeamMembership | Self::TeamRole => {
                false
            }
        }
    }

    /// Whether this is an API key or a service account. Each is one assignment in its organization, however many
    /// projects list it.
    pub(super) fn is_api_credential(self) -> bool {
        matches!(self, Self::ApiKey | Self::ServiceAccount)
    }

    /// Returns None for a listing whose entries are not principals.
    fn of(listing: ListingKind, entry: &Entry, part: RoleOrTeam) -> Option<Self> {
        let sort = match listing.principal()? {
            PrincipalKind::User if entry.status == Status::Pending => Self::Invitation,
            PrincipalKind::User if matches!(part, RoleOrTeam::Team(_)) => Self::TeamMembership,
            PrincipalKind::User if listing.is_org_level() => Self::OrganizationRole,
            PrincipalKind::User if listing == ListingKind::IndirectUsers => Self::InheritedRole,
            PrincipalKind::User => Self::DirectRole,
            PrincipalKind::Team => Self::TeamRole,
            PrincipalKind::ApiKey => Self::ApiKey,
            PrincipalKind::ServiceAccount => Self::ServiceAccount,
            PrincipalKind::DatabaseUser => Self::DatabaseUser,
        };
        Some(sort)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct AssignmentId(pub String);

/// An id starts with letters, so that no spreadsheet takes it for a number.
const ID_PREFIX: &str = "as_";

impl AssignmentId {
    /// Accepts anything with the prefix, so that a damaged id is reported as unknown rather than ignored.
    pub fn parse(text: &str) -> Option<Self> {
        let id = text.to_lowercase();
        if id.starts_with(ID_PREFIX) { Some(Self(id)) } else { None }
    }
}

/// One role or one team membership of an entry.
#[derive(Clone, Copy)]
pub enum RoleOrTeam<'a> {
    /// The role is None where Atlas names none.
    Role(Option<&'a Role>),
    Team(&'a TeamId),
}

impl<'a> RoleOrTeam<'a> {
    /// Returns an entry's roles and then its teams. An entry without roles counts as having one unknown role.
    pub fn all(entry: &'a Entry) -> impl Iterator<Item = Self> {
        let roles = entry.roles.iter().map(|role| Self::Role(Some(role)));
        let unknown_role = if entry.roles.is_empty() { Some(Self::Role(None)) } else { None };
        let teams = entry.teams.iter().map(Self::Team);
        roles.chain(unknown_role).chain(teams)
    }

    /// The role's name or the team's id. It is empty for an unknown role.
    pub fn name(self) -> &'a str {
        match self {
            Self::Role(role) => role.map_or("", Role::as_str),
            Self::Team(id) => id.as_str(),
        }
    }
}

/// Returns the kind and the id of the assignment that `part` of an entry belongs to.
///
/// The id is hashed from Atlas's own ids wherever those are stable, so a rename does not change it. An invitation is
/// identified by its address.
pub fn identify(listing: &ListingKey, entry: &Entry, part: RoleOrTeam) -> Option<(AssignmentKind, AssignmentId)> {
    let sort = AssignmentKind::of(listing.kind, entry, part)?;
    let scope = if sort.is_api_credential() { &listing.org } else { &listing.scope };
    let holder = if sort == AssignmentKind::Invitation { entry.name.to_lowercase() } else { entry.id.clone() };
    let role_or_team = if sort.is_revoked_whole() { "" } else { part.name() };

    let fields = [sort.into(), scope.0.as_str(), &holder, role_or_team];
    let hash = Sha256::digest(fields.join("\0"));
    Some((sort, AssignmentId(format!("{ID_PREFIX}{}", hex::encode(&hash[..7])))))
}
