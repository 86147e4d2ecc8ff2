//! Computes the net change of access between two moments.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use futures_util::TryStreamExt;
use serde::Serialize;

use super::caveats::Caveat;
use super::view::View;
use super::{Result, log};
use crate::model::{EventType, Grant, ListingKind, Role, ScopeId, ScopeSnapshot, Status, ViaKind, access, text};
use crate::store::{EventFilter, Store};

#[derive(Clone, Copy, Debug, strum::Display, Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Added,
    Removed,
}

/// A grant that exists at only one of the two moments.
#[derive(Debug, Serialize)]
pub struct Difference {
    pub change: Change,
    #[serde(flatten)]
    pub grant: Grant,
}

/// A project as one of the two views has it, before its entries are read.
#[derive(Clone, Copy)]
struct ProjectInView<'a> {
    view: &'a View,
    org: &'a ScopeSnapshot,
    project: &'a ScopeSnapshot,
}

#[derive(Default)]
struct ProjectPair<'a> {
    old: Option<ProjectInView<'a>>,
    new: Option<ProjectInView<'a>>,
}

/// Returns the grants that were added or removed, sorted by project and principal.
///
/// Projects and listings that were watched at only one of the moments are left out and named in the caveat, because
/// starting or ceasing to watch something is no change of access.
pub async fn between(store: &Store, from: &View, to: &View) -> Result<(Vec<Difference>, Option<Caveat>)> {
    let created_or_deleted = created_or_deleted_projects(store, from, to).await?;

    let mut comparison = Comparison::default();
    for (id, pair) in pair_projects(from, to) {
        match (pair.old, pair.new) {
            (Some(old), Some(new)) => comparison.compare_project(old, new).await?,
            (Some(old), None) if created_or_deleted.contains(id) => {
                let grants = from.grants(old.org, old.project).await?;
                comparison.compare_grants(&grants, &[]);
            }
            (None, Some(new)) if created_or_deleted.contains(id) => {
                let grants = to.grants(new.org, new.project).await?;
                comparison.compare_grants(&[], &grants);
            }
            (Some(only), None) | (None, Some(only)) => {
                comparison.left_out.insert(only.project.scope.name.clone());
            }
            (None, None) => {}
        }
    }

    let Comparison { mut differences, left_out } = comparison;
    differences.sort_by_cached_key(|Difference { grant, .. }| {
        (grant.project.name.to_lowercase(), grant.principal.name.to_lowercase())
    });
    if left_out.is_empty() {
        return Ok((differences, None));
    }
    let note = format!("left out, because seen at only one of the two moments: {}", text::list(&left_out, 8));
    Ok((differences, Some(Caveat::note(&note))))
}

async fn created_or_deleted_projects(store: &Store, from: &View, to: &View) -> Result<HashSet<ScopeId>> {
    let filter = EventFilter {
        since: Some(from.at),
        until: Some(to.at),
        types: Some(vec![EventType::ProjectAdded, EventType::ProjectRemoved]),
        ..EventFilter::default()
    };
    let events = log::events(store, filter).try_concat().await?;
    Ok(events.iter().filter_map(|event| event.data.project()).map(|project| project.id.clone()).collect())
}

fn pair_projects<'a>(from: &'a View, to: &'a View) -> BTreeMap<&'a ScopeId, ProjectPair<'a>> {
    let mut pairs: BTreeMap<&ScopeId, ProjectPair> = BTreeMap::new();
    for (org, project) in from.projects() {
        pairs.entry(&project.scope.id).or_default().old = Some(ProjectInView { view: from, org, project });
    }
    for (org, project) in to.projects() {
        pairs.entry(&project.scope.id).or_default().new = Some(ProjectInView { view: to, org, project });
    }
    pairs
}

#[derive(Default)]
struct Comparison {
    differences: Vec<Difference>,
    /// The names of the projects and listings that only one of the views has.
    left_out: BTreeSet<String>,
}

impl Comparison {
    async fn compare_project(&mut self, old: ProjectInView<'_>, new: ProjectInView<'_>) -> Result<()> {
        let mut old_project = old.view.with_entries(old.org, old.project).await?;
        let mut new_project = new.view.with_entries(new.org, new.project).await?;
        let mut old_org = old.org.clone();
        let mut new_org = new.org.clone();

        // The flattened list of users is a fallback for the organization's list. If only one view used it, the two
        // show inherited access differently, so the organization's list must not be compared either.
        if old_project.is_read_or_failing(ListingKind::IndirectUsers)
            != new_project.is_read_or_failing(ListingKind::IndirectUsers)
        {
            old_org.coverage.remove(&ListingKind::OrgUsers);
        }
        self.drop_one_sided_listings(&mut old_project, &mut new_project);
        self.drop_one_sided_listings(&mut old_org, &mut new_org);

        let before = access::grants(&old_org, &old_project, old.view.at);
        let after = access::grants(&new_org, &new_project, new.view.at);
        self.compare_grants(&before, &after);
        Ok(())
    }

    /// Removes from both snapshots the listings of principals that only one of them has, and notes their names.
    fn drop_one_sided_listings(&mut self, old: &mut ScopeSnapshot, new: &mut ScopeSnapshot) {
        let kinds = old.coverage.keys().chain(new.coverage.keys()).copied();
        let one_sided: Vec<ListingKind> =
            kinds.filter(|kind| kind.principal().is_some() && was_read(old, *kind) != was_read(new, *kind)).collect();

        for snapshot in [old, new] {
            snapshot.coverage.retain(|kind, _| !one_sided.contains(kind));
            snapshot.entries.retain(|kind, _| !one_sided.contains(kind));
        }
        self.left_out.extend(one_sided.into_iter().map(ListingKind::label));
    }

    fn compare_grants(&mut self, before: &[Grant], after: &[Grant]) {
        self.add_unmatched(before, after, Change::Removed);
        self.add_unmatched(after, before, Change::Added);
    }

    /// Adds a difference for each of `grants` that is not among `others`.
    fn add_unmatched(&mut self, grants: &[Grant], others: &[Grant], change: Change) {
        let other_keys: HashSet<GrantKey> = others.iter().map(GrantKey::of).collect();
        for grant in grants {
            if !other_keys.contains(&GrantKey::of(grant)) {
                self.differences.push(Difference { change, grant: grant.clone() });
            }
        }
    }
}

/// A blind listing without stored entries may never have been read, so it counts as unread.
fn was_read(snapshot: &ScopeSnapshot, kind: ListingKind) -> bool {
    snapshot.is_read_or_failing(kind) && !(snapshot.coverage[&kind].is_blind() && snapshot.of(kind).is_empty())
}

/// Identifies a grant within a project. It uses ids, so that renaming a person or a team is no change of access.
#[derive(PartialEq, Eq, Hash)]
struct GrantKey<'a> {
    principal_id: &'a str,
    status: &'a Status,
    role: Option<&'a Role>,
    via_kind: ViaKind,
    /// The id of the team, or the name of the organization role.
    via: Option<&'a str>,
}

impl<'a> GrantKey<'a> {
    fn of(grant: &'a Grant) -> Self {
        Self {
            principal_id: &grant.principal.id,
            status: &grant.status,
            role: grant.role.as_ref(),
            via_kind: grant.via.kind,
            via: grant.team_id.as_ref().map(|id| id.as_str()).or(grant.via.name.as_deref()),
        }
    }
}
