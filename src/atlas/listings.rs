//! Which endpoint and wire type stand behind each listing.

use super::paging::{Request, Row, Rows, parse};
use super::wire::{self, Context, EntryRow, Listing, NamedThing};
use super::{AtlasError, Client, Lane, Result};
use crate::model::{Kind, Named, ScopeId};

/// Without the last two, an expired or rejected invitation looks like a removal.
const ALL_STATUSES: &str = "orgMembershipStatuses=ACTIVE&orgMembershipStatuses=PENDING&\
                            orgMembershipStatuses=INVITATION_EXPIRED&orgMembershipStatuses=INVITATION_REJECTED&";

#[derive(Clone, Debug, PartialEq)]
pub struct Project {
    pub org: ScopeId,
    pub named: Named,
}

pub(super) fn path(kind: Kind, scope: &ScopeId, resource: &str) -> String {
    format!("{}/{scope}/{resource}", if kind.is_org_level() { "orgs" } else { "groups" })
}

impl Client {
    pub async fn listing(&self, lane: &mut Lane, kind: Kind, scope: &ScopeId) -> Result<Listing> {
        use Kind::*;
        let flattened = "flattenTeams=true&includeOrgUsers=true&";
        match kind {
            ProjectUsers => self.entries::<wire::ProjectUser>(lane, kind, scope, "users", "").await,
            IndirectUsers => self.entries::<wire::ProjectUser>(lane, kind, scope, "users", flattened).await,
            OrgUsers => self.entries::<wire::OrgUser>(lane, kind, scope, "users", "").await,
            OrgTeams => self.entries::<NamedThing>(lane, kind, scope, "teams", "").await,
            ProjectTeams => self.entries::<wire::TeamRoles>(lane, kind, scope, "teams", "").await,
            OrgApiKeys | ProjectApiKeys => self.entries::<wire::ApiKey>(lane, kind, scope, "apiKeys", "").await,
            OrgServiceAccounts | ProjectServiceAccounts => {
                self.entries::<wire::ServiceAccount>(lane, kind, scope, "serviceAccounts", "").await
            }
            DatabaseUsers => self.entries::<wire::DatabaseUser>(lane, kind, scope, "databaseUsers", "").await,
            LegacyInvitations => {
                let rows = self.unpaged::<wire::LegacyInvitation>(lane, kind, &path(kind, scope, "invites")).await?;
                Ok(self.map(rows, kind, scope))
            }
            Discovery | Organization | Project | OrgActivity | ProjectActivity => Ok(Listing::default()),
        }
    }

    async fn entries<T: EntryRow>(
        &self,
        lane: &mut Lane,
        kind: Kind,
        scope: &ScopeId,
        resource: &str,
        query: &str,
    ) -> Result<Listing> {
        let filter = if resource == "users" { ALL_STATUSES } else { "" };
        let rows = self.rows::<T>(lane, &Request { kind, path: &path(kind, scope, resource), query, filter }).await?;
        Ok(self.map(rows, kind, scope))
    }

    fn map<T: EntryRow>(&self, rows: Rows<T>, kind: Kind, scope: &ScopeId) -> Listing {
        let context = Context { scope, org_level: kind.is_org_level(), credential: &self.credential };
        let mut listing = Listing::new(rows.pages, rows.may_have_shifted);
        listing.entries = rows.rows.into_iter().map(|row| row.entry(&context, &mut listing)).collect();
        listing
    }

    async fn all<T: Row>(&self, lane: &mut Lane, kind: Kind, path: &str) -> Result<Vec<T>> {
        Ok(self.rows(lane, &Request { kind, path, query: "", filter: "" }).await?.rows)
    }

    /// Every project that the credential can see.
    pub async fn projects(&self, lane: &mut Lane) -> Result<Vec<Project>> {
        self.all(lane, Kind::Discovery, "groups").await?.into_iter().map(project).collect()
    }

    pub async fn project(&self, lane: &mut Lane, id: &ScopeId) -> Result<Project> {
        project(parse(&self.get(lane, Kind::Project, &format!("groups/{id}"), "").await?, b'{')?)
    }

    pub async fn organizations(&self, lane: &mut Lane) -> Result<Vec<Named>> {
        self.all(lane, Kind::Organization, "orgs").await?.into_iter().map(named).collect()
    }
}

/// These ids go into later request paths, so they are held to Atlas's own pattern.
fn scope_id(text: &str) -> Result<ScopeId> {
    ScopeId::parse(text).ok_or_else(|| AtlasError::Malformed("a project or organization has no valid id".to_owned()))
}

fn named(thing: NamedThing) -> Result<Named> {
    Ok(Named { id: scope_id(&thing.id)?, name: thing.name.unwrap_or(thing.id) })
}

fn project(thing: NamedThing) -> Result<Project> {
    Ok(Project { org: scope_id(thing.org_id.as_deref().unwrap_or_default())?, named: named(thing)? })
}
