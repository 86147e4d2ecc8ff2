//! The results of reading from Atlas.

use std::collections::{BTreeMap, BTreeSet};

use super::{Activity, Backlog, Coverage, Entry, Failure, ListingKind, Named, ScopeId, Tick, Time, digest};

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
    /// The digest of the entries. It is set when they are put into their canonical form.
    pub digest: i64,
    /// The last use of each user, account and secret. Keeping it in the entries would make every sign-in a change.
    pub last_uses: Vec<(String, Time)>,
    /// For each project id, a fingerprint of its members and their roles. Only a listing of an organization's members
    /// has this.
    pub assignments: BTreeMap<[u8; 12], u64>,
    /// Each member's id, with the ids of their projects. Only a listing of an organization's members has this.
    pub projects: Vec<(String, Vec<[u8; 12]>)>,
    pub pages: usize,
    /// The reply had several pages or fewer rows than Atlas counted, so a row may have been missed.
    pub may_lack_rows: bool,
    /// Whether Atlas accepted the source's filter.
    pub is_filtered: bool,
}

/// Whether a request includes the source's filter.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FilterUse {
    #[default]
    IfAccepted,
    /// Atlas has accepted the filter before, and a read without it would lose entries.
    Always,
    /// The request is the one that an earlier version made.
    Never,
}

/// What an organization's listing shows of its projects.
#[derive(Clone, Debug)]
pub struct Memberships {
    pub kind: ListingKind,
    /// These are taken from `Listing::assignments`.
    pub fingerprints: BTreeMap<[u8; 12], u64>,
}

/// The IP access list of one API key or service account.
#[derive(Clone, Debug)]
pub struct AccessList {
    pub entry: Entry,
    pub last_used: Option<Time>,
    /// The start of its read.
    pub began: Tick,
}

/// When a read began and ended. `from` and `to` order it among other reads, and `began` and `ended` are by Atlas's
/// clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    pub from: Tick,
    pub to: Tick,
    pub began: Time,
    pub ended: Time,
}

/// One read of an activity feed. The entries are sorted newest first.
#[derive(Clone, Debug, Default)]
pub struct Feed {
    pub entries: Vec<Activity>,
    /// How far back the read was meant to go.
    pub since: Time,
    /// Why the read stopped before it reached `since`.
    pub failure: Option<Failure>,
    /// What is still unread after that failure.
    pub backlog: Option<Backlog>,
}

#[derive(Clone, Debug)]
pub enum ReadOutcome {
    Listed {
        digest: i64,
        /// All entries if `is_whole`. Otherwise the listing is unchanged, and only the entries that can expire are
        /// kept.
        entries: Vec<Entry>,
        is_whole: bool,
        is_filtered: bool,
        /// The ids of an organization's members who have a role in a watched project.
        assigned: BTreeSet<String>,
        /// The ids of the entries that the narrower query of an earlier version would not have returned.
        newly_visible: BTreeSet<String>,
    },
    /// `lists` has the access lists that were due to be read, and `all` the names of all existing credentials.
    AccessLists {
        lists: BTreeMap<String, AccessList>,
        all: BTreeSet<String>,
    },
    Feed(Feed),
    Failed(Failure),
    /// The listing is no longer watched, or its project is gone.
    Ended(Coverage),
}

/// One attempt to read a listing.
#[derive(Clone, Debug)]
pub struct Read {
    pub kind: ListingKind,
    /// The credentials that may read the listing, as indexes into `Settings::watches`. The one that produced the
    /// outcome comes first.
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

    /// All entries of the listing. None if the read was reduced because they equal the stored ones.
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
    /// The outcome of a complete read. `entries` must be in their canonical form.
    pub fn listed(entries: Vec<Entry>) -> Self {
        Self::Listed {
            digest: digest(&entries),
            entries,
            is_whole: true,
            is_filtered: false,
            assigned: BTreeSet::new(),
            newly_visible: BTreeSet::new(),
        }
    }
}
