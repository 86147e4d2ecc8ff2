//! At most so many people own the organization. Invitations, keys and service accounts do not count.

use super::{Advice, Case, Check, Definition, Description, Inspection, Key};
use crate::model::{Entry, ListingKind, Source, Subject, role, text};

#[derive(Clone, Debug, PartialEq)]
pub struct MaxOrgOwners(pub usize);

impl Definition for MaxOrgOwners {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.count()?.map(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self(5))
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "The organization has too many owners",
            why: "Each of them owns every project, and can switch off every protection.",
            fix: "Make those who do not administer the organization Organization Members, with roles in the \
                  projects that they work on.",
            controls: [&["CC6.3"], &["A.8.2"], &["7.2.2"]],
        }
    }
}

impl Check for MaxOrgOwners {
    fn limit(&self) -> String {
        self.0.to_string()
    }

    fn main_source(&self) -> Option<Source> {
        Some(Source::OrgUsers)
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind == ListingKind::OrgUsers
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        let context = inspection.context;
        let org = &context.org.scope;
        let owners: Vec<&Entry> =
            context.org.entries_of(ListingKind::OrgUsers).filter(|person| is_owner(person)).collect();
        let unexcused = owners.iter().filter(|person| !inspection.is_excused(Case::of(person, None)));
        let mut names: Vec<&str> = unexcused.map(|person| person.name.as_str()).collect();
        names.sort_unstable();

        if names.len() > self.0 {
            let describe = || {
                let count = text::count(names.len(), "owner");
                let first_names = text::list(names.clone(), 5);
                let summary =
                    format!("Organization {} has {count}, more than the {} allowed: {first_names}", org.name, self.0);
                let subject = Subject::Owners { names: Some(text::list(names.clone(), 100)) };
                Description::in_organization(summary, subject, context.listings.projects())
            };
            inspection.report(&org.id.0, Case::default(), vec![context.org_listing(ListingKind::OrgUsers)], describe);
        } else if owners.len() > self.0 {
            inspection.excuse(&org.id.0);
        }
    }
}

fn is_owner(person: &Entry) -> bool {
    !person.status.is_invitation() && role::has(&person.roles, role::ORG_OWNER)
}
