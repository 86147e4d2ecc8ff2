//! Who answers for each key, service account and database user in a view.

use std::collections::HashMap;

use super::Result;
use crate::model::{CommitSeq, ListingKind, Named, OrgSnapshot, Principal, PrincipalKind, access};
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
    /// By the id of a key or an account, whose owner can depend on all its projects.
    of_credentials: HashMap<String, String>,
    /// The ids of what the person who was asked about answers for.
    pub owned: Vec<String>,
}

impl Owners {
    pub async fn read(
        conn: &mut Conn,
        worlds: &[OrgSnapshot],
        at: CommitSeq,
        policy: &Policy,
        person: Option<&str>,
    ) -> Result<Self> {
        let person = person.filter(|it| it.contains('@')).map(str::to_lowercase);
        let mut kinds = if policy.owners.is_empty() { Vec::new() } else { CREDENTIALS.to_vec() };
        kinds.extend(person.as_ref().map(|_| ListingKind::DatabaseUsers));
        let (mut owners, mut credentials) = (Self { policy: policy.clone(), ..Self::default() }, HashMap::new());
        for world in worlds.iter().filter(|_| !kinds.is_empty()) {
            let all = Vec::from_iter(world.projects.iter().map(|project| &project.scope));
            for scope in world.scopes() {
                for (kind, entries) in conn.filled_with(&world.org.scope.id, scope, at, &kinds).await?.entries {
                    for (entry, who) in
                        entries.iter().filter_map(|it| Some((&it.entry, it.entry.principal(kind.principal()?))))
                    {
                        if who.kind == PrincipalKind::DatabaseUser {
                            owners.owned.extend((owners.of(&who, Some(&scope.scope)) == person).then_some(who.id));
                            continue;
                        }
                        let (_, projects): &mut (Principal, Vec<&Named>) =
                            credentials.entry(who.id.clone()).or_insert((who, Vec::new()));
                        projects.extend((!kind.is_org_level()).then_some(&scope.scope));
                        projects.extend(all.iter().filter(|_| access::reaches_every_project(entry)));
                    }
                }
            }
        }
        for (id, (who, projects)) in credentials {
            let Some(owner) = policy.owner_of(&who, &projects) else { continue };
            owners.owned.extend((person.as_ref() == Some(&owner)).then(|| id.clone()));
            owners.of_credentials.insert(id, owner);
        }
        Ok(owners)
    }

    pub fn of(&self, who: &Principal, project: Option<&Named>) -> Option<String> {
        match who.kind {
            PrincipalKind::DatabaseUser => self.policy.owner_of(who, project.as_slice()),
            _ => self.of_credentials.get(&who.id).cloned(),
        }
    }
}
