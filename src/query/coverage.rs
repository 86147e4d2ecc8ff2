//! Lists what the audit did not see: blind spots, gaps and unwatched periods. Listings that share a reason and a period
//! are reported together.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::Result;
use crate::model::{CommitSeq, Coverage, ListingKey, ScopeId, Time, Unplaced, text};
use crate::store::{Conn, Unwatched};

/// Listings that could not be read for the same reason.
#[derive(Clone, Debug)]
pub struct UnreadGroup {
    /// True for a blind spot, where reads failed. False for a gap, which the credential was never allowed to read.
    pub is_blind: bool,
    pub sources: BTreeSet<String>,
    /// The names of the projects and organizations.
    pub places: BTreeSet<String>,
    pub reason: String,
    /// How many listings the group stands for.
    pub listings: usize,
    pub from: Time,
    /// None if any of the listings is still unread.
    pub until: Option<Time>,
}

impl UnreadGroup {
    /// Describes the listings as "<sources> of <places>", with up to `max_names` of each.
    pub fn what(&self, max_names: usize) -> String {
        format!("{} of {}", text::list(&self.sources, max_names), text::list(&self.places, max_names))
    }

    /// Widens the group's period to include another.
    fn extend_period(&mut self, from: Time, until: Option<Time>) {
        self.from = self.from.min(from);
        self.until = match (self.until, until) {
            (Some(group_end), Some(other_end)) => Some(group_end.max(other_end)),
            (None, _) | (_, None) => None,
        };
    }
}

/// What the listings of an `UnreadGroup` share. The order of the fields is the order of the groups.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct UnreadKey {
    is_gap: bool,
    /// The first and last minute, if groups are split by period.
    minutes: Option<(i64, Option<i64>)>,
    reason: String,
}

/// Returns the relevant listings that were unread at any commit of a range, blind spots first. With `by_period`,
/// separate outages stay separate even if they have the same reason.
pub async fn unread(
    conn: &mut Conn,
    from: CommitSeq,
    to: CommitSeq,
    by_period: bool,
    is_relevant: impl Fn(&ListingKey) -> bool,
) -> Result<Vec<UnreadGroup>> {
    let mut spans = conn.unread(from, to).await?;
    spans.retain(|span| is_relevant(&span.key));
    if spans.is_empty() {
        return Ok(Vec::new());
    }

    let names = scope_names(conn).await?;
    let mut groups = BTreeMap::new();
    for span in spans {
        let (is_blind, reason) = match span.coverage {
            Coverage::Failed { reason, .. } => (true, reason),
            Coverage::Gap { reason } => (false, reason),
            Coverage::Read | Coverage::Unwatched | Coverage::Gone => continue,
        };
        let scope = &span.key.scope;
        let key = UnreadKey {
            is_gap: !is_blind,
            minutes: if by_period { Some((minute(span.from), span.until.map(minute))) } else { None },
            // Atlas's error often contains the project's id, which would give each project a group of its own.
            reason: reason.replace(&scope.0, ""),
        };
        let place = match names.get(scope) {
            Some(name) => name.clone(),
            None => Unplaced::from_listing(scope, span.key.kind).to_string(),
        };

        let group = groups.entry(key).or_insert(UnreadGroup {
            is_blind,
            sources: BTreeSet::new(),
            places: BTreeSet::new(),
            reason,
            listings: 0,
            from: span.from,
            until: span.until,
        });
        group.extend_period(span.from, span.until);
        group.listings += 1;
        group.sources.insert(span.key.kind.label());
        group.places.insert(place);
    }
    Ok(groups.into_values().collect())
}

/// A period in which some projects or sources were not watched.
pub struct UnwatchedPeriod {
    /// The names of the projects and sources, as a list in words.
    pub what: String,
    /// None for the time before they were first watched.
    pub from: Option<Time>,
    pub until: Option<Time>,
    /// Whether the projects did not exist, as opposed to being left out by the config.
    pub project_did_not_exist: bool,
}

/// Returns the unwatched periods that touch the commits after `after` and up to `to`, in the order of their starts.
/// Those that start in the same minute and end in the same minute are merged.
pub async fn unwatched(conn: &mut Conn, after: CommitSeq, to: CommitSeq) -> Result<Vec<UnwatchedPeriod>> {
    let names = scope_names(conn).await?;
    let spans = conn.unwatched(None).await?;

    // A listing without a source stands for the project or organization itself.
    let mut scope_spans: HashMap<&ScopeId, Vec<&Unwatched>> = HashMap::new();
    for span in spans.iter().filter(|span| span.key.kind.source().is_none()) {
        scope_spans.entry(&span.key.scope).or_default().push(span);
    }

    let mut groups = BTreeMap::new();
    for span in &spans {
        if span.key.kind.is_fallback() || follows_its_scope(span, &scope_spans) || !touches_range(span, after, to) {
            continue;
        }

        let from = span.from.map(|(_, at)| at);
        let until = span.until.map(|(_, at)| at);
        let key = (from.map(minute), until.map(minute), span.project_did_not_exist);
        let period =
            UnwatchedPeriod { what: String::new(), from, until, project_did_not_exist: span.project_did_not_exist };
        let (_, labels) = groups.entry(key).or_insert((period, BTreeSet::new()));
        labels.insert(unwatched_label(&span.key, &names));
    }

    let mut periods = Vec::new();
    for (period, labels) in groups.into_values() {
        periods.push(UnwatchedPeriod { what: text::list(labels, usize::MAX), ..period });
    }
    Ok(periods)
}

/// Whether a source was unwatched only because its whole project or organization was, which is reported instead.
fn follows_its_scope(span: &Unwatched, scope_spans: &HashMap<&ScopeId, Vec<&Unwatched>>) -> bool {
    if span.key.kind.source().is_none() {
        return false;
    }
    let Some(candidates) = scope_spans.get(&span.key.scope) else { return false };
    candidates
        .iter()
        .any(|scope_span| are_adjacent(scope_span.from, span.from) && are_adjacent(scope_span.until, span.until))
}

/// Whether two ends of periods are at most one commit apart, or both open.
fn are_adjacent(first: Option<(CommitSeq, Time)>, second: Option<(CommitSeq, Time)>) -> bool {
    match (first, second) {
        (Some((first, _)), Some((second, _))) => (first.0 - second.0).abs() <= 1,
        (None, None) => true,
        (Some(_), None) | (None, Some(_)) => false,
    }
}

/// Whether the period starts or ends within the range, or the config had already dropped the listing at its start.
fn touches_range(span: &Unwatched, after: CommitSeq, to: CommitSeq) -> bool {
    let is_in_range = |(commit, _): (CommitSeq, Time)| after < commit && commit <= to;
    let was_already_dropped = span.from.is_some() && !span.project_did_not_exist && span.holds_at(after);
    span.from.is_some_and(is_in_range) || span.until.is_some_and(is_in_range) || was_already_dropped
}

fn unwatched_label(listing: &ListingKey, names: &HashMap<ScopeId, String>) -> String {
    if listing.kind.source().is_some() {
        return format!("source {}", listing.kind.label());
    }
    names.get(&listing.scope).cloned().unwrap_or_else(|| listing.scope.to_string())
}

/// Returns the latest name of each project and organization.
pub async fn scope_names(conn: &mut Conn) -> Result<HashMap<ScopeId, String>> {
    let oldest_first = conn.scope_names(None).await?;
    Ok(oldest_first.into_iter().map(|(_, scope)| (scope.id, scope.name)).collect())
}

/// Counts minutes since the Unix epoch.
fn minute(at: Time) -> i64 {
    at.timestamp() / 60
}
