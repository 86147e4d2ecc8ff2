//! At most so many people own the organization. Invitations, keys and service accounts do not count.

use super::check::{Advice, Case, Check, Definition, Description, Inspection, Key};
use crate::model::{Entry, ListingKind, ScopeSnapshot, Status, Subject, role, text};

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

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind == ListingKind::OrgUsers
    }

    fn in_project(&self, _: &mut Inspection, _: &ScopeSnapshot) {}

    fn in_organization(&self, inspection: &mut Inspection) {
        let (scene, org) = (inspection.scene, &inspection.scene.org.scope);
        let is_owner = |person: &&Entry| {
            person.status.is_live() && person.status != Status::Pending && role::has(&person.roles, role::ORG_OWNER)
        };
        let all: Vec<&Entry> =
            scene.org.of(ListingKind::OrgUsers).iter().map(|stored| &stored.entry).filter(is_owner).collect();
        let counted = all.iter().filter(|person| !inspection.is_excused(Case { who: Some(person), ..Case::default() }));
        let mut names: Vec<&String> = counted.map(|person| &person.name).collect();
        names.sort();
        if names.len() > self.0 {
            let describe = || {
                let (owners, some) = (text::count(names.len(), "owner"), text::list(names.clone(), 5));
                let summary =
                    format!("Organization {} has {owners}, more than the {} allowed: {some}", org.name, self.0);
                let subject = Subject::Owners { names: Some(text::list(names.clone(), 100)) };
                Description::in_organization(summary, subject, scene.listings.projects())
            };
            inspection.report(&org.id.0, Case::default(), vec![scene.org_listing(ListingKind::OrgUsers)], describe);
        } else if all.len() > self.0 {
            inspection.excuse(&org.id.0);
        }
    }
}
