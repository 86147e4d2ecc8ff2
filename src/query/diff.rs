//! The net change of access between two moments.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use futures_util::TryStreamExt;
use serde::Serialize;

use super::caveats::Caveat;
use super::view::View;
use super::{Result, log};
use crate::model::{EventType, Grant, ListingKind, ScopeId, ScopeSnapshot, access, text};
use crate::store::{EventFilter, Store};

#[derive(Clone, Copy, Debug, strum::Display, Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Added,
    Removed,
}

#[derive(Debug, Serialize)]
pub struct Difference {
    pub change: Change,
    #[serde(flatten)]
    pub grant: Grant,
}

/// What was watched at only one of the moments is left out and named in a caveat: starting to look is no change.
pub async fn between(store: &Store, from: &View, to: &View) -> Result<(Vec<Difference>, Option<Caveat>)> {
    let types = Some(vec![EventType::ProjectAdded, EventType::ProjectRemoved]);
    let news =
        log::events(store, EventFilter { since: Some(from.at), until: Some(to.at), types, ..EventFilter::default() });
    let came_or_went: HashSet<ScopeId> =
        news.try_concat().await?.into_iter().filter_map(|event| Some(event.data.project()?.id.clone())).collect();

    let mut pairs: BTreeMap<&ScopeId, [Option<(&ScopeSnapshot, &ScopeSnapshot)>; 2]> = BTreeMap::new();
    for (side, view) in [from, to].into_iter().enumerate() {
        view.projects().for_each(|pair| pairs.entry(&pair.1.scope.id).or_default()[side] = Some(pair));
    }
    let (mut differences, mut left_out) = (Vec::new(), BTreeSet::new());
    for (id, pair) in pairs {
        let (before, after) = match pair {
            [Some((old_org, old)), Some((new_org, new))] => {
                let (mut old, mut new) = (from.filled(old_org, old).await?, to.filled(new_org, new).await?);
                let (mut old_org, mut new_org) = (old_org.clone(), new_org.clone());
                if old.is_tracked(ListingKind::IndirectUsers) != new.is_tracked(ListingKind::IndirectUsers) {
                    old_org.coverage.remove(&ListingKind::OrgUsers);
                }
                left_out
                    .extend(keep_common(&mut old, &mut new).into_iter().chain(keep_common(&mut old_org, &mut new_org)));
                (access::grants(&old_org, &old, from.at), access::grants(&new_org, &new, to.at))
            }
            [Some((org, gone)), None] if came_or_went.contains(id) => (from.grants(org, gone).await?, Vec::new()),
            [None, Some((org, new))] if came_or_went.contains(id) => (Vec::new(), to.grants(org, new).await?),
            [old, new] => {
                left_out.extend(old.or(new).map(|(_, project)| project.scope.name.clone()));
                continue;
            }
        };
        differences.extend(only_in(&before, &after, Change::Removed).chain(only_in(&after, &before, Change::Added)));
    }
    differences.sort_by_cached_key(|d| (d.grant.project.name.to_lowercase(), d.grant.principal.name.to_lowercase()));
    let text = format!("left out, because seen at only one of the two moments: {}", text::list(&left_out, 8));
    Ok((differences, (!left_out.is_empty()).then(|| Caveat::note(&text))))
}

/// Drops the listings that only one side has, and names them.
fn keep_common(a: &mut ScopeSnapshot, b: &mut ScopeSnapshot) -> Vec<String> {
    // Blind with nothing stored may mean that it had never been read.
    let knows = |side: &ScopeSnapshot, kind: ListingKind| {
        side.is_tracked(kind) && !(side.coverage[&kind].is_blind() && side.of(kind).is_empty())
    };
    let kinds = a.coverage.keys().chain(b.coverage.keys());
    let odd: Vec<ListingKind> =
        kinds.filter(|kind| kind.principal().is_some() && knows(a, **kind) != knows(b, **kind)).copied().collect();
    for side in [a, b] {
        side.coverage.retain(|kind, _| !odd.contains(kind));
        side.entries.retain(|kind, _| !odd.contains(kind));
    }
    odd.into_iter().map(ListingKind::label).collect()
}

/// Goes by ids, so that a new name for a person or team is no change of access.
fn only_in<'a>(these: &'a [Grant], those: &'a [Grant], change: Change) -> impl Iterator<Item = Difference> + 'a {
    let key = |g: &'a Grant| {
        (
            &g.principal.id,
            &g.status,
            &g.role,
            g.via.kind,
            g.team_id.as_ref().map(|id| id.as_str()).or(g.via.name.as_deref()),
        )
    };
    let others: HashSet<_> = those.iter().map(key).collect();
    these
        .iter()
        .filter(move |grant| !others.contains(&key(grant)))
        .map(move |grant| Difference { change, grant: grant.clone() })
}
