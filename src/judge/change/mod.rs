//! Turns the differences of a batch into changes, each of which raises at most one event and has at most one feed
//! entry.

mod action;
mod transitions;

pub use action::Action;
use chrono::TimeDelta;
use transitions::EntryChange;

use super::context::Context;
use super::diff::{Diff, DiffMode, ListingDiff, Period};
use crate::model::{Entry, EventType, ListingId, ListingKind, NoteKey, RoleChange, ScopeId, Status, TeamId, Time};

/// How a change is reported.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reporting {
    As(EventType),
    /// The entry is a custom role, a network or a setting. The module of `events` for that kind chooses the event.
    AsResourceEvent,
    /// The change raises no event. It still claims its feed entry, which must not be taken for anything else.
    Silent,
}

/// One thing that happened to an entry of a listing.
#[derive(Clone, Debug)]
pub struct Change {
    pub listing: ListingId,
    pub reporting: Reporting,
    /// None if no feed entry is expected, as for an invitation that expired.
    pub action: Option<Action>,
    pub before: Option<Entry>,
    pub after: Option<Entry>,
    /// The team that the user joined or left.
    pub team: Option<TeamId>,
    pub period: Period,
    /// For a change that later reads can find again, the key of the note which records that it has been reported.
    pub once_key: Option<NoteKey>,
    /// The change is from the first read of a new project, so `project.added` normally covers it.
    pub is_in_new_project: bool,
}

impl Change {
    /// A change that has no entries and no action yet.
    fn new(listing: ListingId, event: EventType, period: Period) -> Self {
        Self {
            listing,
            reporting: Reporting::As(event),
            action: None,
            before: None,
            after: None,
            team: None,
            period,
            once_key: None,
            is_in_new_project: false,
        }
    }

    /// A new password or secret that only the feed shows, so that the entry is the same before and after.
    pub fn new_credential(listing: ListingId, holder: &Entry) -> Self {
        Self {
            before: Some(holder.clone()),
            after: Some(holder.clone()),
            ..Self::new(listing, EventType::CredentialChanged, Period::default())
        }
    }

    pub fn roles(&self) -> RoleChange {
        let roles_of = |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.roles.clone()).unwrap_or_default();
        RoleChange::new(roles_of(&self.before), roles_of(&self.after))
    }

    /// The latest version of the entry.
    pub fn entry(&self) -> Option<&Entry> {
        self.after.as_ref().or(self.before.as_ref())
    }

    pub fn is(&self, kind: EventType) -> bool {
        self.reporting == Reporting::As(kind)
    }

    pub fn removes_access(&self) -> bool {
        matches!(self.action, Some(Action::Remove | Action::LeaveTeam))
    }
}

/// All changes of a batch, in the order of their events.
///
/// Added, renamed and removed projects come first, then the changes to principals, and then the rest. Within each of
/// these groups the organization comes before the projects, which are sorted by name.
pub fn all(diff: &Diff, context: Context) -> Vec<Change> {
    let mut changes = Vec::new();
    for (project, period) in &diff.gone_projects {
        let removal = Change::new((project.clone(), ListingKind::Project), EventType::ProjectRemoved, *period);
        changes.push(Change { action: Some(Action::Remove), ..removal });
    }
    for (id, listing) in &diff.listings {
        changes.extend(from_differences(id, listing, context));
        changes.extend(listing.entries.iter().filter_map(|entry| expiry_warning(id, entry, listing.period, context)));
    }

    changes.sort_by_cached_key(|change| {
        let (scope, kind) = &change.listing;
        let name = diff.transaction.listings.named(scope).name.to_lowercase();
        (*kind != ListingKind::Project, kind.principal().is_none(), scope != context.org, name)
    });
    changes
}

fn from_differences(id: &ListingId, listing: &ListingDiff, context: Context) -> Vec<Change> {
    let (scope, kind) = id;
    let is_in_new_project = listing.mode == DiffMode::NewProject && *kind != ListingKind::Project;
    // Only an `[[expected]]` rule can keep `project.added` from being delivered. Without any, it covers everything.
    let is_covered_by_project_added = is_in_new_project && context.settings.expected.is_empty();

    let mut changes = Vec::new();
    for difference in &listing.differences {
        for change in transitions::split(*kind, difference, context.now) {
            let reporting = match change.event {
                _ if is_covered_by_project_added => Reporting::Silent,
                Some(event) => Reporting::As(event),
                None if kind.has_own_events() => Reporting::AsResourceEvent,
                None => Reporting::Silent,
            };
            let is_expiry = reporting == Reporting::As(EventType::InvitationExpired);
            changes.push(Change {
                listing: id.clone(),
                reporting,
                // The feed has no entries about the flattened list of a project's users.
                action: if kind.is_fallback() { None } else { change.action },
                before: change.before.cloned(),
                after: change.after.cloned(),
                team: change.team.cloned(),
                period: listing.period,
                once_key: if is_expiry { expired_invitation_key(scope, &change) } else { None },
                is_in_new_project,
            });
        }
    }
    changes
}

/// The key is made from the latest version of the invitation that has an expiry time.
fn expired_invitation_key(scope: &ScopeId, change: &EntryChange) -> Option<NoteKey> {
    let invitation = change.after.filter(|entry| entry.expires_at().is_some()).or(change.before)?;
    Some(NoteKey::InvitationExpired {
        scope: scope.clone(),
        address: invitation.name.to_lowercase(),
        expiry: invitation.expires_at()?.timestamp(),
    })
}

/// The change for `invitation.expiring`, if an entry is an open invitation within one of the `warn_before` windows.
fn expiry_warning(id: &ListingId, entry: &Entry, period: Period, context: Context) -> Option<Change> {
    if entry.status != Status::Pending {
        return None;
    }
    let expiry = entry.expires_at()?;
    let window = nearest_window(expiry, &context.settings.warn_before, context.now)?;

    let (scope, _) = id;
    let key = NoteKey::InvitationExpiring {
        window_seconds: window.num_seconds(),
        scope: scope.clone(),
        address: entry.name.to_lowercase(),
        expiry: expiry.timestamp(),
    };
    Some(Change {
        before: Some(entry.clone()),
        after: Some(entry.clone()),
        once_key: Some(key),
        ..Change::new(id.clone(), EventType::InvitationExpiring, period)
    })
}

/// The shortest of `windows` within which `expiry` falls, counted from `now`.
fn nearest_window(expiry: Time, windows: &[TimeDelta], now: Time) -> Option<TimeDelta> {
    if expiry <= now {
        return None;
    }
    windows.iter().copied().filter(|window| expiry - now <= *window).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_nearest_window_warns() {
        let day = |number| Time::UNIX_EPOCH + TimeDelta::days(number);
        let windows = [TimeDelta::days(7), TimeDelta::days(1)];
        for (today, expected_days) in [(12, None), (13, Some(7)), (18, Some(7)), (19, Some(1)), (20, None)] {
            let window = nearest_window(day(20), &windows, day(today));
            assert_eq!(window.map(|window| window.num_days()), expected_days, "day {today}");
        }
    }
}
