//! What the audit knows of each listing, and since when.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Cause, Coverage, Entry, ListingKind, Member, Named, ScopeId, ScopeSnapshot, Time, digest};

/// A step in the order of one process's reads. Whatever an earlier process read is at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u64);

/// A listing within one organization.
pub type ListingId = (ScopeId, ListingKind);

/// How new the stored entries of a listing are.
#[derive(Clone, Debug, Default)]
pub struct Age {
    /// The start of the latest read.
    pub read: Tick,
    /// The end of the read that last found a difference.
    pub changed: Tick,
    /// The latest requests, for a listing with a small rate limit.
    pub asked: Vec<Time>,
}

/// What still has to be said about a listing. It is stored, so that a crash cannot lose it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PendingNotice {
    /// `audit.baseline`, with the privileged holders that the first read found.
    Baseline { was_blind: bool, members: Vec<Member> },
    /// It belongs to a new project and could not be read then, so whatever it holds is a gain.
    Gains,
    /// An earlier version asked for less. What only the wider question shows is a baseline, not a change.
    Widened,
    /// `audit.narrowed`.
    Narrowed,
}

/// The part of a feed that a failed read left, since it goes from the newest entry back.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Backlog {
    pub since: Time,
    pub until: Time,
    /// The cursor once the older entries have been read.
    pub resume: Time,
}

/// A project's name when it was first read under some exceptions and `[[expected]]` rules.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NameWhenMuted {
    /// `Settings::muting`.
    pub rules: i64,
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ListShown {
    Empty,
    Addresses,
    /// A feed entry has named the credential since.
    Outdated,
}

/// The last read of one credential's access list.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccessListRead {
    pub at: Time,
    pub last_used: Option<Time>,
    pub shown: ListShown,
    /// For an outdated list, when the feed said so.
    #[serde(skip)]
    pub began: Tick,
}

/// The parts of the working state that few listings have.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ExtraState {
    /// The fingerprint of the credential that last read it. For a gap, of all that were denied.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reader: Option<i64>,
    /// Atlas has accepted the source's filter, so a 400 is no sign that it does not know it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub accepts_filter: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name_when_muted: Option<Box<NameWhenMuted>>,
    /// By credential.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub access_lists: BTreeMap<String, AccessListRead>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backlog: Option<Box<Backlog>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "debt")]
    pub pending_notice: Option<Box<PendingNotice>>,
}

#[derive(Clone, Debug, Default)]
pub struct ListingState {
    /// These four are derived from the history.
    pub coverage: Coverage,
    pub coverage_since: Time,
    pub was_read: bool,
    /// For a scope's own listing: every name that it has had, the current one last.
    pub names: Vec<String>,

    /// The `[organizations.NAME]` table that last asked for it.
    pub credential: String,
    /// Of the stored entries, so that an unchanged read loads nothing. Without it they are compared in full.
    pub digest: Option<i64>,
    /// Since when it has been watched without a break.
    pub first_read: Option<Time>,
    /// The start of the latest complete read. For a feed, its cursor.
    pub last_read: Option<Time>,
    /// When a gap was last tried.
    pub last_asked: Option<Time>,
    /// Full polls in a row that failed to read it.
    pub failures: u32,
    /// The cause under which `audit.failing` reports it.
    pub alarm: Option<Cause>,
    pub extra: ExtraState,

    /// Kept in memory only.
    pub age: Age,
}

impl ListingState {
    pub fn pending_notice(&self) -> Option<&PendingNotice> {
        self.extra.pending_notice.as_deref()
    }

    pub fn set_pending_notice(&mut self, debt: Option<PendingNotice>) {
        self.extra.pending_notice = debt.map(Box::new);
    }

    /// A listing keeps its first alarm until it is read again, so that a change of symptom is not told as a recovery.
    pub fn count_failure(&mut self, cause: Cause) {
        const FAILED_POLLS_BEFORE_ALARM: u32 = 3;
        self.failures = self.failures.saturating_add(1);
        let is_due = cause.needs_operator() || self.failures >= FAILED_POLLS_BEFORE_ALARM;
        self.alarm = self.alarm.or(is_due.then_some(cause));
    }

    /// Whether the last read showed no entries.
    pub fn is_empty(&self) -> bool {
        self.digest == Some(digest(&Vec::<Entry>::new()))
    }

    /// Whether its stored entries stand for the state of Atlas, as of its last read.
    pub fn is_known(&self) -> bool {
        self.was_read && self.coverage.is_tracked()
    }
}

/// The listings of one organization. A copy shares each scope until it changes.
#[derive(Clone, Debug, Default)]
pub struct Listings(Arc<BTreeMap<ScopeId, Arc<States>>>);

type States = Vec<(ListingKind, ListingState)>;

impl Listings {
    pub fn get(&self, scope: &ScopeId, kind: ListingKind) -> Option<&ListingState> {
        self.of(scope).find(|(own, _)| *own == kind).map(|(_, state)| state)
    }

    pub fn is_tracked(&self, scope: &ScopeId, kind: ListingKind) -> bool {
        self.get(scope, kind).is_some_and(|state| state.coverage.is_tracked())
    }

    /// Adds the listing, as unwatched, if it is new.
    pub fn edit(&mut self, scope: &ScopeId, kind: ListingKind) -> &mut ListingState {
        let states = Arc::make_mut(Arc::make_mut(&mut self.0).entry(scope.clone()).or_default());
        let index = states.binary_search_by_key(&kind, |(own, _)| *own).unwrap_or_else(|index| {
            states.reserve_exact(1);
            states.insert(index, (kind, ListingState::default()));
            index
        });
        &mut states[index].1
    }

    pub fn of(&self, scope: &ScopeId) -> impl Iterator<Item = (ListingKind, &ListingState)> + use<'_> {
        self.0.get(scope).into_iter().flat_map(|states| states.iter()).map(|(kind, state)| (*kind, state))
    }

    pub fn all(&self) -> impl Iterator<Item = (&ScopeId, ListingKind, &ListingState)> {
        self.0.iter().flat_map(|(scope, states)| states.iter().map(move |(kind, state)| (scope, *kind, state)))
    }

    /// Every name that a project or the organization has had.
    pub fn names(&self, scope: &ScopeId) -> &[String] {
        self.of(scope).next().map_or(&[], |(_, own)| &own.names)
    }

    pub fn named(&self, scope: &ScopeId) -> Named {
        Named { id: scope.clone(), name: self.names(scope).last().unwrap_or(&scope.0).clone() }
    }

    /// A project under the name that it has, and under the one that it had when the operator last edited the exceptions
    /// or `[[expected]]` rules. Those must fit both, so that a rename in Atlas mutes nothing.
    pub fn now_and_when_muted(&self, project: &Named, muting: Option<i64>) -> [Named; 2] {
        let then = self.get(&project.id, ListingKind::Project).and_then(|state| state.extra.name_when_muted.as_deref());
        let name = then.filter(|then| Some(then.rules) == muting).map_or(&project.name, |then| &then.name);
        [project.clone(), Named { id: project.id.clone(), name: name.clone() }]
    }

    /// Drops the projects that were gone before a tick. Their history stays in the database.
    pub fn forget_gone(&mut self, before: Tick) {
        let is_long_gone = |states: &States| {
            states.iter().any(|(kind, it)| {
                *kind == ListingKind::Project && it.coverage == Coverage::Gone && it.age.changed < before
            })
        };
        if self.0.values().any(|states| is_long_gone(states)) {
            Arc::make_mut(&mut self.0).retain(|_, states| !is_long_gone(states));
        }
    }

    pub fn is_known(&self, scope: &ScopeId, kind: ListingKind) -> bool {
        self.get(scope, kind).is_some_and(ListingState::is_known)
    }

    /// The watched projects, in name order.
    pub fn projects(&self) -> Vec<Named> {
        let watched = self.0.keys().filter(|scope| self.is_tracked(scope, ListingKind::Project));
        let mut projects: Vec<Named> = watched.map(|scope| self.named(scope)).collect();
        projects.sort_by_cached_key(|project| project.name.to_lowercase());
        projects
    }

    /// A scope with its coverage and no entries.
    pub fn holdings(&self, scope: &ScopeId) -> ScopeSnapshot {
        let coverage = self.of(scope).map(|(kind, state)| (kind, state.coverage.clone())).collect();
        ScopeSnapshot { scope: self.named(scope), coverage, entries: BTreeMap::new() }
    }
}

/// By organization. What belongs to none is under the empty id.
pub type KnownOrgs = BTreeMap<ScopeId, Listings>;
