//! What the rules are checked against.

use std::collections::HashMap;

use super::{Policy, States};
use crate::model::{ListingId, ListingKind, Listings, Roster, ScopeSnapshot, Tick, Time};

/// Everything about one organization that a rule may use, apart from the projects, which come one at a time.
#[derive(Clone, Copy)]
pub struct RuleContext<'a> {
    pub policy: &'a Policy,
    /// The fingerprint from `Settings::muting`.
    pub muting: Option<i64>,
    pub org: &'a ScopeSnapshot,
    pub listings: &'a Listings,
    /// When each user, service account and secret was last used, by its id.
    pub last_used: &'a HashMap<String, Time>,
    /// None while the roster cannot be trusted.
    pub roster: Option<&'a Roster>,
    /// None while Terraform's states cannot be used.
    pub states: Option<&'a dyn States>,
    /// None for a scan, which has no history.
    pub reviews: Option<Reviews>,
    /// A read that began after this tick counts as fresh.
    pub began: Tick,
    pub now: Time,
}

#[derive(Clone, Copy)]
pub struct Reviews {
    pub last_signed: Option<Time>,
}

impl RuleContext<'_> {
    /// The listing of this kind that applies to a project: its own, or the organization's.
    pub fn listing(&self, kind: ListingKind, project: &ScopeSnapshot) -> ListingId {
        if kind.is_org_level() { self.org_listing(kind) } else { (project.scope.id.clone(), kind) }
    }

    pub fn org_listing(&self, kind: ListingKind) -> ListingId {
        (self.org.scope.id.clone(), kind)
    }
}
