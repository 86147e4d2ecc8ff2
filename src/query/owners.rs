//! Finds the owner of each key, service account and database user in a view.

use crate::model::{
    CommitSeq, KnownOrgs, ListingKind, Listings, Named, OrgSnapshot, Principal, PrincipalKind, ScopeSnapshot, access,
};
use std::collections::HashMap;
use std::sync::Arc;

use super::Result;
use crate::rules::Policy;
use crate::store::Conn;

const CREDENTIALS: [ListingKind; 4] = [
    ListingKind::OrgApiKeys,
    ListingKind::OrgServiceAccounts,
    ListingKind::ProjectApiKeys,
    ListingKind::ProjectServiceAccounts,
];

#[derive(Clone, Default)]
pub struct Owners {
    policy: Policy,
    known: Arc<KnownOrgs>,
    /// The owners of keys and accounts, by id. They are found in advance, since they can depend on all projects.
    of_credentials: HashMap<String, String>,
    /// The ids of the credentials that the queried person owns.
    pub owned: Vec<String>,
}

/// A key or an account, with the projects in which it has a role.
struct Credential<'a> {
    principal: Principal,
    projects: Vec<&'a Named>,
}

impl Owners {
    /// If `person` is an address, this also finds what that person owns.
    pub async fn read(
        conn: &mut Conn,
        snapshots: &[OrgSnapshot],
        at: CommitSeq,
        policy: &Policy,
        known: Arc<KnownOrgs>,
        person: Option<&str>,
    ) -> Result<Self> {
        let mut owners = Self { policy: policy.clone(), known, ..Self::default() };

        let person = person.filter(|name| name.contains('@')).map(str::to_lowercase);

        let mut listings = Vec::new();
        if !policy.owners.is_empty() {
            listings.extend(CREDENTIALS);
        }
        if person.is_some() {
            listings.push(ListingKind::DatabaseUsers);
        }
        if listings.is_empty() {
            return Ok(owners);
        }

        let mut credentials: HashMap<String, Credential> = HashMap::new();
        for snapshot in snapshots {
            for scope in snapshot.scopes() {
                let loaded = conn.with_entries_of_kinds(&snapshot.org.scope.id, scope, at, &listings).await?;
                for user in loaded.entries_of(ListingKind::DatabaseUsers) {
                    let owner = owners.of(&user.principal(PrincipalKind::DatabaseUser), Some(&scope.scope));
                    if owner.is_some() && owner == person {
                        owners.owned.push(user.id.clone());
                    }
                }
                add_credentials(&mut credentials, &loaded, &scope.scope, snapshot);
            }
        }

        for (id, credential) in credentials {
            let Some(owner) = owner_of(policy, &owners.known, &credential.principal, &credential.projects) else {
                continue;
            };
            if person.as_ref() == Some(&owner) {
                owners.owned.push(id.clone());
            }
            owners.of_credentials.insert(id, owner);
        }
        Ok(owners)
    }

    /// Returns the owner's address. `project` matters only for a database user.
    pub fn of(&self, principal: &Principal, project: Option<&Named>) -> Option<String> {
        match principal.kind {
            PrincipalKind::DatabaseUser => owner_of(&self.policy, &self.known, principal, project.as_slice()),
            PrincipalKind::User | PrincipalKind::Team | PrincipalKind::ApiKey | PrincipalKind::ServiceAccount => {
                self.of_credentials.get(&principal.id).cloned()
            }
        }
    }
}

/// `Policy::owner_of`, with the listings of whichever organization has these projects.
pub fn owner_of(policy: &Policy, known: &KnownOrgs, credential: &Principal, projects: &[&Named]) -> Option<String> {
    let has_the_projects =
        |listings: &&Listings| projects.iter().any(|project| !listings.names(&project.id).is_empty());
    match known.values().find(has_the_projects) {
        Some(listings) => policy.owner_of(credential, projects, listings),
        None => policy.owner_of(credential, projects, &Listings::default()),
    }
}

/// Adds the keys and accounts that `loaded`, which is the scope named `scope`, lists.
fn add_credentials<'a>(
    credentials: &mut HashMap<String, Credential<'a>>,
    loaded: &ScopeSnapshot,
    scope: &'a Named,
    org: &'a OrgSnapshot,
) {
    for listing in CREDENTIALS {
        let Some(kind) = listing.principal() else { continue };
        for entry in loaded.entries_of(listing) {
            let new_credential = || Credential { principal: entry.principal(kind), projects: Vec::new() };
            let credential = credentials.entry(entry.id.clone()).or_insert_with(new_credential);
            if !listing.is_org_level() {
                credential.projects.push(scope);
            }
            if access::reaches_every_project(entry) {
                credential.projects.extend(org.projects.iter().map(|project| &project.scope));
            }
        }
    }
}
