//! Blind spots and gaps, with everything that shares a reason and a period told once.

use std::collections::{BTreeMap, BTreeSet, HashMap};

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

/// The latest name of each project and organization.
pub async fn names(conn: &mut Conn) -> Result<HashMap<ScopeId, String>> {
    Ok(conn.scope_names(None).await?.into_iter().map(|(_, scope)| (scope.id, scope.name)).collect())
}

/// A stretch in which some projects or sources were not watched.
pub struct Unwatched {
    pub what: String,
    /// None before they were first watched.
    pub from: Option<Time>,
    pub until: Option<Time>,
    /// The projects did not exist.
    pub is_natural: bool,
}

/// The stretches that touch a range of commits, in the order of their starts.
pub async fn unwatched(conn: &mut Conn, after: CommitSeq, to: CommitSeq) -> Result<Vec<Unwatched>> {
    let (names, mut stretches) = (names(conn).await?, conn.unwatched(None).await?);
    let commit = |edge: Option<(CommitSeq, Time)>| edge.map(|(commit, _)| commit);
    // A project's or organization's sources come and go with it.
    let mut whole: HashMap<ScopeId, Vec<_>> = HashMap::new();
    for own in stretches.iter().filter(|it| it.key.kind.source().is_none()) {
        whole.entry(own.key.scope.clone()).or_default().push(own.clone());
    }
    let minute = |edge: Option<(CommitSeq, Time)>| edge.map(|(_, at)| at.timestamp() / 60);
    stretches.retain(|it| {
        let is_alike = |own: &crate::store::Unwatched| {
            let is_near = |a: Option<(CommitSeq, Time)>, b: Option<(CommitSeq, Time)>| {
                a.zip(b).map_or(a == b, |(a, b)| (a.0.0 - b.0.0).abs() <= 1)
            };
            is_near(own.from, it.from) && is_near(own.until, it.until)
        };
        let is_part =
            it.key.kind.source().is_some() && whole.get(&it.key.scope).is_some_and(|own| own.iter().any(is_alike));
        let is_news = |edge| commit(edge).is_some_and(|commit| after < commit && commit <= to);
        let spans_it = it.from.is_some() && !it.is_natural && it.holds_at(after);
        !is_part && it.key.kind.fallback_for().is_none() && (is_news(it.from) || is_news(it.until) || spans_it)
    });
    let mut groups: BTreeMap<_, (Unwatched, BTreeSet<String>)> = BTreeMap::new();
    for it in stretches {
        let what = match it.key.kind.source() {
            None => names.get(&it.key.scope).cloned().unwrap_or_else(|| it.key.scope.to_string()),
            Some(_) => format!("source {}", it.key.kind.label()),
        };
        let [from, until] = [it.from, it.until].map(|edge| edge.map(|(_, at)| at));
        let first = Unwatched { what: String::new(), from, until, is_natural: it.is_natural };
        groups
            .entry((minute(it.from), minute(it.until), it.is_natural))
            .or_insert((first, BTreeSet::new()))
            .1
            .insert(what);
    }
    Ok(groups.into_values().map(|(group, what)| Unwatched { what: text::list(what, usize::MAX), ..group }).collect())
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
    let (names, mut groups) = (names(conn).await?, BTreeMap::new());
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
        group.places.insert(
            names
                .get(scope)
                .cloned()
                .unwrap_or_else(|| crate::model::Unplaced::from_listing(scope, span.key.kind).to_string()),
        );
    }
    Ok(groups.into_values().collect())
}
