//! At most so many people own a project, by any path. Invitations, keys and service accounts do not count.

use std::collections::BTreeSet;

use super::people;
use super::{Advice, Case, Check, Definition, Description, Inspection, Key};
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
        let context = inspection.context;
        let mut owners = BTreeSet::new();
        let mut unexcused = BTreeSet::new();
        let mut basis = BTreeSet::new();
        for path in people::paths(&context, project) {
            let person = &path.holder.entry;
            let is_owner = path.role.as_ref().is_some_and(|role| role.as_str() == role::PROJECT_OWNER);
            if !is_owner || person.status == Status::Pending {
                continue;
            }
            owners.insert(person.name.to_lowercase());
            if !inspection.is_excused(Case::of(person, Some(&project.scope))) {
                unexcused.insert(person.name.to_lowercase());
                basis.extend(people::basis(&context, &path, project));
            }
        }

        let Named { id, name } = &project.scope;
        if unexcused.len() > self.0 {
            let describe = || {
                let count = text::count(unexcused.len(), "owner");
                let first_names = text::list(&unexcused, 5);
                let summary = format!("{name} has {count}, more than the {} allowed: {first_names}", self.0);
                let subject = Subject::Owners { names: Some(text::list(&unexcused, 100)) };
                Description::in_project(summary, subject, &project.scope)
            };
            inspection.report(&id.0, Case::in_project(&project.scope), Vec::from_iter(basis), describe);
        } else if owners.len() > self.0 {
            inspection.excuse(&id.0);
        }
    }
}
