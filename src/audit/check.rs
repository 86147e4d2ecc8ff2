//! Tries a credential against everything that it is set to read, and stores nothing.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;

use super::poll::MAX_POLL;
use crate::atlas::{Client, Slot, Slots};
use crate::model::{
    Coverage, Entry, Failure, FilterUse, ListingKind, Named, PrincipalKind, ScopeId, ScopeSnapshot, Selector, Source,
    StoredEntry, Watch, access, text,
};
use crate::sources::activity;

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

pub async fn check(client: &Client, org: &Watch, concurrency: usize) -> Vec<Checked> {
    let slots = Slots::new(concurrency, MAX_POLL);
    let discovery = super::discovery::discover(client, org, &slots).await;
    let credential = |result: Finding, detail: String| Checked::new(result, &org.name, "credential", detail);
    if let Some(error) = discovery.dead_end() {
        return vec![credential(Finding::Failed, error.reason.clone())];
    }
    let selected: Vec<_> = discovery.found.values().filter(|p| org.selects(&p.named)).collect();
    let mut rows = vec![match &discovery.list_failure {
        Some(error) => credential(Finding::Failed, error.reason.clone()),
        None if selected.is_empty() => credential(Finding::Failed, discovery.nothing_to_watch().reason),
        None => credential(Finding::Ok, format!("signs in, and watches {}", text::count(selected.len(), "project"))),
    }];
    rows.extend(
        discovery.unfound.iter().map(|(id, error)| Checked::new(Finding::Failed, &id.0, "project", &error.reason)),
    );
    for (key, selector) in [("projects", org.projects.as_ref()), ("fast_projects", Some(&org.fast_projects))] {
        let is_idle =
            |pattern: &&String| !discovery.found.values().any(|project| Selector::fits(pattern, &project.named));
        let idle = selector.into_iter().flat_map(|it| &it.0).filter(is_idle).filter(|it| ScopeId::parse(it).is_none());
        rows.extend(
            idle.map(|it| Checked::new(Finding::Warning, it, key, "matches no project that the credential sees")),
        );
    }

    if org.reads(Source::Activity) {
        rows.push(compare_feed_types(client, org, &slots).await);
    }

    for id in selected.iter().map(|project| &project.org).collect::<BTreeSet<_>>() {
        let named = discovery.orgs.iter().find(|org| org.id == *id).cloned().unwrap_or_else(|| Named::unnamed(id));
        let kinds = ListingKind::at_level(true).into_iter();
        let (members, own_rows, _) = read(client, org, &slots, &named, kinds, None).await;
        rows.extend(merge(own_rows));
        let kinds = || ListingKind::at_level(false).into_iter();
        let projects = selected.iter().filter(|project| project.org == *id).map(|project| async {
            let (_, mut rows, comparison) = read(client, org, &slots, &project.named, kinds(), Some(&members)).await;
            rows.extend(comparison);
            rows
        });
        rows.extend(merge(join_all(projects).await.concat()));
    }
    rows
}

/// Holds the types that the feeds are asked for against those that Atlas knows.
async fn compare_feed_types(client: &Client, org: &Watch, slots: &Slots) -> Checked {
    let known = client.feed_types(&mut slots.enter().await).await.unwrap_or_default();
    let ours = &activity::type_names(ListingKind::OrgActivity) | &activity::type_names(ListingKind::ProjectActivity);
    let lacking: Vec<&str> = ours.iter().copied().filter(|name| known.iter().all(|it| it != name)).collect();
    let (result, detail) = match () {
        () if known.is_empty() => (Finding::Ok, "not compared, since Atlas gave no list of its types".to_owned()),
        () if lacking.is_empty() => (Finding::Ok, format!("Atlas knows all {} that are asked for", ours.len())),
        () => {
            (Finding::Warning, format!("Atlas does not list {}; look for a newer atlas-audit", text::list(lacking, 20)))
        }
    };
    Checked::new(result, &org.name, "feed types", detail)
}

/// Reads a scope. For a project, the third part compares our derived list of people with Atlas's own.
async fn read(
    client: &Client,
    org: &Watch,
    slots: &Slots,
    scope: &Named,
    kinds: impl Iterator<Item = ListingKind>,
    members: Option<&ScopeSnapshot>,
) -> (ScopeSnapshot, Vec<Checked>, Option<Checked>) {
    let mut slot = slots.enter().await;
    let (mut holdings, mut rows) = (ScopeSnapshot { scope: scope.clone(), ..ScopeSnapshot::default() }, Vec::new());
    for (kind, source) in kinds.filter_map(|kind| Some((kind, kind.source().filter(|source| org.reads(*source))?))) {
        let entries = match kind.is_feed() {
            true => {
                client.feed(&mut slot, kind, &scope.id, client.now(), None).await.0.failure.map_or(Ok(Vec::new()), Err)
            }
            false if kind.credential_listing().is_some() => {
                try_an_access_list(client, &mut slot, kind, &holdings).await
            }
            false => {
                client.listing(&mut slot, kind, &scope.id, FilterUse::IfAccepted).await.map(|listing| listing.entries)
            }
        };
        let (result, detail) = match entries {
            Ok(entries) => {
                holdings.coverage.insert(kind, Coverage::Read);
                holdings.entries.insert(
                    kind,
                    entries.into_iter().map(|entry| StoredEntry { row: 0, from: client.now(), entry }).collect(),
                );
                (Finding::Ok, "readable".to_owned())
            }
            Err(error) if !org.requires(source) && error.is_forbidden() => (Finding::Gap, error.reason),
            Err(error) => (Finding::Failed, error.reason),
        };
        // A stand-in is only read here to compare with, so it is worth a row only if it is needed.
        if kind.fallback_for().is_none_or(|other| members.is_some_and(|members| !members.is_tracked(other))) {
            rows.push(Checked::new(result, &scope.name, kind.label(), detail));
        }
    }
    let Some(members) = members else { return (holdings, rows, None) };
    let comparable = members.is_tracked(ListingKind::OrgUsers)
        && [ListingKind::IndirectUsers, ListingKind::ProjectUsers, ListingKind::ProjectTeams]
            .iter()
            .all(|k| holdings.is_tracked(*k));
    let comparison = comparable.then(|| compare(members, holdings, client));
    (ScopeSnapshot::default(), rows, comparison)
}

/// That of the first credential, if there is one.
async fn try_an_access_list(
    client: &Client,
    slot: &mut Slot,
    kind: ListingKind,
    org: &ScopeSnapshot,
) -> Result<Vec<Entry>, Failure> {
    let credentials =
        client.listing(slot, kind.credential_listing().unwrap_or(kind), &org.scope.id, FilterUse::IfAccepted).await?;
    match credentials.entries.first() {
        Some(first) => client.access_list(slot, kind, &org.scope.id, &first.id).await.map(|_| Vec::new()),
        None => Ok(Vec::new()),
    }
}

fn compare(members: &ScopeSnapshot, mut project: ScopeSnapshot, client: &Client) -> Checked {
    let theirs: BTreeSet<String> = access::live(&project, ListingKind::IndirectUsers, client.now())
        .map(|held| held.entry.name.to_lowercase())
        .collect();
    project.coverage.remove(&ListingKind::IndirectUsers);
    project.entries.remove(&ListingKind::LegacyInvitations);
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
