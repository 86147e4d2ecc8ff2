//! What the rules about people share: every way by which someone gets in, and one violation for each person.

use super::check::{Case, Description, Finding, Inspection, RuleContext};
use crate::model::access::{self, Path};
use crate::model::{
    Entry, ListingId, ListingKind, Named, PrincipalKind, Role, ScopeSnapshot, Status, Subject, Via, role,
};

/// One way by which a person gets into a project, or their place in the organization.
pub struct Way<'a> {
    pub person: &'a Entry,
    pub project: Option<(&'a Named, Via)>,
    pub roles: Vec<&'a Role>,
}

pub trait AboutPeople {
    /// The end of the sentence "… has access and …", if this person breaks the rule.
    fn objection(&self, scene: &RuleContext, person: &Entry) -> Option<String>;

    /// Why it cannot be said yet whether this person does.
    fn doubt<'a>(&self, _: &RuleContext<'a>, _: &Entry) -> Option<&'a str> {
        None
    }

    /// Adds to the finding what is particular to one way in.
    fn add_way(&self, _: &RuleContext, _: &Way, _: &mut Finding) {}
}

pub fn depends_on(kind: ListingKind) -> bool {
    matches!(kind.principal(), Some(PrincipalKind::User | PrincipalKind::Team))
}

/// The paths of people, without Atlas's own system users.
pub fn paths<'a>(scene: &RuleContext<'a>, project: &'a ScopeSnapshot) -> impl Iterator<Item = Path<'a>> + use<'a> {
    let is_a_person = |path: &Path| {
        path.listing.principal() == Some(PrincipalKind::User) && !access::is_system_user(&path.holder.entry.name)
    };
    access::paths(scene.org, project, scene.now).into_iter().filter(is_a_person)
}

/// The listings that show a path.
pub fn basis(scene: &RuleContext, path: &Path, project: &ScopeSnapshot) -> Vec<ListingId> {
    let team_roles = path.team().is_some().then_some(ListingKind::ProjectTeams);
    [path.listing].into_iter().chain(team_roles).map(|kind| scene.listing(kind, project)).collect()
}

pub fn in_project(rule: &impl AboutPeople, inspection: &mut Inspection, project: &ScopeSnapshot) {
    let scene = inspection.scene;
    for path in paths(&scene, project) {
        let person = &path.holder.entry;
        note_doubt(rule, inspection, person, Some(&project.scope));
        let Some(objection) = rule.objection(&scene, person) else { continue };

        let roles = path.role.as_deref().into_iter().chain(path.org_role()).collect();
        let way = Way { person, project: Some((&project.scope, path.via(scene.org))), roles };
        report(rule, inspection, &way, &objection, basis(&scene, &path, project));
    }
}

pub fn in_organization(rule: &impl AboutPeople, inspection: &mut Inspection) {
    let scene = inspection.scene;
    let basis = membership_basis(inspection);
    for person in access::live(scene.org, ListingKind::OrgUsers, scene.now).map(|stored| &stored.entry) {
        note_doubt(rule, inspection, person, None);
        let Some(objection) = rule.objection(&scene, person).filter(|_| !access::is_system_user(&person.name)) else {
            continue;
        };
        // An exception for a project also covers the plain membership that comes with it.
        let key = inspection.key(&person.name.to_lowercase());
        let is_only_where_excused =
            inspection.findings.excused.contains(&key) && !inspection.findings.broken.contains_key(&key);
        if !(is_only_where_excused && role::is_plain_membership(&person.roles)) {
            let way = Way { person, project: None, roles: person.roles.iter().collect() };
            report(rule, inspection, &way, &objection, basis.clone());
        }
    }
}

fn note_doubt(rule: &impl AboutPeople, inspection: &mut Inspection, person: &Entry, project: Option<&Named>) {
    if let Some(doubt) = rule.doubt(&inspection.scene, person)
        && !inspection.is_excused(Case { who: Some(person), item: None, project })
    {
        inspection.cannot_judge_yet(&person.name.to_lowercase(), person.name.to_lowercase(), doubt);
    }
}

/// The organization's users, and the people of each project whose exception could cover them.
fn membership_basis(inspection: &Inspection) -> Vec<ListingId> {
    let RuleContext { policy, listings, now, .. } = inspection.scene;
    let mut basis = vec![inspection.scene.org_listing(ListingKind::OrgUsers)];
    for project in listings.projects() {
        if policy.exceptions_to(inspection.rule, now).any(|exception| exception.names(&project)) {
            let kinds = [ListingKind::ProjectUsers, ListingKind::ProjectTeams].into_iter();
            basis.extend(
                kinds.filter(|kind| listings.is_tracked(&project.id, *kind)).map(|kind| (project.id.clone(), kind)),
            );
        }
    }
    basis
}

fn report(rule: &impl AboutPeople, inspection: &mut Inspection, way: &Way, objection: &str, basis: Vec<ListingId>) {
    let (scene, person) = (inspection.scene, way.person);
    let describe = || {
        let has = if person.status == Status::Pending { "is invited to" } else { "has access to" };
        let summary = format!("{} {has} {} and {objection}", person.name, scene.org.scope.name);
        Description::wherever_it_occurs(summary, Subject::person(person.principal(PrincipalKind::User)))
    };
    let case = Case { who: Some(person), item: None, project: way.project.as_ref().map(|(project, _)| *project) };
    let Some(finding) = inspection.report(&person.name.to_lowercase(), case, basis, describe) else { return };
    if let Subject::Person { paths: Some(paths), .. } = &mut finding.description.subject
        && let Some((_, via)) = &way.project
        && !paths.contains(via)
    {
        paths.push(via.clone());
    }
    if way.roles.iter().any(|role| scene.policy.is_privileged(role)) {
        finding.bears_on_privilege(scene.policy);
    }
    rule.add_way(&scene, way, finding);
}
