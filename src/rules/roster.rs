//! Nobody who has left, or whom the directory does not know, has access or an invitation, or answers for a
//! key, a service account or a database user.

use super::Obstruction;
use super::Policy;
use super::credentials;
use super::people::{self, PersonRule, WayIn};
use super::{Advice, Case, Check, Definition, Description, Finding, Inspection, Key, Place, RuleContext};
use crate::model::{
    Employment, Entry, Event, EventData, ListingKind, Named, Principal, PrincipalKind, Role, Rule, ScopeSnapshot,
    Severity, Subject, access, role, text,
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

impl PersonRule for Roster {
    fn objection(&self, context: &RuleContext, person: &Entry) -> Option<String> {
        departure(context, &person.name).map(str::to_owned)
    }

    fn doubt<'a>(&self, context: &RuleContext<'a>, person: &Entry) -> Option<&'a str> {
        context.roster?.why_unknown(&person.name)
    }

    /// Whoever takes the access away needs to know every way in, and which roles are privileged.
    fn add_way_in(&self, context: &RuleContext, way: &WayIn, finding: &mut Finding) {
        add_privileged_roles(context, way.roles.iter().copied(), finding);
        let phrase = match &way.project {
            Some((project, via)) => format!("{} {}", project.name, via.phrase()),
            None => format!("the organization as {}", role::console_names(&way.person.roles)),
        };
        if let Subject::Person { ways_in, .. } = &mut finding.description.subject
            && ways_in.last() != Some(&phrase)
        {
            ways_in.push(phrase);
        }
    }
}

impl Check for Roster {
    fn settings(&self, policy: &Policy, subject: &Subject) -> String {
        match subject.owner() {
            Some(_) => format!("{} {:?}", policy.roster_settings, policy.owners),
            None => policy.roster_settings.clone(),
        }
    }

    fn obstacle(&self, context: &RuleContext) -> Option<&'static str> {
        context.roster.is_none().then_some("the roster cannot be used")
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind.principal().is_some()
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        people::in_project(self, inspection, project);

        let context = inspection.context;
        for user in project.entries_of(ListingKind::DatabaseUsers) {
            let principal = user.principal(PrincipalKind::DatabaseUser);
            let subject = format!("{}:{}", project.scope.id, user.id);
            let Some(owner) = find_owner(inspection, &subject, &principal, &[&project.scope]) else { continue };
            let place = Place {
                project: Some(project.scope.clone()),
                listing: context.listing(ListingKind::DatabaseUsers, project),
                entry: Entry { roles: &user.roles | &access::inherited(project, &user.roles), ..user.clone() },
            };
            check_owner(inspection, &subject, &owner, &principal, &place);
        }

        // The owner of a key or an account can depend on all its projects, so it is judged with the organization.
        if !context.policy.owners.is_empty() {
            for (listing, entry) in credentials::reaching(&context, project) {
                inspection.add_place(Place { project: Some(project.scope.clone()), listing, entry: entry.clone() });
            }
        }
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        people::in_organization(self, inspection);

        let context = inspection.context;
        for (listing, entry) in credentials::of_organization(&context) {
            inspection.add_place(Place { project: None, listing, entry: entry.clone() });
        }
        for (id, places) in std::mem::take(inspection.places) {
            let Some(principal) = places.first().and_then(principal_at) else { continue };
            let projects: Vec<&Named> = places.iter().filter_map(|place| place.project.as_ref()).collect();
            let Some(owner) = find_owner(inspection, &id, &principal, &projects) else { continue };
            for place in &places {
                check_owner(inspection, &id, &owner, &principal, place);
            }
        }
    }
}

/// The end of a sentence about someone who is gone. None if they are active, or may be.
fn departure(context: &RuleContext, address: &str) -> Option<&'static str> {
    match context.roster?.look_up(address).0 {
        Employment::Active | Employment::Unknown => None,
        Employment::Disabled => Some("has left, by the roster"),
        Employment::Absent => Some("is not in the roster"),
    }
}

fn principal_at(place: &Place) -> Option<Principal> {
    Some(place.entry.principal(place.listing.1.principal()?))
}

/// Returns whoever answers for a credential, and records that the credential exists under that owner.
fn find_owner(
    inspection: &mut Inspection,
    subject: &str,
    credential: &Principal,
    projects: &[&Named],
) -> Option<String> {
    let RuleContext { policy, listings, .. } = inspection.context;
    let owner = policy.owner_of(credential, projects, listings);
    if !policy.owners.is_empty() {
        inspection.findings.owners.insert(inspection.key(subject).to_string(), owner.clone());
    }
    owner
}

/// Checks a credential in one place against the roster's word on its owner.
fn check_owner(inspection: &mut Inspection, subject: &str, owner: &str, credential: &Principal, place: &Place) {
    let context = inspection.context;
    let project = place.project.as_ref();
    let case = Case::of(&place.entry, project);
    // An exception may name the credential or its owner.
    if inspection.is_excused(case) || inspection.is_excused(Case::of(&Entry::new(owner, owner), project)) {
        inspection.excuse(subject);
        return;
    }
    if let Some(doubt) = context.roster.and_then(|roster| roster.why_unknown(owner)) {
        inspection.cannot_judge(subject, owner.to_owned(), doubt, Obstruction::NotYet);
        return;
    }
    let Some(departure) = departure(&context, owner) else { return };

    let describe = || {
        let subject = Subject::credential(credential.clone(), Some(owner.to_owned()));
        let summary_in = |place: &str| format!("{} in {place} belongs to {owner}, who {departure}", credential.label());
        match project {
            Some(project) if credential.kind == PrincipalKind::DatabaseUser => {
                Description::in_project(summary_in(&project.name), subject, project)
            }
            _ => Description::wherever_it_occurs(
                summary_in(&format!("organization {}", context.org.scope.name)),
                subject,
            ),
        }
    };
    if let Some(finding) = inspection.report(subject, case, vec![place.listing.clone()], describe) {
        add_privileged_roles(&context, &place.entry.roles, finding);
    }
}

/// A leaver's privileged access is critical with or without the preset.
fn add_privileged_roles<'a>(context: &RuleContext, roles: impl IntoIterator<Item = &'a Role>, finding: &mut Finding) {
    let privileged = context.policy.privileged_among(roles);
    if !privileged.is_empty() {
        finding.severity = Severity::Critical;
        finding.description.subject.add_privileged_roles(privileged);
    }
}

pub fn is_about_a_leaver(event: &Event) -> bool {
    let EventData::PolicyViolated(violation) = &event.data else { return false };
    violation.rule == Rule::Roster && matches!(violation.subject, Subject::Person { .. })
}

/// Adds to a leaver's violation their ways in, and the keys and accounts that they created and that may still exist.
pub fn complete_leaver(event: &mut Event, creations: &[(String, Principal)], org: &ScopeSnapshot) {
    let EventData::PolicyViolated(violation) = &mut event.data else { return };
    let Subject::Person { person, ways_in, created, .. } = &mut violation.subject else { return };
    let credentials = access::created_by(&person.name, creations, org);
    let mut summary = format!("{}. Ways in: {}", event.summary, text::list(ways_in.iter(), 4));
    if !credentials.is_empty() {
        summary += &format!(". They created {}", text::list(credentials.iter().map(Principal::label), 3));
    }
    event.summary = text::one_line(&summary);
    *created = Some(credentials);
}
