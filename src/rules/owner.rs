//! Who answers for a key, a service account or a database user.

use wildmatch::WildMatch;

use crate::model::{Named, Principal, PrincipalKind, Selector};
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
    fn fits(&self, who: &Principal, projects: &[&Named]) -> bool {
        let is_named =
            |glob: &String| [&who.name, &who.id].iter().any(|it| WildMatch::new(glob).matches(&it.to_lowercase()));
        let covers =
            |selector: &Selector| !projects.is_empty() && projects.iter().all(|project| selector.matches(project));
        self.principal.iter().any(is_named)
            && self.kind.is_none_or(|kind| kind == who.kind)
            && self.projects.as_ref().is_none_or(covers)
    }
}

impl Policy {
    /// In lower case. `projects` are all that the principal has a role in.
    pub fn owner_of(&self, who: &Principal, projects: &[&Named]) -> Option<String> {
        let by_table = || self.owners.iter().find(|owner| owner.fits(who, projects)).map(|owner| owner.address.clone());
        match who.kind {
            PrincipalKind::User | PrincipalKind::Team => None,
            // One with a description stands for a whole directory group.
            PrincipalKind::DatabaseUser if who.description.is_none() => address_in(&who.name).or_else(by_table),
            _ => by_table(),
        }
    }
}

/// As in `IDP_ID/ada@example.com` or `CN=ada@example.com,OU=staff`. A Google service account is no person.
fn address_in(name: &str) -> Option<String> {
    let is_a_persons = |part: &&str| {
        part.split_once('@').is_some_and(|(own, domain)| {
            !own.is_empty() && domain.contains('.') && !domain.ends_with("gserviceaccount.com")
        })
    };
    name.split(['/', '=', ',', ' ']).find(is_a_persons).map(str::to_lowercase)
}
