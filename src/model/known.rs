//! What the audit knows of each listing, and since when.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Cause, Coverage, Entry, ListingKind, Member, Named, ScopeId, ScopeSnapshot, Time, digest};

const FAILED_POLLS_BEFORE_ALARM: u32 = 3;

/// A value of the counter that orders the reads of one process. Whatever an earlier process read is at tick zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u64);

/// A listing within one organization.
pub type ListingId = (ScopeId, ListingKind);

/// How new the stored entries of a listing are.
#[derive(Clone, Debug, Default)]
pub struct ReadTiming {
    /// The start of the latest read.
    pub read: Tick,
    /// The end of the read that last found a difference.
    pub changed: Tick,
    /// The times of the latest requests. They are recorded only for a listing with a low rate limit.
    pub asked: Vec<Time>,
}

/// What still has to be reported about a listing. It is stored, so that a crash cannot lose it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PendingNotice {
    /// `audit.baseline` is due. `members` are the privileged holders that the first read found, and `was_blind` says
    /// whether earlier attempts to read the listing failed.
    Baseline { was_blind: bool, members: Vec<Member> },
    /// The listing could not be read when its project was new, so every entry of its first read is reported as new access.
    Gains,
    /// An earlier version read the listing with a narrower query. Entries that only the wider query returns belong in
    /// a baseline, and are not changes.
    Widened,
    /// `audit.narrowed` is due.
    Narrowed,
}

/// The part of a feed that is still unread after a failure. A read starts at the newest entry, so this is the older
/// part.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Backlog {
    pub since: Time,
    pub until: Time,
    /// The cursor once the older entries have been read.
    pub resume: Time,
}

/// The name that a project had when it was first read under a given set of exceptions and `[[expected]]` rules.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NameWhenMuted {
    /// The fingerprint of that set, from `Settings::muting`.
    pub rules: i64,
    pub name: String,
}

/// What the last read of a credential's access list showed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccessListState {
    Empty,
    Addresses,
    /// A feed entry has named the credential since the read, so the list may have changed.
    Outdated,
}

/// The last read of one credential's access list.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccessListRead {
    pub at: Time,
    pub last_used: Option<Time>,
    pub shown: AccessListState,
    /// The start of the read or, for an outdated list, the tick at which the feed entry was seen.
    #[serde(skip)]
    pub began: Tick,
}

/// The parts of the working state that few listings have. They are stored together as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ExtraState {
    /// The fingerprint of the credential that last read the listing. For a gap, it covers all that were denied.
    #[serde(rename = "reader", skip_serializing_if = "Option::is_none")]
    pub credential_fingerprint: Option<i64>,
    /// Atlas has accepted the source's filter before, so a later 400 does not mean that the filter is unsupported.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub accepts_filter: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name_when_muted: Option<Box<NameWhenMuted>>,
    /// The last read of each credential's access list, by the credential's name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub access_lists: BTreeMap<String, AccessListRead>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backlog: Option<Box<Backlog>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "debt")]
    pub pending_notice: Option<Box<PendingNotice>>,
}

/// Everything that the audit knows about one listing, apart from its entries.
#[derive(Clone, Debug, Default)]
pub struct ListingState {
    /// This field and the next three are derived from the history.
    pub coverage: Coverage,
    pub coverage_since: Time,
    pub was_read: bool,
    /// Every name that the scope has had, with the current one last. Only a scope's own listing has them.
    pub names: Vec<String>,

    /// The name of the `[organizations.NAME]` table whose credential last requested the listing.
    pub credential: String,
    /// The digest of the stored entries, so that an unchanged read loads nothing. Without it they are compared in full.
    pub digest: Option<i64>,
    /// Since when the listing has been watched without a break.
    pub first_read: Option<Time>,
    /// The start of the latest complete read. For a feed, this is its cursor.
    pub last_read: Option<Time>,
    /// When a gap was last tried.
    pub last_asked: Option<Time>,
    /// The number of consecutive full polls that failed to read the listing.
    pub failures: u32,
    /// The cause under which `audit.failing` reports the listing.
    pub alarm: Option<Cause>,
    pub extra: ExtraState,

    /// This is kept in memory only.
    pub age: ReadTiming,
}

impl ListingState {
    pub fn pending_notice(&self) -> Option<&PendingNotice> {
        self.extra.pending_notice.as_deref()
    }

    pub fn set_pending_notice(&mut self, notice: Option<PendingNotice>) {
        self.extra.pending_notice = notice.map(Box::new);
    }

    /// Counts a failed poll, and sets the alarm once it is due. A listing keeps its first alarm until it is read again,
    /// so that a change of symptom is not reported as a recovery.
    pub fn count_failure(&mut self, cause: Cause) {
        self.failures = self.failures.saturating_add(1);
        let is_due = cause.needs_operator() || self.failures >= FAILED_POLLS_BEFORE_ALARM;
        if is_due && self.alarm.is_none() {
            self.alarm = Some(cause);
        }
    }

    /// Whether the last read showed no entries.
    pub fn is_empty(&self) -> bool {
        self.digest == Some(digest(&Vec::<Entry>::new()))
    }

    /// Whether the stored entries represent the state of Atlas, as of the last read.
    pub fn is_known(&self) -> bool {
        self.was_read && self.coverage.is_read_or_failing()
    }
}

/// The listings of one organization. Cloning is cheap, because a clone shares each scope until it is edited.
#[derive(Clone, Debug, Default)]
pub struct Listings(Arc<BTreeMap<ScopeId, Arc<ScopeListings>>>);

/// The listings of one scope, sorted by kind.
type ScopeListings = Vec<(ListingKind, ListingState)>;

impl Listings {
    pub fn get(&self, scope: &ScopeId, kind: ListingKind) -> Option<&ListingState> {
        self.of(scope).find(|(other, _)| *other == kind).map(|(_, state)| state)
    }

    pub fn is_read_or_failing(&self, scope: &ScopeId, kind: ListingKind) -> bool {
        self.get(scope, kind).is_some_and(|state| state.coverage.is_read_or_failing())
    }

    /// Returns a listing's state for editing. A listing that has no state yet is added as unwatched.
    pub fn edit(&mut self, scope: &ScopeId, kind: ListingKind) -> &mut ListingState {
        let scopes = Arc::make_mut(&mut self.0);
        let states = Arc::make_mut(scopes.entry(scope.clone()).or_default());
        let index = match states.binary_search_by_key(&kind, |(other, _)| *other) {
            Ok(index) => index,
            Err(index) => {
                states.reserve_exact(1);
                states.insert(index, (kind, ListingState::default()));
                index
            }
        };
        &mut states[index].1
    }

    /// The listings of one scope. Its own listing, which holds its name, comes first.
    pub fn of(&self, scope: &ScopeId) -> impl Iterator<Item = (ListingKind, &ListingState)> + use<'_> {
        let states = self.0.get(scope).map(|states| states.as_slice()).unwrap_or_default();
        states.iter().map(|(kind, state)| (*kind, state))
    }

    pub fn all(&self) -> impl Iterator<Item = (&ScopeId, ListingKind, &ListingState)> {
        self.0.iter().flat_map(|(scope, states)| states.iter().map(move |(kind, state)| (scope, *kind, state)))
    }

    /// Every name that a project or the organization has had.
    pub fn names(&self, scope: &ScopeId) -> &[String] {
        self.of(scope).next().map_or(&[], |(_, own_listing)| &own_listing.names)
    }

    /// A scope with its current name, or with its id in place of a name that was never read.
    pub fn named(&self, scope: &ScopeId) -> Named {
        let name = self.names(scope).last().unwrap_or(&scope.0);
        Named { id: scope.clone(), name: name.clone() }
    }

    /// Returns a project under its current name, and under the name that it had when the operator last edited the
    /// exceptions or `[[expected]]` rules. A rule must match both, so that a rename in Atlas mutes nothing.
    pub fn names_for_muting(&self, project: &Named, muting: Option<i64>) -> [Named; 2] {
        let state = self.get(&project.id, ListingKind::Project);
        let name_when_muted = match state.and_then(|state| state.extra.name_when_muted.as_deref()) {
            Some(recorded) if Some(recorded.rules) == muting => &recorded.name,
            Some(_) | None => &project.name,
        };
        [project.clone(), Named { id: project.id.clone(), name: name_when_muted.clone() }]
    }

    /// Drops the projects that were gone before a tick. Their history stays in the database.
    pub fn forget_gone(&mut self, before: Tick) {
        // Checking first avoids copying a shared map when there is nothing to drop.
        if self.0.values().any(|states| was_gone_before(states, before)) {
            Arc::make_mut(&mut self.0).retain(|_, states| !was_gone_before(states, before));
        }
    }

    pub fn is_known(&self, scope: &ScopeId, kind: ListingKind) -> bool {
        self.get(scope, kind).is_some_and(ListingState::is_known)
    }

    /// The watched projects, sorted by name.
    pub fn projects(&self) -> Vec<Named> {
        let watched = self.0.keys().filter(|scope| self.is_read_or_failing(scope, ListingKind::Project));
        let mut projects: Vec<Named> = watched.map(|scope| self.named(scope)).collect();
        projects.sort_by_cached_key(|project| project.name.to_lowercase());
        projects
    }

    /// A snapshot of a scope that has its coverage and no entries yet.
    pub fn empty_snapshot(&self, scope: &ScopeId) -> ScopeSnapshot {
        let coverage = self.of(scope).map(|(kind, state)| (kind, state.coverage.clone())).collect();
        ScopeSnapshot { scope: self.named(scope), coverage, entries: BTreeMap::new() }
    }
}

fn was_gone_before(states: &ScopeListings, tick: Tick) -> bool {
    states.iter().any(|(kind, state)| {
        *kind == ListingKind::Project && state.coverage == Coverage::Gone && state.age.changed < tick
    })
}

/// The listings of each organization. Those that belong to no organization are under the empty id.
pub type KnownOrgs = BTreeMap<ScopeId, Listings>;
