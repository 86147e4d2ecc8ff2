//! What an assignment is called, in this report and in every later one.

use crate::model::{Entry, ListingKey, ListingKind, PrincipalKind, Role, Status, TeamId};
use serde::Serialize;
use sha2::{Digest, Sha256};

/// The names go into the ids, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Sort {
    OrganizationRole,
    DirectRole,
    /// Through a team or an organization role that the credential may not see.
    InheritedRole,
    TeamMembership,
    TeamRole,
    ApiKey,
    ServiceAccount,
    DatabaseUser,
    Invitation,
}

impl Sort {
    pub fn label(self) -> String {
        <&str>::from(self).replace('_', " ").replace("api", "API")
    }

    /// Whether it is taken away with all its roles at once.
    pub fn is_whole(self) -> bool {
        matches!(self, Self::ApiKey | Self::ServiceAccount | Self::DatabaseUser | Self::Invitation)
    }
}

/// It starts with letters, so that no spreadsheet takes it for a number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct AssignmentId(pub String);

const PREFIX: &str = "as_";

impl AssignmentId {
    /// Anything that was meant as one.
    pub fn parse(text: &str) -> Option<Self> {
        Some(Self(text.to_lowercase())).filter(|id| id.0.starts_with(PREFIX))
    }
}

/// One thing that an entry holds.
#[derive(Clone, Copy)]
pub enum Item<'a> {
    /// None where Atlas names no role.
    Role(Option<&'a Role>),
    Team(&'a TeamId),
}

impl<'a> Item<'a> {
    pub fn all(entry: &'a Entry) -> impl Iterator<Item = Self> {
        let roles = entry.roles.iter().map(|role| Self::Role(Some(role)));
        let unknown = entry.roles.is_empty().then_some(Self::Role(None));
        roles.chain(unknown).chain(entry.teams.iter().map(Self::Team))
    }

    pub fn name(self) -> &'a str {
        match self {
            Self::Role(role) => role.map_or("", Role::as_str),
            Self::Team(id) => id.as_str(),
        }
    }
}

/// The assignment that an item is part of. Atlas's ids go into it where it has lasting ones, so a rename changes nothing.
pub fn identify(listing: &ListingKey, entry: &Entry, item: Item) -> Option<(Sort, AssignmentId)> {
    let sort = match (listing.kind.principal()?, item) {
        (PrincipalKind::User, _) if entry.status == Status::Pending => Sort::Invitation,
        (PrincipalKind::User, Item::Team(_)) => Sort::TeamMembership,
        (PrincipalKind::User, _) if listing.kind.is_org_level() => Sort::OrganizationRole,
        (PrincipalKind::User, _) if listing.kind == ListingKind::IndirectUsers => Sort::InheritedRole,
        (PrincipalKind::User, _) => Sort::DirectRole,
        (PrincipalKind::Team, _) => Sort::TeamRole,
        (PrincipalKind::ApiKey, _) => Sort::ApiKey,
        (PrincipalKind::ServiceAccount, _) => Sort::ServiceAccount,
        (PrincipalKind::DatabaseUser, _) => Sort::DatabaseUser,
    };
    let scope = if matches!(sort, Sort::ApiKey | Sort::ServiceAccount) { &listing.org } else { &listing.scope };
    let who = if sort == Sort::Invitation { entry.name.to_lowercase() } else { entry.id.clone() };
    let parts = [sort.into(), scope.0.as_str(), &who, if sort.is_whole() { "" } else { item.name() }];
    let hash = Sha256::digest(parts.join("\0"));
    Some((sort, AssignmentId(format!("{PREFIX}{}", hex::encode(&hash[..7])))))
}
