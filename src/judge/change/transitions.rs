//! Splits the difference between two versions of an entry into the things that happened to it.

use super::action::Action;
use crate::judge::diff::Difference;
use crate::judge::diff::entries::same_address;
use crate::model::{Entry, EventType, ListingKind, PrincipalKind, Status, TeamId, Time};

/// One thing that happened to an entry. A user who accepted an invitation and joined a team has two of these.
pub struct EntryChange<'a> {
    /// None if no event type is specific to it.
    pub event: Option<EventType>,
    /// None if Atlas logs no feed entry for it.
    pub action: Option<Action>,
    pub before: Option<&'a Entry>,
    pub after: Option<&'a Entry>,
    pub team: Option<&'a TeamId>,
}

/// The event for a change of status, and the action that causes that change.
struct StatusTransition {
    event: EventType,
    action: Option<Action>,
}

impl StatusTransition {
    fn logged(event: EventType, action: Action) -> Self {
        Self { event, action: Some(action) }
    }

    fn unlogged(event: EventType) -> Self {
        Self { event, action: None }
    }
}

pub fn split(kind: ListingKind, difference: &Difference, now: Time) -> Vec<EntryChange<'_>> {
    let before = difference.before.as_ref();
    let after = difference.after.as_ref();
    if kind.principal().is_none() {
        return vec![resource_change(kind, before, after)];
    }

    if let (Some(old), Some(new)) = (before, after)
        && has_left_and_returned(old, new)
    {
        let mut changes = principal_changes(kind, before, None, now);
        changes.extend(principal_changes(kind, None, after, now));
        return changes;
    }
    principal_changes(kind, before, after, now)
}

/// The change to an entry that is not a principal, such as a project's name, a setting, a network or a custom role.
fn resource_change<'a>(kind: ListingKind, before: Option<&'a Entry>, after: Option<&'a Entry>) -> EntryChange<'a> {
    let action = match after.and_then(|entry| entry.value().as_bool()) {
        Some(true) => Action::SwitchOn,
        Some(false) => Action::SwitchOff,
        None if before.is_none() => Action::Add,
        None if after.is_none() => Action::Remove,
        None => Action::Edit,
    };

    let is_project = kind == ListingKind::Project;
    let event = if is_project && action == Action::Add {
        Some(EventType::ProjectAdded)
    } else if is_project && action == Action::Edit {
        Some(EventType::ProjectRenamed)
    } else {
        None
    };
    EntryChange { event, action: Some(action), before, after, team: None }
}

/// An active member who turns into an invitation, or into an account with another id, has left and come back.
fn has_left_and_returned(old: &Entry, new: &Entry) -> bool {
    let is_another_account = new.status == Status::Active && old.id != new.id;
    old.status == Status::Active && (new.status.is_invitation() || is_another_account)
}

fn principal_changes<'a>(
    kind: ListingKind,
    before: Option<&'a Entry>,
    after: Option<&'a Entry>,
    now: Time,
) -> Vec<EntryChange<'a>> {
    let mut changes = Vec::new();
    if let Some(StatusTransition { event, action }) = status_transition(before, after, now) {
        changes.push(EntryChange { event: Some(event), action, before, after, team: None });
    }
    if let (Some(old), Some(new)) = (before, after) {
        changes.extend(edits(kind, old, new));
    }
    changes.extend(team_changes(before, after));
    changes
}

/// The table of transitions between two statuses. None stands for an entry that is not listed.
fn status_transition(before: Option<&Entry>, after: Option<&Entry>, now: Time) -> Option<StatusTransition> {
    use Status::{Active, Expired, Other, Pending, Rejected};

    let is_extended = after.and_then(Entry::expires_at) > before.and_then(Entry::expires_at);
    let has_lapsed = before.is_some_and(|old| old.has_lapsed(now));
    let transition = match (before.map(|old| &old.status), after.map(|new| &new.status)) {
        (None, Some(Active | Other(_))) => StatusTransition::logged(EventType::MemberAdded, Action::Add),
        (Some(Active | Other(_)), None) => StatusTransition::logged(EventType::MemberRemoved, Action::Remove),
        (None, Some(Pending)) => StatusTransition::logged(EventType::InvitationCreated, Action::Invite),
        (Some(old @ Other(_)), Some(new)) | (Some(old), Some(new @ Other(_))) => {
            if old == new {
                return None;
            }
            StatusTransition::unlogged(EventType::StatusChanged)
        }
        (Some(Pending | Expired | Rejected), Some(Active)) => {
            StatusTransition::logged(EventType::InvitationAccepted, Action::Accept)
        }
        (Some(Rejected), Some(Pending)) => StatusTransition::logged(EventType::InvitationRenewed, Action::Invite),
        (Some(Pending | Expired), Some(Pending)) if is_extended => {
            StatusTransition::logged(EventType::InvitationRenewed, Action::Invite)
        }
        (None | Some(Pending), Some(Expired)) => StatusTransition::unlogged(EventType::InvitationExpired),
        // The invitation was renewed and expired again between the two reads.
        (Some(Expired), Some(Expired)) if is_extended => StatusTransition::unlogged(EventType::InvitationExpired),
        (None | Some(Pending | Expired), Some(Rejected)) => StatusTransition::unlogged(EventType::InvitationRejected),
        (Some(Pending), None) if has_lapsed => StatusTransition::unlogged(EventType::InvitationExpired),
        (Some(Pending), None) => StatusTransition::logged(EventType::InvitationRevoked, Action::Remove),
        // An active member who turned into an invitation has already been split into a removal and an arrival.
        (Some(Active), Some(Active | Pending | Expired | Rejected))
        | (Some(Pending | Expired), Some(Pending))
        | (Some(Expired | Rejected), Some(Expired))
        | (Some(Rejected), Some(Rejected))
        | (None | Some(Expired | Rejected), None) => return None,
    };
    Some(transition)
}

/// The changes to a principal that both reads list, apart from its status and its teams.
fn edits<'a>(kind: ListingKind, old: &'a Entry, new: &'a Entry) -> Vec<EntryChange<'a>> {
    let change = |event, action| EntryChange { event, action, before: Some(old), after: Some(new), team: None };
    let old_detail = old.detail();
    let new_detail = new.detail();
    let mut changes = Vec::new();

    if !same_address(old, new) {
        changes.push(change(Some(EventType::MemberRenamed), None));
    }
    if old.roles != new.roles {
        let event = if new.status.is_live() { Some(EventType::RolesChanged) } else { None };
        changes.push(change(event, Some(Action::Edit)));
    }
    if old_detail.until != new_detail.until {
        let event = if old_detail.ends_before(new_detail) { Some(EventType::MemberExtended) } else { None };
        changes.push(change(event, Some(Action::Edit)));
    }

    // The feed logs every edit of a database user in the same way. An edit that raises no event must therefore still
    // claim its feed entry, which would otherwise be taken for a new password.
    let has_other_edit = old_detail.value != new_detail.value || old_detail.description != new_detail.description;
    if has_other_edit && kind.principal() == Some(PrincipalKind::DatabaseUser) {
        changes.push(change(None, Some(Action::Edit)));
    }

    // Each new secret has its own feed entry, and one event reports them all.
    for index in 0..count_new_secrets(old, new) {
        let event = if index == 0 { Some(EventType::CredentialChanged) } else { None };
        changes.push(change(event, Some(Action::AddSecret)));
    }
    changes
}

/// No secret counts as new if the old entry's secrets were not recorded.
fn count_new_secrets(old: &Entry, new: &Entry) -> usize {
    let Some(old_secrets) = &old.detail().secrets else { return 0 };
    new.secrets().iter().filter(|secret| old_secrets.iter().all(|known| known.id != secret.id)).count()
}

fn team_changes<'a>(before: Option<&'a Entry>, after: Option<&'a Entry>) -> Vec<EntryChange<'a>> {
    // An invitation that ends takes its teams with it, and the invitation's own event covers that.
    let is_ended_invitation = match after {
        Some(new) => !new.status.is_live(),
        None => before.is_none_or(|old| old.status.is_invitation()),
    };
    if is_ended_invitation {
        return Vec::new();
    }

    let change =
        |event, action, team| EntryChange { event: Some(event), action: Some(action), before, after, team: Some(team) };
    let mut changes = Vec::new();
    for team in teams_only_in(before, after) {
        changes.push(change(EventType::TeamMemberRemoved, Action::LeaveTeam, team));
    }
    for team in teams_only_in(after, before) {
        changes.push(change(EventType::TeamMemberAdded, Action::JoinTeam, team));
    }
    changes
}

/// The teams that `entry` is in and `other` is not.
fn teams_only_in<'a>(entry: Option<&'a Entry>, other: Option<&Entry>) -> Vec<&'a TeamId> {
    let Some(entry) = entry else { return Vec::new() };
    entry.teams.iter().filter(|team| other.is_none_or(|other| !other.teams.contains(*team))).collect()
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;

    use super::*;
    use crate::judge::diff::entries::{compare, normalise};
    use crate::model::{Invitation, Listing, Role, StoredEntry};

    fn day(number: i64) -> Time {
        Time::UNIX_EPOCH + TimeDelta::days(number)
    }

    /// Parses "status[@expiry day] [id] [address] [role]". The status "absent" stands for no entry.
    fn entry(spec: &str) -> Option<Entry> {
        let mut words = spec.split(' ');
        let first_word = words.next()?;
        let (status, expiry_day) = first_word.split_once('@').unwrap_or((first_word, ""));
        let status = match status {
            "absent" => return None,
            "active" => Status::Active,
            "pending" => Status::Pending,
            "expired" => Status::Expired,
            "rejected" => Status::Rejected,
            other => Status::Other(other.into()),
        };
        let id = words.next().unwrap_or("1");
        let address = words.next().unwrap_or("a@x");
        let role = Role::named(words.next().unwrap_or("R"));

        let mut entry = Entry { status, roles: [role].into(), ..Entry::new(id, address) };
        if entry.status.is_invitation() {
            let expires_at = expiry_day.parse().ok().map(day);
            entry.invitation = Some(Invitation { expires_at, ..Invitation::default() });
        }
        Some(entry)
    }

    /// The types of the events that are raised when a project's only user goes from `before` to `after`.
    fn event_types(before: Option<Entry>, after: Option<Entry>, now: Time) -> Vec<String> {
        let stored = before.map(|entry| StoredEntry { row: 1, from: day(0), entry });
        let mut listing = Listing { entries: Vec::from_iter(after), ..Listing::default() };
        normalise(&mut listing, now);

        let delta = compare(ListingKind::ProjectUsers, stored.as_slice(), &Vec::from_iter(&listing.entries));
        let changes = delta.differences.iter().flat_map(|difference| split(ListingKind::ProjectUsers, difference, now));
        changes.filter_map(|change| change.event).map(|event| event.to_string()).collect()
    }

    #[test]
    fn every_row_of_the_table() {
        let now = day(10);
        for (before, after, expected) in [
            ("absent", "active", "member.added"),
            ("active", "absent", "member.removed"),
            ("active", "active", ""),
            ("active", "active 1 a@x S", "member.roles_changed"),
            ("pending@20", "pending@20 1 a@x S", "member.roles_changed"),
            ("pending@20", "active 1 a@x S", "invitation.accepted member.roles_changed"),
            ("active", "active 1 b@x", "member.renamed"),
            ("active", "active 1 A@X", ""),
            ("active", "active 2 a@x", "member.removed member.added"),
            ("absent", "pending@20", "invitation.created"),
            ("active", "pending@20", "member.removed invitation.created"),
            ("pending@20", "active 2 A@x", "invitation.accepted"),
            ("expired@5", "active", "invitation.accepted"),
            ("rejected", "active 2", "invitation.accepted"),
            ("pending@20", "expired@20", "invitation.expired"),
            ("pending@9", "pending@9", "invitation.expired"),
            ("pending@9", "absent", "invitation.expired"),
            ("expired@9", "pending@9", ""),
            ("expired@5", "expired@9", "invitation.expired"),
            ("expired@5", "expired@5 2", ""),
            ("pending@20", "rejected", "invitation.rejected"),
            ("pending@20", "absent", "invitation.revoked"),
            ("pending@20", "pending@30 2", "invitation.renewed"),
            ("pending@20", "pending@20 2", ""),
            ("expired@5", "pending@30", "invitation.renewed"),
            ("rejected", "pending@30", "invitation.renewed"),
            ("absent", "expired@5", "invitation.expired"),
            ("absent", "rejected", "invitation.rejected"),
            ("expired@5", "absent", ""),
            ("rejected", "absent", ""),
            ("active", "LOCKED", "member.status_changed"),
            ("LOCKED", "pending@20", "member.status_changed"),
            ("LOCKED", "LOCKED", ""),
            ("LOCKED", "LOCKED 1 a@x S", "member.roles_changed"),
            ("LOCKED", "absent", "member.removed"),
        ] {
            let types = event_types(entry(before), entry(after), now);
            assert_eq!(types.join(" "), expected, "{before} -> {after}");
        }
    }
}
