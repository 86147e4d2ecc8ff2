//! Tries a credential against everything that it is set to read, and stores nothing.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;

use super::LONGEST_POLL;
use super::discover::Survey;
use super::read::{ORG_KINDS, PROJECT_KINDS};
use crate::atlas::{Client, Lanes};
use crate::config::Organization;
use crate::detect::access;
use crate::model::{Cause, Coverage, Held, Holdings, Kind, Named, PrincipalKind, ScopeId, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, serde::Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Finding {
    Ok,
    /// Not readable, and not required.
    Gap,
    Warning,
    Failed,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Checked {
    pub result: Finding,
    pub subject: String,
    pub check: String,
    pub detail: String,
}

impl Checked {
    pub fn new(
        result: Finding,
        subject: impl Into<String>,
        check: impl Into<String>,
        detail: impl Into<String>,
    ) -> Self {
        Self { result, subject: subject.into(), check: check.into(), detail: detail.into() }
    }
}

pub async fn check(client: &Client, org: &Organization, concurrency: usize) -> Vec<Checked> {
    let lanes = Lanes::new(concurrency, LONGEST_POLL);
    let survey = Survey::take(client, org, &lanes).await;
    let credential = |result: Finding, detail: String| Checked::new(result, &org.name, "credential", detail);
    if let Some(error) = survey.dead_end() {
        return vec![credential(Finding::Failed, error.explain(Kind::Discovery))];
    }
    let selected: Vec<_> =
        survey.found.values().filter(|p| org.includes(&p.named) && !org.excludes(&p.named)).collect();
    let mut rows = vec![match &survey.list_error {
        Some(error) => credential(Finding::Failed, error.explain(Kind::Discovery)),
        None if selected.is_empty() => credential(Finding::Failed, survey.nothing_to_watch().explain(Kind::Discovery)),
        None => credential(Finding::Ok, format!("signs in, and watches {}", text::count(selected.len(), "project"))),
    }];
    rows.extend(
        survey
            .unfound
            .iter()
            .map(|(id, error)| Checked::new(Finding::Failed, &id.0, "project", error.explain(Kind::Project))),
    );
    let visible: Vec<Named> = survey.found.values().map(|project| project.named.clone()).collect();
    let idle = org.unmatched(&visible).into_iter().filter(|pattern| ScopeId::parse(pattern).is_none());
    rows.extend(idle.map(|pattern| {
        Checked::new(Finding::Warning, pattern, "projects", "matches no project that the credential sees")
    }));

    for id in selected.iter().map(|project| &project.org).collect::<BTreeSet<_>>() {
        let named = survey.org_name(id).unwrap_or_else(|| Named::unnamed(id));
        let kinds = ORG_KINDS.into_iter().chain([Kind::OrgActivity]);
        let (members, own_rows, _) = read(client, org, &lanes, &named, kinds, None).await;
        rows.extend(merge(own_rows));
        let kinds = || PROJECT_KINDS.into_iter().chain([Kind::ProjectActivity]);
        let projects = selected.iter().filter(|project| project.org == *id).map(|project| async {
            let (_, mut rows, comparison) = read(client, org, &lanes, &project.named, kinds(), Some(&members)).await;
            rows.extend(comparison);
            rows
        });
        rows.extend(merge(join_all(projects).await.concat()));
    }
    rows
}

/// Reads a scope. For a project, the third part compares our derived list of people with Atlas's own.
async fn read(
    client: &Client,
    org: &Organization,
    lanes: &Lanes,
    scope: &Named,
    kinds: impl Iterator<Item = Kind>,
    members: Option<&Holdings>,
) -> (Holdings, Vec<Checked>, Option<Checked>) {
    let mut lane = lanes.enter().await;
    let (mut holdings, mut rows) = (Holdings { scope: scope.clone(), ..Holdings::default() }, Vec::new());
    for (kind, source) in kinds.filter_map(|kind| Some((kind, kind.source().filter(|source| org.reads(*source))?))) {
        let entries = match kind.is_feed() {
            true => client.feed(&mut lane, kind, &scope.id, client.now()).await.map(|_| Vec::new()),
            false => client.listing(&mut lane, kind, &scope.id).await.map(|listing| listing.entries),
        };
        let (result, detail) = match entries {
            Ok(entries) => {
                holdings.coverage.insert(kind, Coverage::Read);
                holdings.entries.insert(
                    kind,
                    entries.into_iter().map(|entry| Held { row: 0, from: client.now(), entry }).collect(),
                );
                (Finding::Ok, "readable".to_owned())
            }
            Err(error) if !org.requires(source) && matches!(error.cause(), Cause::Denied | Cause::Missing) => {
                (Finding::Gap, error.explain(kind))
            }
            Err(error) => (Finding::Failed, error.explain(kind)),
        };
        rows.push(Checked::new(result, &scope.name, kind.label(), detail));
    }
    let Some(members) = members else { return (holdings, rows, None) };
    let comparable = members.counts(Kind::OrgUsers)
        && [Kind::IndirectUsers, Kind::ProjectUsers, Kind::ProjectTeams].iter().all(|k| holdings.counts(*k));
    let comparison = comparable.then(|| compare(members, holdings, client));
    (Holdings::default(), rows, comparison)
}

fn compare(members: &Holdings, mut project: Holdings, client: &Client) -> Checked {
    let theirs: BTreeSet<String> =
        access::live(&project, Kind::IndirectUsers, client.now()).map(|held| held.entry.name.to_lowercase()).collect();
    project.coverage.remove(&Kind::IndirectUsers);
    project.entries.remove(&Kind::LegacyInvitations);
    let grants = access::grants(members, &project, client.now());
    let people = grants.iter().filter(|grant| grant.principal.kind == PrincipalKind::User);
    let ours: BTreeSet<String> = people.map(|grant| grant.principal.name.to_lowercase()).collect();
    let differences = [(&theirs - &ours, "only Atlas lists"), (&ours - &theirs, "Atlas does not list")];
    let told = differences
        .iter()
        .filter(|(names, _)| !names.is_empty())
        .map(|(names, says)| format!("{says} {}", text::list(names, 5)));
    match told.collect::<Vec<_>>().join("; ") {
        same if same.is_empty() => {
            Checked::new(Finding::Ok, project.scope.name, "effective access", "matches Atlas's own list")
        }
        difference => {
            Checked::new(Finding::Warning, project.scope.name, "effective access", format!("differs: {difference}"))
        }
    }
}

/// One row for all the projects that got the same answer, and for all the sources that they could read.
fn merge(rows: Vec<Checked>) -> Vec<Checked> {
    let mut groups: BTreeMap<(Finding, String, String), BTreeSet<String>> = BTreeMap::new();
    for row in rows {
        groups.entry((row.result, row.detail, row.check)).or_default().insert(row.subject);
    }
    let mut merged: Vec<Checked> = Vec::new();
    for ((result, detail, check), subjects) in groups {
        let subject = text::list(subjects, if result == Finding::Failed { 20 } else { 5 });
        match merged.last_mut().filter(|last| (last.result, &last.subject, &last.detail) == (result, &subject, &detail))
        {
            Some(last) => last.check += &format!(", {check}"),
            None => merged.push(Checked { result, subject, check, detail }),
        }
    }
    merged
}
