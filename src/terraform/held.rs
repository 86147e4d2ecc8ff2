//! What Atlas has of one kind in one scope, in the form in which it is compared.

use ipnet::IpNet;

use crate::model::drift::ResourceKind;
use crate::model::{ListingKind, PrincipalKind, ScopeSnapshot, StoredEntry, Watch, access};
use crate::rules::Surroundings;

pub struct Held<'a> {
    /// A person's address, or else Atlas's id.
    pub id: String,
    /// A person's id, or a key's public key.
    pub alias: Option<&'a str>,
    /// For a team member.
    pub team: Option<&'a str>,
    pub listing: ListingKind,
    pub stored: &'a StoredEntry,
}

pub fn all<'a>(thing: ResourceKind, scope: &'a ScopeSnapshot, around: &Surroundings) -> Vec<Held<'a>> {
    let mut all = Vec::new();
    for &listing in thing.listings(scope.scope.id == around.org.scope.id) {
        for stored @ StoredEntry { entry, .. } in access::live(scope, listing, around.now) {
            let (id, alias) = match thing {
                ResourceKind::User | ResourceKind::TeamMember => (entry.name.to_lowercase(), Some(entry.id.as_str())),
                ResourceKind::ApiKey => (entry.id.clone(), Some(entry.name.as_str())),
                ResourceKind::Network => (network_id(&entry.name), None),
                _ => (entry.id.clone(), None),
            };
            let teams = match thing {
                ResourceKind::TeamMember => Vec::from_iter(entry.teams.iter().map(|team| Some(team.as_str()))),
                _ => vec![None],
            };
            all.extend(teams.into_iter().map(|team| Held { id: id.clone(), alias, team, listing, stored }));
        }
    }
    all
}

/// The same for every spelling of a CIDR block.
pub fn network_id(entry: &str) -> String {
    entry.parse::<IpNet>().map_or_else(|_| entry.to_owned(), |block| block.trunc().to_string())
}

impl Held<'_> {
    /// One of Atlas's own users, or a credential with which the audit reads.
    pub fn is_exempt(&self, around: &Surroundings) -> bool {
        let entry = &self.stored.entry;
        let login = match self.listing.principal() {
            Some(PrincipalKind::User) => return access::is_system_user(&entry.name),
            Some(PrincipalKind::ApiKey) => &entry.name,
            Some(PrincipalKind::ServiceAccount) => &entry.id,
            _ => return false,
        };
        let fingerprint = Some(Watch::fingerprint_of(login));
        around.listings.all().any(|(.., state)| state.extra.reader == fingerprint && state.coverage.is_tracked())
    }
}
