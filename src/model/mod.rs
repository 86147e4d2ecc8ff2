//! Plain types that every other module speaks. Nothing here does I/O.

pub mod access;
mod activity;
mod condition;
pub mod drift;
mod entry;
mod event;
mod id;
mod keys;
mod known;
mod listing;
mod listing_kind;
mod principal;
mod read;
pub mod role;
mod roster;
mod rule;
mod snapshot;
pub mod text;
mod time;
mod transaction;
mod unplaced;
mod watch;

pub use activity::{Activity, Effect, SeverityRule, Switch};
pub use condition::Condition;
pub use entry::{AccountSecret, Content, Detail, Entry, Invitation, Status, StoredEntry};
pub use event::{
    AccessChange, Actor, Event, EventData, EventType, Extent, Gain, Location, Member, Network, Outage, Resolution,
    ReviewedFile, RoleChange, Setting, Severity, SignedReview, StatusChange, Subject, Transient, Transition,
    Unreadable, Violation,
};
pub use id::{CommitSeq, EventId, Named, ScopeId, Team, TeamId};
pub use keys::{ConditionKey, NoteKey, Notes};
pub use known::{
    AccessListRead, Backlog, KnownOrgs, ListShown, ListingId, ListingState, Listings, NameWhenMuted, PendingNotice,
    Tick,
};
pub use listing::{Cause, Coverage, Failure, ListingKey};
pub use listing_kind::{ListingKind, Source};
pub use principal::{Principal, PrincipalKind};
pub use read::{AccessList, Feed, FilterUse, Listing, Memberships, Project, Read, ReadOutcome, Span};
pub use role::{Role, Roles};
pub use roster::{Employment, Roster, Standing};
pub use rule::Rule;
pub use snapshot::{Grant, OrgSnapshot, ScopeSnapshot, Via, ViaKind};
pub use time::{Time, now, parse_day, parse_span, start_of_day};
pub use transaction::{Alert, PollRecord, Transaction};
pub use unplaced::{CredentialName, EmailAddress, InputFile, ReviewId, Unplaced, UnplacedResult, UnplacedResults};
pub use watch::{Selector, Watch};

/// A short fingerprint that is the same in every run of one build.
pub fn digest(value: &(impl std::hash::Hash + ?Sized)) -> i64 {
    use sha2::{Digest, Sha256};
    /// Gathers the many small writes, which SHA-256 takes much more slowly than one large one.
    struct Bytes(Vec<u8>);
    impl std::hash::Hasher for Bytes {
        fn write(&mut self, bytes: &[u8]) {
            self.0.extend_from_slice(bytes);
        }
        fn finish(&self) -> u64 {
            Sha256::digest(&self.0).first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
        }
    }
    let mut hasher = Bytes(Vec::with_capacity(64));
    value.hash(&mut hasher);
    std::hash::Hasher::finish(&hasher).cast_signed()
}
