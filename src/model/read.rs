//! What comes back from Atlas.

use std::collections::{BTreeMap, BTreeSet};

use super::{Activity, Backlog, Coverage, Entry, Failure, ListingKind, Named, ScopeId, Tick, Time};

#[derive(Clone, Debug, Hash)]
pub struct Project {
    pub org: ScopeId,
    pub named: Named,
    pub created: Option<Time>,
}

/// One complete read of a listing.
#[derive(Debug, Default)]
pub struct Listing {
    pub entries: Vec<Entry>,
    /// Of the entries, once they are settled.
    pub digest: i64,
    /// The last use of each user, account and secret. Keeping it in the entries would make every sign-in a change.
    pub sign_ins: Vec<(String, Time)>,
    /// From an organization's members: a fingerprint of each project's share of them.
    pub assignments: BTreeMap<[u8; 12], u64>,
    /// From an organization's members: each one's id and projects.
    pub projects: Vec<(String, Vec<[u8; 12]>)>,
    pub pages: usize,
    /// It came in several pages or fell short of Atlas's count, so a row may have slipped through.
    pub may_lack_rows: bool,
    /// Whether Atlas accepted the source's filter.
    pub is_filtered: bool,
}

/// Whether to ask with a source's filter.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FilterUse {
    #[default]
    IfAccepted,
    /// It has been accepted before, and a read without it would lose entries.
    Always,
    /// As an earlier version asked.
    Never,
}

/// What an organization's listing shows of its projects.
#[derive(Clone, Debug)]
pub struct Memberships {
    pub kind: ListingKind,
    /// `Listing::assignments`.
    pub fingerprints: BTreeMap<[u8; 12], u64>,
}

/// One credential's.
#[derive(Clone, Debug)]
pub struct AccessList {
    pub entry: Entry,
    pub last_used: Option<Time>,
    /// The start of its read.
    pub began: Tick,
}

/// When a read began and ended: in the order of reads, and by Atlas's clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    pub from: Tick,
    pub to: Tick,
    pub began: Time,
    pub ended: Time,
}

/// Entries of a feed, newest first.
#[derive(Clone, Debug, Default)]
pub struct Feed {
    pub entries: Vec<Activity>,
    /// How far back the read was to go.
    pub since: Time,
    /// Why it stopped short.
    pub failure: Option<Failure>,
    /// What is left to read after that.
    pub backlog: Option<Backlog>,
}

#[derive(Clone, Debug)]
pub enum ReadOutcome {
    Listed {
        digest: i64,
        /// All of them if `is_whole`. Otherwise they are the stored ones, and only those that can expire are kept.
        entries: Vec<Entry>,
        is_whole: bool,
        is_filtered: bool,
        /// The ids of an organization's members who have a role in a watched project.
        assigned: BTreeSet<String>,
        /// The ids that the question of an earlier version would not have shown.
        newly_visible: BTreeSet<String>,
    },
    /// The access lists that were due, and the names of all credentials that there are.
    AccessLists {
        lists: BTreeMap<String, AccessList>,
        all: BTreeSet<String>,
    },
    Feed(Feed),
    Failed(Failure),
    /// It is no longer watched, or is gone.
    Ended(Coverage),
}

/// What became of one listing.
#[derive(Clone, Debug)]
pub struct Read {
    pub kind: ListingKind,
    /// The credentials that could ask, by their place in the config. The one that the outcome is from comes first.
    pub readers: Vec<usize>,
    pub span: Span,
    /// The end of the first read that gave this outcome.
    pub seen: Tick,
    pub outcome: ReadOutcome,
}

impl Read {
    pub fn new(kind: ListingKind, readers: Vec<usize>, span: Span, outcome: ReadOutcome) -> Self {
        Self { kind, readers, span, seen: span.to, outcome }
    }

    pub fn digest(&self) -> Option<i64> {
        if let ReadOutcome::Listed { digest, .. } = self.outcome { Some(digest) } else { None }
    }

    /// The entries, if they differ from the stored ones.
    pub fn whole(&self) -> Option<&[Entry]> {
        if let ReadOutcome::Listed { entries, is_whole: true, .. } = &self.outcome { Some(entries) } else { None }
    }

    pub fn feed(&self) -> Option<&Feed> {
        if let ReadOutcome::Feed(feed) = &self.outcome { Some(feed) } else { None }
    }

    pub fn failure(&self) -> Option<&Failure> {
        match &self.outcome {
            ReadOutcome::Failed(failure) => Some(failure),
            ReadOutcome::Feed(feed) => feed.failure.as_ref(),
            ReadOutcome::Listed { .. } | ReadOutcome::AccessLists { .. } | ReadOutcome::Ended(_) => None,
        }
    }
}

impl ReadOutcome {
    /// A read of all entries, which are in their canonical form.
    pub fn listed(entries: Vec<Entry>) -> Self {
        let (assigned, newly_visible) = Default::default();
        Self::Listed {
            digest: super::digest(&entries),
            entries,
            is_whole: true,
            is_filtered: false,
            assigned,
            newly_visible,
        }
    }
}
