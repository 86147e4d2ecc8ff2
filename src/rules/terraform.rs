//! Atlas gives nothing beyond what Terraform's states declare, as far as they manage that kind of thing there.

use super::Obstruction;
use super::Policy;
use crate::model::{Entry, ListingKind, Location, Named, RoleChange, ScopeSnapshot, Severity, Subject, access};
use std::collections::BTreeSet;

use super::{Advice, Case, Check, Definition, Description, Inspection, Key, Place, RuleContext};
use crate::model::drift::{Difference, DriftState, ResourceKind};
use crate::rules::OrgContext;
use crate::sources::network_access;

#[derive(Clone, Debug, PartialEq)]
pub struct Terraform;

impl Definition for Terraform {
    const HAS_OWN_TABLE: bool = true;

    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.has_table().then_some(Self))
    }

    fn recommended() -> Option<Self> {
        None
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "Access was made outside Terraform",
            why: "No review of the repository shows it, and `terraform plan` does not look at what it did not make.",
            fix: "Remove it in Atlas, or declare and import it in Terraform.",
            controls: [&["CC6.3", "CC8.1"], &["A.5.18", "A.8.9"], &["7.2.3"]],
        }
    }
}

impl Check for Terraform {
    fn settings(&self, policy: &Policy, _: &Subject) -> String {
        policy.terraform_settings.clone()
    }

    fn obstacle(&self, context: &RuleContext) -> Option<&'static str> {
        context.states.is_none().then_some("the states cannot be used")
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        ResourceKind::is_listed_in(kind)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        // A place in a team is judged with the organization, by what the team holds in all projects.
        for team in project.entries_of(ListingKind::ProjectTeams) {
            let listing = inspection.context.listing(ListingKind::ProjectTeams, project);
            inspection.add_place(Place { project: Some(project.scope.clone()), listing, entry: team.clone() });
        }
        inspect(inspection, project, &BTreeSet::new());
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        let RuleContext { org, policy, .. } = inspection.context;
        let teams = inspection.places.values().flatten().map(|place| &place.entry);
        let privileged = teams.filter(|team| policy.any_privileged(&team.roles)).map(|team| team.id.clone()).collect();
        inspect(inspection, org, &privileged);

        if inspection.context.states.is_some_and(|states| states.scopes().is_empty()) {
            let why = "the states manage no access at all. Check that they are the right ones, and export them again";
            inspection.cannot_judge("states", org.scope.name.clone(), why, Obstruction::Config);
        }
    }
}

fn inspect(inspection: &mut Inspection, scope: &ScopeSnapshot, privileged_teams: &BTreeSet<String>) {
    let RuleContext { states: Some(states), org, listings, policy, now, .. } = inspection.context else { return };
    let comparison = states.compare(scope, &OrgContext { org, listings, policy, privileged_teams, now });
    let Named { id, name } = &scope.scope;
    for kind in comparison.not_managed {
        let why = format!("no state manages {} there", kind.plural());
        inspection.cannot_judge(&format!("{id}:{kind}"), name.clone(), &why, Obstruction::NoData);
    }

    for mut difference in comparison.differences {
        // What is missing from Atlas gives nobody access, and `terraform plan` shows it anyway.
        if difference.drift.state == DriftState::Missing {
            continue;
        }
        let subject = format!("{id}:{}:{}", difference.drift.kind, difference.id);
        // Anything newer may come from an apply that the states do not show yet.
        difference.excess.retain(|excess| excess.since <= states.complete_until());
        if difference.excess.is_empty() {
            inspection.cannot_judge(
                &subject,
                difference.label(),
                "the states are not yet newer than it by `grace`",
                Obstruction::NotYet,
            );
        } else {
            report(inspection, &subject, &difference, scope);
        }
    }
}

fn report(inspection: &mut Inspection, subject: &str, difference: &Difference, scope: &ScopeSnapshot) {
    let context = inspection.context;
    let Some((listing, entry)) = &difference.found else { return };
    let location = if listing.is_org_level() {
        Location::in_organization(&context.org.scope, affected_projects(inspection, difference, entry))
    } else {
        Location::in_project(&context.org.scope, &scope.scope)
    };
    let describe = || {
        let subject = Subject::Drift {
            drift: difference.drift.clone(),
            principal: difference.principal(),
            team: difference.team.clone(),
            network: (*listing == ListingKind::NetworkAccess).then(|| network_access::network(entry)),
            roles: RoleChange::new(difference.declared.clone(), &difference.declared | &difference.excess_roles()),
        };
        Description {
            summary: difference.summary(&location.describe()),
            subject,
            extent: Some(location.extent.clone()),
        }
    };

    // An exception may name it with `user` or with `network`. A project lists a team by its id, so the name is added.
    let holder = Entry::new(&entry.id, &difference.drift.name);
    let case = Case { holder: Some(&holder), item: Some(&holder.name), project: location.project() };
    if let Some(finding) = inspection.report(subject, case, vec![context.listing(*listing, scope)], describe)
        && difference.is_privileged()
    {
        finding.severity = Severity::Critical;
    }
}

/// The projects that a difference in the organization leads into.
fn affected_projects(inspection: &Inspection, difference: &Difference, member: &Entry) -> Vec<Named> {
    if let Some(team) = &difference.team {
        let places = inspection.places.get(team.id.as_str()).into_iter().flatten();
        return places.filter_map(|place| place.project.clone()).collect();
    }
    if access::reaches_every_project(member) { inspection.context.listings.projects() } else { Vec::new() }
}
