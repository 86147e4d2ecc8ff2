//! The resources that Atlas has in a scope, in the form in which they are compared with declarations.

use ipnet::IpNet;

use crate::model::drift::ResourceKind;
use crate::model::{Entry, ListingKind, PrincipalKind, ScopeSnapshot, StoredEntry, TeamId, Watch, access};
use crate::rules::OrgContext;

/// One resource as Atlas has it.
pub struct ActualResource<'a> {
    /// A person's address in lower case, a normalized CIDR block, or else Atlas's id.
    pub id: String,
    /// A second identifier that a declaration may use: a person's id, or an API key's public key.
    pub alias: Option<&'a str>,
    /// The team, if the resource is a team membership.
    pub team: Option<&'a TeamId>,
    pub listing: ListingKind,
    pub stored: &'a StoredEntry,
}

impl<'a> ActualResource<'a> {
    fn new(kind: ResourceKind, listing: ListingKind, stored: &'a StoredEntry) -> Self {
        let (id, alias) = id_and_alias(kind, &stored.entry);
        Self { id, alias, team: None, listing, stored }
    }

    /// Whether it needs no declaration, because it is one of Atlas's system users or a credential of the audit itself.
    pub fn is_exempt(&self, org_context: &OrgContext) -> bool {
        let entry = &self.stored.entry;
        match self.listing.principal() {
            Some(PrincipalKind::User) => access::is_system_user(&entry.name),
            Some(PrincipalKind::ApiKey) => is_used_by_audit(&entry.name, org_context),
            Some(PrincipalKind::ServiceAccount) => is_used_by_audit(&entry.id, org_context),
            Some(PrincipalKind::Team | PrincipalKind::DatabaseUser) | None => false,
        }
    }
}

/// Whether the audit reads any listing with the credential that has this public key or client id.
fn is_used_by_audit(login: &str, org_context: &OrgContext) -> bool {
    let fingerprint = Watch::fingerprint_of(login);
    org_context.listings.all().any(|(.., state)| {
        state.extra.credential_fingerprint == Some(fingerprint) && state.coverage.is_read_or_failing()
    })
}

fn id_and_alias(kind: ResourceKind, entry: &Entry) -> (String, Option<&str>) {
    match kind {
        ResourceKind::User | ResourceKind::TeamMember => (entry.name.to_lowercase(), Some(&entry.id)),
        ResourceKind::ApiKey => (entry.id.clone(), Some(&entry.name)),
        ResourceKind::Network => (network_id(&entry.name), None),
        ResourceKind::Team | ResourceKind::ServiceAccount | ResourceKind::DatabaseUser | ResourceKind::CustomRole => {
            (entry.id.clone(), None)
        }
    }
}

/// Returns the resources of one kind in a scope. A person counts as one team member for each of their teams.
pub fn resources<'a>(
    kind: ResourceKind,
    scope: &'a ScopeSnapshot,
    org_context: &OrgContext,
) -> Vec<ActualResource<'a>> {
    let is_org = scope.scope.id == org_context.org.scope.id;
    let mut resources = Vec::new();
    for &listing in kind.listings(is_org) {
        for stored in access::live(scope, listing, org_context.now) {
            if kind == ResourceKind::TeamMember {
                for team in &stored.entry.teams {
                    resources.push(ActualResource { team: Some(team), ..ActualResource::new(kind, listing, stored) });
                }
            } else {
                resources.push(ActualResource::new(kind, listing, stored));
            }
        }
    }
    resources
}

/// Normalizes a CIDR block, so that every spelling of it has the same id. An AWS security group is left as it is.
pub fn network_id(entry: &str) -> String {
    match entry.parse::<IpNet>() {
        Ok(block) => block.trunc().to_string(),
        Err(_) => entry.to_owned(),
    }
}
