//! Plain types that all other modules share. Nothing here does I/O.

pub mod access;
mod activity;
mod condition;
mod digest;
pub mod drift;
mod entry;
mod event;
mod grant;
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
pub use digest::digest;
pub use entry::{AccountSecret, Content, Detail, Entry, Invitation, Status, StoredEntry};
pub use event::{
    AccessChange, Actor, Event, EventData, EventType, Extent, Gain, Location, Member, Network, Outage, Resolution,
    ReviewedFile, RoleChange, Setting, Severity, SignedReview, StatusChange, Subject, Transient, Transition,
    Unreadable, Violation,
};
pub use grant::{Grant, Via, ViaKind};
pub use id::{CommitSeq, EventId, Named, ScopeId, Team, TeamId};
pub use keys::{ConditionKey, NoteKey, Notes};
pub use known::{
    AccessListRead, AccessListState, Backlog, KnownOrgs, ListingId, ListingState, Listings, NameWhenMuted,
    PendingNotice, Tick,
};
pub use listing::{Cause, Coverage, Failure, ListingKey};
pub use listing_kind::{ListingKind, Source};
pub use principal::{Principal, PrincipalKind};
pub use read::{AccessList, Feed, FilterUse, Listing, Memberships, Project, Read, ReadOutcome, Span};
pub use role::{Role, Roles};
pub use roster::{Employment, EmploymentStatus, Roster};
pub use rule::Rule;
pub use snapshot::{OrgSnapshot, ScopeSnapshot};
pub use time::{Time, now, parse_day, parse_span, start_of_day};
pub use transaction::{Alert, PollRecord, Transaction};
pub use unplaced::{CredentialName, EmailAddress, ReviewId, RuleInput, Unplaced, UnplacedResult, UnplacedResults};
pub use watch::{Selector, Watch};
