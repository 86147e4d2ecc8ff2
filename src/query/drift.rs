//! Compares what Terraform's states declare with the latest recorded state of Atlas.

use crate::model::{
    Actor, Coverage, Event, EventData, ListingKey, ListingKind, Named, NoteKey, Principal, Roles, ScopeId, Team, Time,
    text,
};
use std::collections::{BTreeMap, BTreeSet, HashMap};

use chrono::TimeDelta;
use futures_util::TryStreamExt;
use serde::Serialize;

use super::caveats::Caveat;
use super::view::{Question, View};
use super::{Result, log};
use crate::model::drift::{Comparison, Difference, Drift, DriftState, ResourceKind};
use crate::rules::{self, OrgContext, Policy, States};
use crate::store::{EventFilter, Store};

/// One difference between Terraform's states and Atlas.
#[derive(Serialize)]
pub struct DriftRow {
    #[serde(flatten)]
    pub drift: Drift,
    pub organization: Named,
    pub project: Option<Named>,
    pub principal: Option<Principal>,
    pub team: Option<Team>,
    pub privileged: bool,
    pub declared: Roles,
    /// The roles that Atlas gives and no state declares.
    pub extra: Roles,
    /// The declared roles that Atlas does not give.
    pub lacking: Roles,
    /// When the difference arose. None if it already existed when the audit began, or if the history does not say.
    pub since: Option<Time>,
    /// Who caused the difference, if the log says.
    pub actor: Option<Actor>,
    pub summary: String,
    #[serde(skip)]
    pub label: String,
}

#[derive(Default)]
pub struct DriftReport {
    /// The privileged rows come first.
    pub rows: Vec<DriftRow>,
    pub caveats: Vec<Caveat>,
    /// Whether the states manage anything that the audit reads.
    pub manages_something: bool,
}

/// Returns the state files that the last poll found.
pub async fn expected_files(store: &Store) -> Result<Vec<String>> {
    let note = store.read().await?.note(NoteKey::StateFiles).await?;
    Ok(note.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default())
}

/// Compares every watched project and organization with the states.
pub async fn find(store: &Store, states: &dyn States, policy: &Policy) -> Result<DriftReport> {
    let view = View::open(store, Question::default()).await?;
    let known_orgs = store.read().await?.known().await?;
    let baselines = store.read().await?.baselines().await?;

    let mut report = DriftReport::default();
    let mut omissions = Omissions { unwatched: states.scopes(), ..Omissions::default() };
    for snapshot in &view.org_snapshots {
        let org = &snapshot.org;
        let Some(listings) = known_orgs.get(&org.scope.id) else {
            report.caveats.push(Caveat::not_judged(&org.scope));
            continue;
        };

        // The organization comes last, because only its projects show which teams are privileged.
        let mut privileged_teams = BTreeSet::new();
        for scope in snapshot.projects.iter().chain([org]) {
            let scope = view.with_entries(org, scope).await?;
            privileged_teams.extend(rules::privileged_teams(&scope, policy));
            let org_context = OrgContext { org, listings, policy, privileged_teams: &privileged_teams, now: view.at };
            let comparison = states.compare(&scope, &org_context);

            report.manages_something |= !comparison.managed.is_empty();
            omissions.record(&comparison, &scope.scope);
            for difference in comparison.differences {
                report.rows.push(DriftRow::new(difference, &scope.scope, &org.scope, &baselines));
            }
        }
    }

    add_history(store, &mut report.rows).await?;
    report.rows.sort_by_key(|row| (!row.privileged, row.drift.state));

    // A source that is off matters only where a state manages what it lists, and the omissions name those.
    let is_read =
        |kind: ListingKind| view.scopes().any(|scope| scope.coverage.get(&kind).is_some_and(Coverage::is_watched));
    report.caveats.extend(view.caveats_about(|kind| ResourceKind::is_listed_in(kind) && is_read(kind), &[]).await?);
    report.caveats.extend(omissions.into_caveats());
    Ok(report)
}

impl DriftRow {
    /// `scope` is a project or `org` itself. `baselines` says when each listing was first read.
    fn new(difference: Difference, scope: &Named, org: &Named, baselines: &HashMap<ListingKey, Time>) -> Self {
        let project = if scope.id == org.id { None } else { Some(scope.clone()) };
        let place = match &project {
            Some(project) => project.name.clone(),
            None => format!("organization {}", org.name),
        };

        // What a listing's first read already showed may be of any age.
        let first_read = difference.found.as_ref().and_then(|(kind, _)| {
            baselines.get(&ListingKey { org: org.id.clone(), scope: scope.id.clone(), kind: *kind })
        });
        let first_seen = difference.excess.iter().map(|excess| excess.since).min();
        let since = first_seen.filter(|first_seen| first_read.is_none_or(|first_read| first_seen > first_read));

        Self {
            organization: org.clone(),
            project,
            principal: difference.principal(),
            privileged: difference.is_privileged(),
            extra: difference.excess_roles(),
            since,
            actor: None,
            summary: text::one_line(&difference.summary(&place)),
            label: difference.label(),
            team: difference.team,
            declared: difference.declared,
            lacking: difference.lacking,
            drift: difference.drift,
        }
    }

    /// Takes the actor from an event about the same resource, if that event explains the difference.
    fn attribute_to(&mut self, event: &Event) {
        if self.drift.state == DriftState::Missing {
            // Events come oldest first, so the last change wins.
            self.actor.clone_from(&event.actor);
            self.since = Some(event.timestamp);
            return;
        }

        let is_simultaneous = self.since.is_some_and(|since| (since - event.timestamp).abs() < TimeDelta::minutes(1));
        if is_simultaneous && gave_extra_roles(event, self) {
            self.actor.clone_from(&event.actor);
        }
    }
}

/// Fills in from the log who gave what is in excess, and when and by whom a missing resource was last changed.
async fn add_history(store: &Store, rows: &mut [DriftRow]) -> Result<()> {
    let mut rows_by_name: BTreeMap<String, Vec<&mut DriftRow>> = BTreeMap::new();
    for row in rows {
        if row.since.is_some() || row.drift.state == DriftState::Missing {
            rows_by_name.entry(row.drift.name.to_lowercase()).or_default().push(row);
        }
    }

    // None sorts first, so a row without a time makes the search cover the whole log.
    let Some(earliest) = rows_by_name.values().flatten().map(|row| row.since).min() else { return Ok(()) };
    // The search starts early, because an event is dated a moment before the commit that stores it.
    let since = earliest.map(|at| at - TimeDelta::days(1));

    let mut batches = log::events(store, EventFilter { since, ..EventFilter::default() });
    while let Some(batch) = batches.try_next().await? {
        for event in batch.iter().filter(|event| event.kind().is_change()) {
            let Some(resource) = changed_resource(event) else { continue };
            let Some(rows) = rows_by_name.get_mut(&resource.name.to_lowercase()) else { continue };
            for row in rows {
                if is_about_row(event, &resource, row) {
                    row.attribute_to(event);
                }
            }
        }
    }
    Ok(())
}

struct ChangedResource<'a> {
    name: &'a str,
    /// The team that was joined or left.
    team: Option<&'a Team>,
}

/// Returns what an event changed, if that is something which Terraform can declare.
fn changed_resource(event: &Event) -> Option<ChangedResource<'_>> {
    match &event.data {
        EventData::Access(change) => {
            let team = change.transition.team();
            let changes_access = team.is_some() || change.roles.before != change.roles.after;
            changes_access.then_some(ChangedResource { name: &change.principal.name, team })
        }
        EventData::UnlistedInvitation { invitee: principal, team: Some(team), .. }
        | EventData::Transient { principal: Some(principal), team: Some(team), .. } => {
            Some(ChangedResource { name: &principal.name, team: Some(team) })
        }
        EventData::NetworkAdded { network, .. } | EventData::NetworkRemoved { network, .. } => {
            Some(ChangedResource { name: &network.entry, team: None })
        }
        EventData::CustomRoleChanged { name, roles, .. } => {
            (roles.before != roles.after).then_some(ChangedResource { name, team: None })
        }
        EventData::UnlistedInvitation { .. }
        | EventData::Transient { .. }
        | EventData::ProjectAdded { .. }
        | EventData::ProjectRemoved { .. }
        | EventData::ProjectRenamed { .. }
        | EventData::SettingChanged { .. }
        | EventData::SecurityActivity { .. }
        | EventData::PolicyViolated(_)
        | EventData::PolicyResolved { .. }
        | EventData::Baseline { .. }
        | EventData::Narrowed { .. }
        | EventData::AuditFailing(_)
        | EventData::AuditRecovered { .. }
        | EventData::OwnSecretExpiring { .. }
        | EventData::ReviewSigned(_)
        | EventData::WebhookFailing { .. }
        | EventData::WebhookRecovered { .. }
        | EventData::WebhookDiscarded { .. }
        | EventData::WebhookTest => None,
    }
}

/// Whether an event that changed a resource with the row's name also has the row's kind, place and team.
fn is_about_row(event: &Event, resource: &ChangedResource, row: &DriftRow) -> bool {
    let data = &event.data;
    let is_same_kind = data.principal().map(|principal| principal.kind) == row.drift.kind.principal();
    let is_same_org = data.organization().is_some_and(|org| org.id == row.organization.id);
    let is_same_project = data.project().map(|project| &project.id) == row.project.as_ref().map(|project| &project.id);
    let is_same_team = resource.team.map(|team| &team.id) == row.team.as_ref().map(|team| &team.id);
    is_same_kind && is_same_org && is_same_project && (row.drift.kind == ResourceKind::Team || is_same_team)
}

/// Whether the event added one of the row's extra roles. If the row has none, as for a network, any event counts.
fn gave_extra_roles(event: &Event, row: &DriftRow) -> bool {
    row.extra.is_empty() || event.data.roles().is_some_and(|roles| !roles.added.is_disjoint(&row.extra))
}

/// For each kind of resource, the names of some projects and organizations.
type ScopesByKind = BTreeMap<ResourceKind, Vec<String>>;

/// What the comparison left out.
#[derive(Default)]
struct Omissions {
    /// Atlas has such resources there, and no state manages any.
    not_managed: ScopesByKind,
    /// A state manages such resources there, and the audit does not read them.
    not_read: ScopesByKind,
    /// The owners who are assumed to have come with a project that Terraform created, each as "who in where".
    founders: Vec<String>,
    /// The scopes that the states manage, and that have not been compared.
    unwatched: BTreeSet<ScopeId>,
}

impl Omissions {
    fn record(&mut self, comparison: &Comparison, scope: &Named) {
        self.unwatched.remove(&scope.id);
        for kind in &comparison.not_managed {
            self.not_managed.entry(*kind).or_default().push(scope.name.clone());
        }
        for kind in &comparison.not_read {
            self.not_read.entry(*kind).or_default().push(scope.name.clone());
        }
        for founder in &comparison.founders {
            self.founders.push(format!("{} in {}", founder.label(), scope.name));
        }
    }

    fn into_caveats(self) -> Vec<Caveat> {
        let notes = [
            ("not judged without --all, since no state manages any there", describe_scopes(self.not_managed)),
            ("not judged, since the audit does not read them", describe_scopes(self.not_read)),
            ("taken for owners whom Atlas added when Terraform made the project", text::list(self.founders, 10)),
        ];
        let mut caveats = Vec::new();
        for (reason, omitted) in notes {
            if !omitted.is_empty() {
                caveats.push(Caveat::note(&format!("{reason}: {omitted}")));
            }
        }

        if !self.unwatched.is_empty() {
            let ids = text::list(self.unwatched.into_iter().map(|id| id.0), 5);
            let note = format!("not judged: the states also manage {ids}, which the audit does not watch");
            caveats.push(Caveat::note(&note));
        }
        caveats
    }
}

fn describe_scopes(scopes_by_kind: ScopesByKind) -> String {
    let parts: Vec<String> = scopes_by_kind
        .into_iter()
        .map(|(kind, scopes)| format!("{} in {}", kind.plural(), text::list(scopes, 3)))
        .collect();
    parts.join("; ")
}
