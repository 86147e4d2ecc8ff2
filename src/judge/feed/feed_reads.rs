//! Which feeds can have the entry for a change, and whether they were read late enough to have it.

use crate::judge::batch::Batch;
use crate::judge::change::{Action, Change};
use crate::judge::diff::Period;
use crate::model::{ListingKind, Listings, PrincipalKind, ScopeId};
use crate::sources;

/// The scopes whose feeds are watched and can have the entry for a change.
pub fn feeds_of<'a>(change: &'a Change, org: &'a ScopeId, listings: &Listings) -> Vec<&'a ScopeId> {
    let Some(action) = change.action else { return Vec::new() };
    let (scope, kind) = &change.listing;

    // If Eve vanishes from a project because Ada removed her from the organization, only the organization's feed has
    // an entry. A database user is no member of the organization, and cannot leave in that way.
    let may_follow_a_departure =
        action == Action::Remove && kind.principal().is_some_and(|principal| principal != PrincipalKind::DatabaseUser);

    let mut feeds = Vec::new();
    if is_logged_on(ListingKind::ProjectActivity, *kind, action) {
        feeds.push(scope);
    }
    if is_logged_on(ListingKind::OrgActivity, *kind, action) || may_follow_a_departure {
        feeds.push(org);
    }
    feeds.retain(|scope| listings.is_read_or_failing(scope, ListingKind::feed(*scope == org)));
    feeds
}

/// Whether a kind of feed has an entry type for an action on a kind of listing.
fn is_logged_on(feed: ListingKind, listing: ListingKind, action: Action) -> bool {
    sources::types_on(listing.in_feed(), feed).any(|(_, effect)| action.is_logged_as(effect))
}

/// Whether a batch has every entry of a feed that can matter for a change. That takes a complete read which began after
/// the change was seen, and which goes back to the start of the change's period.
pub fn covers_period(batch: &Batch, feed_scope: &ScopeId, period: Period) -> bool {
    batch.feeds().any(|(scope, span, feed)| {
        scope == feed_scope && feed.failure.is_none() && span.from > period.seen && feed.since <= period.from
    })
}
