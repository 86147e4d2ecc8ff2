//! Terraform's states against today's history.

use crate::model::{
    Actor, Event, EventData, ListingKey, ListingKind, Named, NoteKey, Principal, Roles, ScopeSnapshot, Time, text,
};
use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use futures_util::TryStreamExt;
use serde::Serialize;

use super::caveats::{self, Caveat};
use super::view::{Question, View};
use super::{Result, log};
use crate::model::drift::{Comparison, Difference, Drift, DriftState, ResourceKind};
use crate::rules::{Policy, States, Surroundings};
use crate::store::{EventFilter, Store};

#[derive(Serialize)]
pub struct DriftRow {
    #[serde(flatten)]
    pub drift: Drift,
    pub organization: Named,
    pub project: Option<Named>,
    pub principal: Option<Principal>,
    pub team: Option<crate::model::Team>,
    pub privileged: bool,
    pub declared: Roles,
    /// The roles that Atlas gives and no state declares.
    pub extra: Roles,
    /// The declared roles that Atlas does not give.
    pub lacking: Roles,
    /// None if it was so when the audit began, or if the history does not say.
    pub since: Option<Time>,
    pub actor: Option<Actor>,
    pub summary: String,
    #[serde(skip)]
    pub label: String,
}

#[derive(Default)]
pub struct Answer {
    /// The privileged first.
    pub rows: Vec<DriftRow>,
    pub caveats: Vec<Caveat>,
    pub manages_something: bool,
}

/// The states' files that the last poll found.
pub async fn expected_files(store: &Store) -> Result<Vec<String>> {
    let note = store.read().await?.note(NoteKey::StateFiles).await?;
    Ok(note.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default())
}

pub async fn find(store: &Store, states: &dyn States, policy: &Policy) -> Result<Answer> {
    let view = View::open(store, Question::default()).await?;
    let (known, baselines) = (store.read().await?.known().await?, store.read().await?.baselines().await?);
    let (mut answer, mut limits, mut unwatched) = (Answer::default(), Limits::default(), states.scopes());
    for (world, listings) in view.worlds.iter().filter_map(|world| Some((world, known.get(&world.org.scope.id)?))) {
        let (org, mut privileged_teams) = (&world.org, BTreeSet::new());
        // The organization comes last, when it is known which teams are privileged.
        for scope in world.projects.iter().chain([org]) {
            let scope = &view.filled(org, scope).await?;
            privileged_teams.extend(crate::rules::privileged_teams(scope, policy));
            let around = Surroundings { org, listings, policy, privileged_teams: &privileged_teams, now: view.at };
            let comparison = states.compare(scope, &around);
            answer.manages_something |= !comparison.managed.is_empty();
            unwatched.remove(&scope.scope.id);
            limits.add(&comparison, &scope.scope);
            for difference in comparison.differences {
                let key =
                    |kind: ListingKind| ListingKey { org: org.scope.id.clone(), scope: scope.scope.id.clone(), kind };
                let baseline = difference.found.as_ref().and_then(|(kind, _)| baselines.get(&key(*kind)));
                answer.rows.push(row(difference, scope, org, baseline.copied()));
            }
        }
    }
    add_history(store, &mut answer.rows).await?;
    answer.rows.sort_by_key(|row| (!row.privileged, row.drift.state));
    let matters = |key: &ListingKey| key.kind == ListingKind::Discovery || ResourceKind::is_listed_in(key.kind);
    answer.caveats = caveats::at(&mut store.read().await?, view.moment.seq, view.at, matters).await?;
    answer.caveats.extend(limits.into_caveats());
    if !unwatched.is_empty() {
        let ids = text::list(unwatched.into_iter().map(|id| id.0), 5);
        answer
            .caveats
            .push(Caveat::note(&format!("not judged: the states also manage {ids}, which the audit does not watch")));
    }
    Ok(answer)
}

fn row(difference: Difference, scope: &ScopeSnapshot, org: &ScopeSnapshot, baseline: Option<Time>) -> DriftRow {
    let project = Some(scope.scope.clone()).filter(|project| project.id != org.scope.id);
    let place = project.as_ref().map_or_else(|| format!("organization {}", org.scope.name), |it| it.name.clone());
    let since = difference.excess.iter().map(|excess| excess.since).min();
    DriftRow {
        organization: org.scope.clone(),
        project,
        principal: difference.principal(),
        privileged: difference.is_privileged(),
        extra: difference.excess_roles(),
        since: since.filter(|since| baseline.is_none_or(|first| *since > first)),
        actor: None,
        summary: text::one_line(&difference.summary(&place)),
        label: difference.label(),
        team: difference.team,
        declared: difference.declared,
        lacking: difference.lacking,
        drift: difference.drift,
    }
}

/// Who gave what is in excess, and when and by whom what is missing was last changed.
async fn add_history(store: &Store, rows: &mut [DriftRow]) -> Result<()> {
    let mut by_name: BTreeMap<String, Vec<&mut DriftRow>> = BTreeMap::new();
    for row in rows.iter_mut().filter(|row| row.since.is_some() || row.drift.state == DriftState::Missing) {
        by_name.entry(row.drift.name.to_lowercase()).or_default().push(row);
    }
    let Some(earliest) = by_name.values().flatten().map(|row| row.since).min() else { return Ok(()) };
    // An event is dated a moment before the commit that stores it.
    let filter = EventFilter { since: earliest.map(|at| at - TimeDelta::days(1)), ..EventFilter::default() };
    let mut batches = log::events(store, filter);
    while let Some(batch) = batches.try_next().await? {
        for event in batch.iter().filter(|event| event.kind().is_change()) {
            let rows = changed(event).and_then(|changed| by_name.get_mut(&changed.name.to_lowercase()));
            for row in rows.into_iter().flatten().filter(|row| is_about(event, row)) {
                let is_missing = row.drift.state == DriftState::Missing;
                if is_missing
                    || row.since.is_some_and(|since| {
                        (since - event.timestamp).abs() < TimeDelta::minutes(1) && gives(event, row)
                    })
                {
                    row.actor.clone_from(&event.actor);
                    row.since = if is_missing { Some(event.timestamp) } else { row.since };
                }
            }
        }
    }
    Ok(())
}

/// What an event changed, if it changed something that Terraform can declare.
struct Changed<'a> {
    name: &'a str,
    team: Option<&'a crate::model::Team>,
}

fn changed(event: &Event) -> Option<Changed<'_>> {
    match &event.data {
        EventData::Access(change) => {
            let team = change.transition.team();
            let changes_access = team.is_some() || change.roles.before != change.roles.after;
            changes_access.then_some(Changed { name: &change.principal.name, team })
        }
        EventData::UnlistedInvitation { invitee: principal, team: Some(team), .. }
        | EventData::Transient { principal: Some(principal), team: Some(team), .. } => {
            Some(Changed { name: &principal.name, team: Some(team) })
        }
        EventData::NetworkAdded { network, .. } | EventData::NetworkRemoved { network, .. } => {
            Some(Changed { name: &network.entry, team: None })
        }
        EventData::CustomRoleChanged { name, roles, .. } => {
            (roles.before != roles.after).then_some(Changed { name, team: None })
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

fn is_about(event: &Event, row: &DriftRow) -> bool {
    let data = &event.data;
    let team = changed(event).and_then(|changed| changed.team);
    data.principal().map(|principal| principal.kind) == row.drift.kind.principal()
        && data.organization().is_some_and(|org| org.id == row.organization.id)
        && data.project().map(|project| &project.id) == row.project.as_ref().map(|project| &project.id)
        && (row.drift.kind == ResourceKind::Team || team.map(|team| &team.id) == row.team.as_ref().map(|team| &team.id))
}

fn gives(event: &Event, row: &DriftRow) -> bool {
    row.extra.is_empty() || event.data.roles().is_some_and(|roles| !roles.added.is_disjoint(&row.extra))
}

/// What was left out, each with the names of the scopes.
#[derive(Default)]
struct Limits {
    not_managed: BTreeMap<ResourceKind, Vec<String>>,
    not_read: BTreeMap<ResourceKind, Vec<String>>,
    founders: Vec<String>,
}

impl Limits {
    fn add(&mut self, comparison: &Comparison, scope: &Named) {
        comparison.not_managed.iter().for_each(|it| self.not_managed.entry(*it).or_default().push(scope.name.clone()));
        comparison.not_read.iter().for_each(|it| self.not_read.entry(*it).or_default().push(scope.name.clone()));
        self.founders.extend(comparison.founders.iter().map(|who| format!("{} in {}", who.label(), scope.name)));
    }

    fn into_caveats(self) -> impl Iterator<Item = Caveat> {
        let in_words = |things: BTreeMap<ResourceKind, Vec<String>>| {
            Vec::from_iter(
                things.into_iter().map(|(it, scopes)| format!("{} in {}", it.plural(), text::list(scopes, 3))),
            )
            .join("; ")
        };
        let notes = [
            ("not judged without --all, since no state manages any there", in_words(self.not_managed)),
            ("not judged, since the audit does not read them", in_words(self.not_read)),
            ("taken for owners whom Atlas added when Terraform made the project", text::list(self.founders, 10)),
        ];
        notes
            .into_iter()
            .filter(|(_, what)| !what.is_empty())
            .map(|(why, what)| Caveat::note(&format!("{why}: {what}")))
    }
}
