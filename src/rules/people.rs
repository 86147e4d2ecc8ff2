//! What the rules about people share: they look at every way by which someone gets in, and raise one violation for
//! each person.

use super::Obstruction;
use super::{Case, Description, Finding, Inspection, RuleContext};
use crate::model::access::{self, Path};
use crate::model::{
    Entry, ListingId, ListingKind, Named, PrincipalKind, Role, ScopeSnapshot, Status, Subject, Via, role,
};

/// One way by which a person gets into a project, or their membership of the organization.
pub struct WayIn<'a> {
    pub person: &'a Entry,
    /// None for the membership of the organization.
    pub project: Option<(&'a Named, Via)>,
    pub roles: Vec<&'a Role>,
}

pub trait PersonRule {
    /// If this person breaks the rule, the end of the sentence "… has access and …".
    fn objection(&self, context: &RuleContext, person: &Entry) -> Option<String>;

    /// Why it cannot be said yet whether this person breaks the rule.
    fn doubt<'a>(&self, _context: &RuleContext<'a>, _person: &Entry) -> Option<&'a str> {
        None
    }

    /// Lets a rule add what it has to say about one way in to the person's finding.
    fn add_way_in(&self, _context: &RuleContext, _way: &WayIn, _finding: &mut Finding) {}
}

pub fn depends_on(kind: ListingKind) -> bool {
    matches!(kind.principal(), Some(PrincipalKind::User | PrincipalKind::Team))
}

/// The paths of people into a project. Atlas's own system users are left out.
pub fn paths<'a>(context: &RuleContext<'a>, project: &'a ScopeSnapshot) -> impl Iterator<Item = Path<'a>> + use<'a> {
    access::paths(context.org, project, context.now).into_iter().filter(|path| {
        path.listing.principal() == Some(PrincipalKind::User) && !access::is_system_user(&path.holder.entry.name)
    })
}

/// The listings that show a path.
pub fn basis(context: &RuleContext, path: &Path, project: &ScopeSnapshot) -> Vec<ListingId> {
    let mut basis = vec![context.listing(path.listing, project)];
    if path.team().is_some() {
        basis.push(context.listing(ListingKind::ProjectTeams, project));
    }
    basis
}

pub fn in_project(rule: &impl PersonRule, inspection: &mut Inspection, project: &ScopeSnapshot) {
    let context = inspection.context;
    for path in paths(&context, project) {
        let person = &path.holder.entry;
        note_doubt(rule, inspection, person, Some(&project.scope));
        let Some(objection) = rule.objection(&context, person) else { continue };
        let roles = path.role.as_deref().into_iter().chain(path.org_role()).collect();
        let way = WayIn { person, project: Some((&project.scope, path.via(context.org))), roles };
        report(rule, inspection, &way, &objection, basis(&context, &path, project));
    }
}

pub fn in_organization(rule: &impl PersonRule, inspection: &mut Inspection) {
    let context = inspection.context;
    let basis = membership_basis(inspection);
    for person in access::live(context.org, ListingKind::OrgUsers, context.now).map(|stored| &stored.entry) {
        note_doubt(rule, inspection, person, None);
        if access::is_system_user(&person.name) {
            continue;
        }
        let Some(objection) = rule.objection(&context, person) else { continue };

        // An exception for a project also covers the plain membership that comes with that project.
        let key = inspection.key(&person.name.to_lowercase());
        let is_only_where_excused =
            inspection.findings.excused.contains(&key) && !inspection.findings.broken.contains_key(&key);
        if is_only_where_excused && role::is_plain_membership(&person.roles) {
            continue;
        }
        let way = WayIn { person, project: None, roles: person.roles.iter().collect() };
        report(rule, inspection, &way, &objection, basis.clone());
    }
}

fn note_doubt(rule: &impl PersonRule, inspection: &mut Inspection, person: &Entry, project: Option<&Named>) {
    if let Some(doubt) = rule.doubt(&inspection.context, person)
        && !inspection.is_excused(Case::of(person, project))
    {
        let address = person.name.to_lowercase();
        inspection.cannot_judge(&address, address.clone(), doubt, Obstruction::NotYet);
    }
}

/// The listings that show whether a membership of the organization breaks the rule: the organization's users, and the
/// people of each project whose exception could cover it.
fn membership_basis(inspection: &Inspection) -> Vec<ListingId> {
    let RuleContext { policy, listings, now, .. } = inspection.context;
    let mut basis = vec![inspection.context.org_listing(ListingKind::OrgUsers)];
    for project in listings.projects() {
        if !policy.exceptions_to(inspection.rule, now).any(|exception| exception.names(&project)) {
            continue;
        }
        for kind in [ListingKind::ProjectUsers, ListingKind::ProjectTeams] {
            if listings.is_read_or_failing(&project.id, kind) {
                basis.push((project.id.clone(), kind));
            }
        }
    }
    basis
}

fn report(rule: &impl PersonRule, inspection: &mut Inspection, way: &WayIn, objection: &str, basis: Vec<ListingId>) {
    let context = inspection.context;
    let person = way.person;
    let describe = || {
        let has_access = if person.status == Status::Pending { "is invited to" } else { "has access to" };
        let summary = format!("{} {has_access} {} and {objection}", person.name, context.org.scope.name);
        Description::wherever_it_occurs(summary, Subject::person(person.principal(PrincipalKind::User)))
    };
    let case = Case::of(person, way.project.as_ref().map(|(project, _)| *project));
    let Some(finding) = inspection.report(&person.name.to_lowercase(), case, basis, describe) else { return };

    if let Subject::Person { paths: Some(paths), .. } = &mut finding.description.subject
        && let Some((_, via)) = &way.project
        && !paths.contains(via)
    {
        paths.push(via.clone());
    }
    if context.policy.any_privileged(way.roles.iter().copied()) {
        finding.mark_privileged(context.policy);
    }
    rule.add_way_in(&context, way, finding);
}
