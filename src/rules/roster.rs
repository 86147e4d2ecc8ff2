//! Nobody who has left, or whom the directory does not know, has access or an invitation, or answers for a
//! key, a service account or a database user.

use super::check::{Advice, Case, Check, Definition, Description, Finding, Inspection, Key, Place, RuleContext};
use super::people::{self, AboutPeople, Way};
use crate::model::{
    Employment, Entry, ListingKind, Principal, PrincipalKind, Role, ScopeSnapshot, Severity, Subject, access, role,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Roster;

impl Definition for Roster {
    const HAS_OWN_TABLE: bool = true;

    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.has_table().then_some(Self))
    }

    fn recommended() -> Option<Self> {
        None
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "Access that has outlasted a job",
            why: "Whoever has left can still get in.",
            fix: "Remove them from the organization. Delete what they own, or change its secret and give it a new \
                  owner.",
            controls: [&["CC6.2"], &["A.5.18"], &["8.2.5"]],
        }
    }
}

impl AboutPeople for Roster {
    fn objection(&self, scene: &RuleContext, person: &Entry) -> Option<String> {
        departure(scene, &person.name).map(str::to_owned)
    }

    fn doubt<'a>(&self, scene: &RuleContext<'a>, person: &Entry) -> Option<&'a str> {
        scene.roster?.why_unknown(&person.name)
    }

    /// Whoever takes the access away needs every way in, and the privileged roles first.
    fn add_way(&self, scene: &RuleContext, way: &Way, finding: &mut Finding) {
        add_privileges(scene, way.roles.iter().copied(), finding);
        let words = match &way.project {
            Some((project, via)) => format!("{} {}", project.name, via.phrase()),
            None => format!("the organization as {}", role::console_names(&way.person.roles)),
        };
        if let Subject::Person { ways_in, .. } = &mut finding.description.subject
            && ways_in.last() != Some(&words)
        {
            ways_in.push(words);
        }
    }
}

impl Check for Roster {
    fn limit(&self) -> String {
        String::new()
    }

    fn obstacle(&self, scene: &RuleContext) -> Option<&'static str> {
        scene.roster.is_none().then_some("the roster cannot be used")
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind.principal().is_some()
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        people::in_project(self, inspection, project);
        let scene = inspection.scene;
        let place = |kind: ListingKind, entry: &Entry| Place {
            project: Some(project.scope.clone()),
            listing: scene.listing(kind, project),
            entry: entry.clone(),
        };
        for user in project.of(ListingKind::DatabaseUsers).iter().map(|stored| &stored.entry) {
            let with_inherited =
                || Entry { roles: &user.roles | &access::inherited(project, &user.roles), ..user.clone() };
            if let Some(owner) = scene.policy.owner_of(&user.principal(PrincipalKind::DatabaseUser), &[&project.scope])
            {
                let subject = format!("{}:{}", project.scope.id, user.id);
                check_owner(inspection, &subject, &owner, &[place(ListingKind::DatabaseUsers, &with_inherited())]);
            }
        }
        for kind in CREDENTIALS.into_iter().filter(|_| !scene.policy.owners.is_empty()) {
            let listed =
                if kind.is_org_level() { scene.org } else { project }.of(kind).iter().map(|stored| &stored.entry);
            for entry in listed.filter(|entry| !kind.is_org_level() || access::reaches_every_project(entry)) {
                inspection.places().entry(entry.id.clone()).or_default().push(place(kind, entry));
            }
        }
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        people::in_organization(self, inspection);
        let (scene, mut all) = (inspection.scene, std::mem::take(inspection.places()));
        for kind in CREDENTIALS {
            for entry in scene.org.of(kind).iter().map(|stored| stored.entry.clone()) {
                all.entry(entry.id.clone()).or_default().push(Place {
                    project: None,
                    listing: scene.org_listing(kind),
                    entry,
                });
            }
        }
        for (id, places) in all {
            let projects = Vec::from_iter(places.iter().filter_map(|place| place.project.as_ref()));
            if let Some(owner) =
                places.first().and_then(principal).and_then(|who| scene.policy.owner_of(&who, &projects))
            {
                check_owner(inspection, &id, &owner, &places);
            }
        }
    }
}

const CREDENTIALS: [ListingKind; 4] = [
    ListingKind::ProjectApiKeys,
    ListingKind::ProjectServiceAccounts,
    ListingKind::OrgApiKeys,
    ListingKind::OrgServiceAccounts,
];

/// The end of a sentence about someone, unless they are or may be active.
fn departure(scene: &RuleContext, address: &str) -> Option<&'static str> {
    match scene.roster?.look_up(address).0 {
        Employment::Active | Employment::Unknown => None,
        Employment::Disabled => Some("has left, by the roster"),
        Employment::Absent => Some("is not in the roster"),
    }
}

fn principal(place: &Place) -> Option<Principal> {
    Some(place.entry.principal(place.listing.1.principal()?))
}

/// An exception may name the credential or its owner.
fn check_owner(inspection: &mut Inspection, subject: &str, owner: &str, places: &[Place]) {
    let (scene, as_a_person) = (inspection.scene, Entry::new(owner, owner));
    for place @ Place { project, listing, entry } in places {
        let Some(who) = principal(place) else { continue };
        let [case, of_the_owner] =
            [entry, &as_a_person].map(|who| Case { who: Some(who), item: None, project: project.as_ref() });
        if inspection.is_excused(case) || inspection.is_excused(of_the_owner) {
            inspection.excuse(subject);
        } else if let Some(doubt) = scene.roster.and_then(|roster| roster.why_unknown(owner)) {
            inspection.cannot_judge_yet(subject, owner.to_owned(), doubt);
        } else if let Some(departure) = departure(&scene, owner) {
            let describe = || {
                let subject = Subject::credential(who.clone(), Some(owner.to_owned()));
                let summary = |place: &str| format!("{} in {place} belongs to {owner}, who {departure}", who.label());
                match project {
                    Some(project) if who.kind == PrincipalKind::DatabaseUser => {
                        Description::in_project(summary(&project.name), subject, project)
                    }
                    _ => Description::wherever_it_occurs(
                        summary(&format!("organization {}", scene.org.scope.name)),
                        subject,
                    ),
                }
            };
            let finding = inspection.report(subject, case, vec![listing.clone()], describe);
            finding.into_iter().for_each(|finding| add_privileges(&scene, entry.roles.iter(), finding));
        }
    }
}

fn add_privileges<'a>(scene: &RuleContext, roles: impl Iterator<Item = &'a Role>, finding: &mut Finding) {
    for role in roles.filter(|role| scene.policy.is_privileged(role)) {
        finding.description.subject.add_privileged_roles([role.clone()].into());
        finding.severity = Severity::Critical;
    }
}
