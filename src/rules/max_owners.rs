//! At most so many people own a project, by any path. Invitations, keys and service accounts do not count.

use std::collections::BTreeSet;

use super::check::{Advice, Case, Check, Definition, Description, Inspection, Key};
use super::people;
use crate::model::{ListingKind, Named, ScopeSnapshot, Status, Subject, role, text};

#[derive(Clone, Debug, PartialEq)]
pub struct MaxOwners(pub usize);

impl Definition for MaxOwners {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.count()?.map(Self))
    }

    fn recommended() -> Option<Self> {
        None
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "A project has too many owners",
            why: "Each owner can read and delete the data, and let anyone else in.",
            fix: "Give those who do not manage access a narrower role, such as Project Cluster Manager.",
            controls: [&["CC6.3"], &["A.8.2"], &["7.2.2"]],
        }
    }
}

impl Check for MaxOwners {
    fn limit(&self) -> String {
        self.0.to_string()
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        people::depends_on(kind)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        let (scene, here, Named { id, name }) = (inspection.scene, Some(&project.scope), &project.scope);
        let (mut all, mut counted, mut basis) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for path in people::paths(&scene, project)
            .filter(|path| path.role.as_ref().is_some_and(|held| held.as_str() == role::PROJECT_OWNER))
        {
            let person = &path.holder.entry;
            if person.status == Status::Pending {
                continue;
            }
            all.insert(person.name.to_lowercase());
            if !inspection.is_excused(Case { who: Some(person), item: None, project: here }) {
                counted.insert(person.name.to_lowercase());
                basis.extend(people::basis(&scene, &path, project));
            }
        }
        if counted.len() > self.0 {
            let describe = || {
                let (owners, names) = (text::count(counted.len(), "owner"), text::list(&counted, 5));
                let summary = format!("{name} has {owners}, more than the {} allowed: {names}", self.0);
                Description::in_project(
                    summary,
                    Subject::Owners { names: Some(text::list(&counted, 100)) },
                    &project.scope,
                )
            };
            inspection.report(&id.0, Case { project: here, ..Case::default() }, Vec::from_iter(basis), describe);
        } else if all.len() > self.0 {
            inspection.excuse(&id.0);
        }
    }

    fn in_organization(&self, _: &mut Inspection) {}
}
