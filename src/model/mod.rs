//! Plain types that every other module speaks. Nothing here does I/O.

mod activity;
mod entry;
mod event;
mod holdings;
mod id;
mod listing;
mod policy;
pub mod role;
pub mod text;
mod time;

pub use activity::{Activity, ActivityKind, Effect};
pub use entry::{Entry, Held, Invitation, OwnSecret, Principal, PrincipalKind, Status};
pub use event::{Actor, Data, Event, EventType, Member, RoleChange, Severity, StatusChange};
pub use holdings::{Grant, Holdings, Via, ViaKind, World};
pub use id::{CommitSeq, EventId, Named, ScopeId};
pub use listing::{Cause, Coverage, Kind, ListingKey, Source};
pub use policy::{Exception, Policy, Rule};
pub use time::{Time, now, parse_span, start_of_day};

/// Role names as Atlas spells them. The list is open, so they stay strings.
pub type Roles = std::collections::BTreeSet<String>;
