//! Atlas gives nothing beyond what Terraform's states declare, as far as they manage that kind of thing there.

use crate::model::{Entry, ListingKind, Location, Named, RoleChange, ScopeSnapshot, Severity, Subject, access};
use std::collections::BTreeSet;

use super::check::{Advice, Case, Check, Definition, Description, Inspection, Key, Place, RuleContext};
use crate::model::drift::{Difference, DriftState, ResourceKind};
use crate::rules::Surroundings;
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
    fn limit(&self) -> String {
        String::new()
    }

    fn obstacle(&self, scene: &RuleContext) -> Option<&'static str> {
        scene.states.is_none().then_some("the states cannot be used")
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        ResourceKind::is_listed_in(kind)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        for entry in project.of(ListingKind::ProjectTeams).iter().map(|stored| stored.entry.clone()) {
            let listing = inspection.scene.listing(ListingKind::ProjectTeams, project);
            let places = inspection.places().entry(entry.id.clone()).or_default();
            places.push(Place { project: Some(project.scope.clone()), listing, entry });
        }
        inspect(inspection, project, &BTreeSet::new());
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        let RuleContext { org, policy, .. } = inspection.scene;
        let teams = inspection.places().values().flatten().map(|place| &place.entry);
        let privileged = teams.filter(|team| policy.any_privileged(&team.roles)).map(|team| team.id.clone()).collect();
        inspect(inspection, org, &privileged);
    }
}

fn inspect(inspection: &mut Inspection, scope: &ScopeSnapshot, privileged_teams: &BTreeSet<String>) {
    let RuleContext { states: Some(states), org, listings, policy, now, .. } = inspection.scene else { return };
    let comparison = states.compare(scope, &Surroundings { org, listings, policy, privileged_teams, now });
    let Named { id, name } = &scope.scope;
    for thing in comparison.not_managed {
        let why = format!("no state manages {} there", thing.plural());
        inspection.cannot_judge(&format!("{id}:{thing}"), name.clone(), &why);
    }
    for mut difference in comparison.differences.into_iter().filter(|it| it.drift.state != DriftState::Missing) {
        let subject = format!("{id}:{}:{}", difference.drift.kind, difference.id);
        // Anything newer may come from an apply that the states do not show yet.
        difference.excess.retain(|excess| excess.since <= states.complete_until());
        if difference.excess.is_empty() {
            inspection.cannot_judge_yet(
                &subject,
                difference.label(),
                "the states are not yet newer than it by `grace`",
            );
        } else {
            report(inspection, &subject, &difference, scope);
        }
    }
}

fn report(inspection: &mut Inspection, subject: &str, difference: &Difference, scope: &ScopeSnapshot) {
    let (scene, Some((listing, entry))) = (inspection.scene, &difference.found) else { return };
    let project = Some(&scope.scope).filter(|_| !listing.is_org_level());
    let affected: Vec<Named> = match &difference.team {
        Some(team) => inspection
            .places()
            .get(team.id.as_str())
            .into_iter()
            .flatten()
            .filter_map(|it| it.project.clone())
            .collect(),
        None if project.is_none() && access::reaches_every_project(entry) => scene.listings.projects(),
        None => Vec::new(),
    };
    let describe = || {
        let location = match project {
            Some(project) => Location::in_project(&scene.org.scope, project),
            None => Location::in_organization(&scene.org.scope, affected),
        };
        let subject = Subject::Drift {
            drift: difference.drift.clone(),
            principal: difference.principal(),
            team: difference.team.clone(),
            network: (*listing == ListingKind::NetworkAccess).then(|| network_access::network(entry)),
            roles: RoleChange::new(difference.declared.clone(), &difference.declared | &difference.excess_roles()),
        };
        Description { summary: difference.summary(&location.describe()), subject, extent: Some(location.extent) }
    };
    let named = Entry::new(&entry.id, &difference.drift.name);
    let case = Case { who: Some(&named), item: Some(&named.name), project };
    if let Some(finding) = inspection.report(subject, case, vec![scene.listing(*listing, scope)], describe)
        && difference.is_privileged()
    {
        finding.severity = Severity::Critical;
    }
}
