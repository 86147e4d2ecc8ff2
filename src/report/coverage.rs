//! Blind spots and gaps, with everything that shares a reason and a period told once.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::Result;
use crate::model::{CommitSeq, Coverage, ListingKey, ScopeId, Time, text};
use crate::store::Conn;

#[derive(Clone, Debug)]
pub struct Unread {
    /// As opposed to a gap, which the credential was never allowed to read.
    pub is_blind: bool,
    pub sources: BTreeSet<String>,
    pub places: BTreeSet<String>,
    pub reason: String,
    pub listings: usize,
    pub from: Time,
    pub until: Option<Time>,
}

impl Unread {
    pub fn what(&self, most: usize) -> String {
        format!("{} of {}", text::list(&self.sources, most), text::list(&self.places, most))
    }
}

/// When projects and sources began or ceased to be watched in a range of commits: the time, whether they began, and
/// which they were.
pub async fn watch_changes(conn: &mut Conn, after: CommitSeq, to: CommitSeq) -> Result<Vec<(Time, bool, String)>> {
    let names: HashMap<ScopeId, String> =
        conn.scope_names(None).await?.into_iter().map(|(_, scope)| (scope.id, scope.name)).collect();
    let changes = conn.watch_changes(after, to).await?;
    // A project's or organization's sources come and go with it.
    let whole: HashSet<_> = changes
        .iter()
        .filter(|(key, ..)| key.kind.source().is_none())
        .map(|(key, began, _)| (&key.scope, began))
        .collect();
    let mut groups: BTreeMap<_, (Time, BTreeSet<String>)> = BTreeMap::new();
    for (key, began, at) in &changes {
        let what = match key.kind.source() {
            None => names.get(&key.scope).cloned().unwrap_or_else(|| key.scope.to_string()),
            Some(_) if whole.contains(&(&key.scope, began)) => continue,
            Some(_) => format!("source {}", key.kind.label()),
        };
        groups.entry((at.timestamp() / 60, *began)).or_insert((*at, BTreeSet::new())).1.insert(what);
    }
    Ok(groups.into_iter().map(|((_, began), (at, what))| (at, began, text::list(what, usize::MAX))).collect())
}

/// What was unread at any commit of a range, blind spots first. With `by_period`, separate outages stay separate.
pub async fn unread(
    conn: &mut Conn,
    from: CommitSeq,
    to: CommitSeq,
    by_period: bool,
    keep: impl Fn(&ListingKey) -> bool,
) -> Result<Vec<Unread>> {
    let mut spans = conn.unread(from, to).await?;
    spans.retain(|span| keep(&span.key));
    if spans.is_empty() {
        return Ok(Vec::new());
    }
    let names: HashMap<ScopeId, String> =
        conn.scope_names(None).await?.into_iter().map(|(_, scope)| (scope.id, scope.name)).collect();
    let mut groups = BTreeMap::new();
    for span in spans {
        let (is_blind, reason) = match span.coverage {
            Coverage::Failed { reason, .. } => (true, reason),
            Coverage::Gap { reason } => (false, reason),
            Coverage::Read | Coverage::Unwatched | Coverage::Gone => continue,
        };
        // Atlas's detail often names the project, so the key leaves it out.
        let minute = |at: Time| at.timestamp() / 60;
        let period = by_period.then(|| (minute(span.from), span.until.map(minute)));
        let key = (!is_blind, period, reason.replace(&span.key.scope.0, ""));
        let (sources, places) = Default::default();
        let group = groups.entry(key).or_insert(Unread {
            is_blind,
            sources,
            places,
            reason,
            listings: 0,
            from: span.from,
            until: span.until,
        });
        (group.from, group.until) = (group.from.min(span.from), group.until.zip(span.until).map(|(a, b)| a.max(b)));
        group.listings += 1;
        group.sources.insert(span.key.kind.label());
        let scope = &span.key.scope;
        group.places.insert(names.get(scope).cloned().unwrap_or_else(|| span.key.kind.place(scope)));
    }
    Ok(groups.into_values().collect())
}
