//! The names by which changes and feed entries are grouped.

use crate::judge::change::Change;
use crate::model::{Activity, Entry, ListingId, ListingKind, PrincipalKind};

/// The name that the feed uses for an entry of a listing. It is empty for a network, a custom role or a project, which
/// the feed does not name.
pub fn name_in_feed(kind: ListingKind, entry: &Entry) -> String {
    match kind.principal() {
        Some(PrincipalKind::User) => entry.name.to_lowercase(),
        Some(PrincipalKind::ServiceAccount | PrincipalKind::Team) => entry.id.clone(),
        Some(PrincipalKind::ApiKey | PrincipalKind::DatabaseUser) => entry.name.clone(),
        None if kind == ListingKind::OrgSettings => entry.name.clone(),
        None => String::new(),
    }
}

/// The name of what a feed entry is about, in the same form as `name_in_feed`. It is empty if the entry names nothing.
pub fn subject_of(entry: &Activity) -> String {
    let subject = entry.subject.clone().unwrap_or_default();
    if entry.kind.principal() == Some(PrincipalKind::User) { subject.to_lowercase() } else { subject }
}

/// The listing that a change's feed entry would be about.
pub fn listing_of_change(change: &Change) -> ListingId {
    let (scope, kind) = &change.listing;
    (scope.clone(), kind.in_feed())
}

pub fn listing_of_entry(entry: &Activity) -> ListingId {
    (entry.scope.clone(), entry.kind)
}
