//! The entries of a project or an organization at one moment.

use std::collections::BTreeMap;

use super::{Coverage, Entry, ListingKind, Named, ScopeId, StoredEntry};

/// The listings of one project or organization at one moment.
#[derive(Clone, Debug, Default)]
pub struct ScopeSnapshot {
    pub scope: Named,
    pub coverage: BTreeMap<ListingKind, Coverage>,
    pub entries: BTreeMap<ListingKind, Vec<StoredEntry>>,
}

impl ScopeSnapshot {
    pub fn of(&self, kind: ListingKind) -> &[StoredEntry] {
        self.entries.get(&kind).map_or(&[], Vec::as_slice)
    }

    pub fn entries_of(&self, kind: ListingKind) -> impl Iterator<Item = &Entry> {
        self.of(kind).iter().map(|stored| &stored.entry)
    }

    pub fn is_read_or_failing(&self, kind: ListingKind) -> bool {
        self.coverage.get(&kind).is_some_and(Coverage::is_read_or_failing)
    }

    /// Whether access in this scope may differ from what is stored, because a listing that affects it failed.
    pub fn is_blind(&self) -> bool {
        self.coverage.iter().any(|(kind, coverage)| coverage.is_blind() && kind.affects_access())
    }
}

/// An organization and its watched projects at one moment. The projects are sorted by name.
#[derive(Clone, Debug, Default)]
pub struct OrgSnapshot {
    pub org: ScopeSnapshot,
    pub projects: Vec<ScopeSnapshot>,
}

impl OrgSnapshot {
    pub fn project(&self, id: &ScopeId) -> Option<&ScopeSnapshot> {
        self.projects.iter().find(|project| project.scope.id == *id)
    }

    /// The organization, then its projects.
    pub fn scopes(&self) -> impl Iterator<Item = &ScopeSnapshot> {
        std::iter::once(&self.org).chain(&self.projects)
    }
}
