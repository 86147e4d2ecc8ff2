//! Who answers for a key, a service account or a database user.

use crate::model::{Listings, Named, Principal, PrincipalKind, Selector};
use wildmatch::WildMatch;

use crate::rules::Policy;

/// An `[[owners]]` table. Its globs are in lower case.
#[derive(Clone, Debug, PartialEq)]
pub struct Owner {
    pub principal: Vec<String>,
    pub kind: Option<PrincipalKind>,
    pub projects: Option<Selector>,
    pub address: String,
}

impl Owner {
    fn matches(&self, credential: &Principal, projects: &[&Named], listings: &Listings) -> bool {
        let names = [credential.name.to_lowercase(), credential.id.to_lowercase()];
        let matches_name =
            self.principal.iter().any(|glob| names.iter().any(|name| WildMatch::new(glob).matches(name)));
        let matches_kind = self.kind.is_none_or(|kind| kind == credential.kind);
        // One project is enough, under any name that it has had, so that nothing done in Atlas frees a credential from
        // its owner.
        let matches_projects = self.projects.as_ref().is_none_or(|selector| {
            projects.iter().any(|project| selector.matches_any(project, listings.names(&project.id)))
        });
        matches_name && matches_kind && matches_projects
    }
}

impl Policy {
    /// The lower-case address of whoever answers for a credential. `projects` are all in which it has a role, and
    /// `listings` has their former names.
    pub fn owner_of(&self, credential: &Principal, projects: &[&Named], listings: &Listings) -> Option<String> {
        match credential.kind {
            PrincipalKind::User | PrincipalKind::Team => return None,
            // A database user with a description stands for a whole directory group, and not for one person.
            PrincipalKind::DatabaseUser if credential.description.is_none() => {
                if let Some(address) = address_in(&credential.name) {
                    return Some(address);
                }
            }
            PrincipalKind::DatabaseUser | PrincipalKind::ApiKey | PrincipalKind::ServiceAccount => {}
        }
        let owner = self.owners.iter().find(|owner| owner.matches(credential, projects, listings))?;
        Some(owner.address.clone())
    }
}

/// The person's address in a name such as `IDP_ID/ada@example.com` or `CN=ada@example.com,OU=staff`.
fn address_in(name: &str) -> Option<String> {
    name.split(['/', '=', ',', ' ']).find(|part| is_personal_address(part)).map(str::to_lowercase)
}

/// A Google service account has an address too, but is not a person.
fn is_personal_address(text: &str) -> bool {
    let Some((mailbox, domain)) = text.split_once('@') else { return false };
    !mailbox.is_empty() && domain.contains('.') && !domain.ends_with("gserviceaccount.com")
}
