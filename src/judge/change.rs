//! The transition table: which events one principal's change stands for.

use chrono::TimeDelta;

use super::compare::{Difference, same_address};
use crate::model::{Entry, EventType, Kind, Principal, ScopeId, Status, Time};

/// An event as far as one listing can tell it. `members` adds what takes the other listings.
#[derive(Clone, Debug)]
pub struct Change {
    pub kind: EventType,
    pub listing: Kind,
    pub scope: ScopeId,
    pub principal: Principal,
    pub before: Option<Entry>,
    pub after: Option<Entry>,
    pub team: Option<String>,
    /// The key of its mark, if it can come up again and must be told only once.
    pub once: Option<String>,
}

impl Change {
    pub fn new(
        kind: EventType,
        listing: Kind,
        scope: &ScopeId,
        before: Option<&Entry>,
        after: Option<&Entry>,
    ) -> Option<Self> {
        let principal = after.or(before)?.principal(listing.principal()?);
        let (before, after) = (before.cloned(), after.cloned());
        let mut finding =
            Self { kind, listing, scope: scope.clone(), principal, before, after, team: None, once: None };
        if kind == EventType::InvitationExpired {
            finding.once = finding.invitation_key("expired");
        }
        Some(finding)
    }

    pub fn takes_away(&self) -> bool {
        matches!(self.kind, EventType::MemberRemoved | EventType::TeamMemberRemoved | EventType::InvitationRevoked)
    }

    /// Identifies an invitation by its expiry, so that a renewed one starts afresh.
    fn invitation_key(&self, what: &str) -> Option<String> {
        let expiry = self.after.iter().chain(&self.before).find_map(Entry::expires_at)?;
        Some(format!("{what}:{}:{}:{}", self.scope, self.principal.name.to_lowercase(), expiry.timestamp()))
    }
}

pub fn findings(listing: Kind, scope: &ScopeId, change: &Difference, now: Time) -> Vec<Change> {
    let (before, after) = (change.before.as_ref(), change.after.as_ref());
    let mut found = Vec::new();
    if let (Some(old), Some(new)) = (before, after)
        && is_another_membership(old, new)
    {
        found.extend(findings(listing, scope, &Difference { before: Some(old.clone()), after: None }, now));
        found.extend(findings(listing, scope, &Difference { before: None, after: Some(new.clone()) }, now));
        return found;
    }

    let mut kinds: Vec<EventType> = status_event(before, after, now).into_iter().collect();
    if let (Some(old), Some(new)) = (before, after) {
        if !same_address(old, new) {
            kinds.push(EventType::MemberRenamed);
        }
        if old.roles != new.roles && new.status.is_live() {
            kinds.push(EventType::RolesChanged);
        }
        if old.detail().ends_before(new.detail()) {
            kinds.push(EventType::MemberExtended);
        }
        let known = old.detail().secrets.as_ref();
        if known.is_some_and(|known| new.secrets().iter().any(|secret| known.iter().all(|it| it.id != secret.id))) {
            kinds.push(EventType::CredentialChanged);
        }
    }
    found.extend(kinds.into_iter().filter_map(|kind| Change::new(kind, listing, scope, before, after)));

    // An invitation that ends takes its teams with it, and one event says so.
    if after.map_or(before.is_some_and(|old| !old.status.is_invitation()), |new| new.status.is_live()) {
        let teams = |entry: Option<&Entry>| entry.map(|e| e.teams.clone()).unwrap_or_default();
        let (was, is) = (teams(before), teams(after));
        let left = was.difference(&is).map(|team| (EventType::TeamMemberRemoved, team));
        for (kind, team) in left.chain(is.difference(&was).map(|team| (EventType::TeamMemberAdded, team))) {
            let finding = Change::new(kind, listing, scope, before, after);
            found.extend(finding.map(|finding| Change { team: Some(team.clone()), ..finding }));
        }
    }
    found
}

/// An active member who turns into an invitation, or into another account, left and came back.
fn is_another_membership(old: &Entry, new: &Entry) -> bool {
    old.status == Status::Active && (new.status.is_invitation() || new.status == Status::Active && old.id != new.id)
}

fn status_event(before: Option<&Entry>, after: Option<&Entry>, now: Time) -> Option<EventType> {
    use EventType::*;
    use Status::*;
    let extended = after.and_then(Entry::expires_at) > before.and_then(Entry::expires_at);
    Some(match (before.map(|e| &e.status), after.map(|e| &e.status)) {
        (None, Some(Active | Other(_))) => MemberAdded,
        (Some(Active | Other(_)), None) => MemberRemoved,
        (None, Some(Pending)) => InvitationCreated,
        (Some(old @ Other(_)), Some(new)) | (Some(old), Some(new @ Other(_))) if old != new => StatusChanged,
        (Some(Pending | Expired | Rejected), Some(Active)) => InvitationAccepted,
        (Some(Rejected), Some(Pending)) => InvitationRenewed,
        (Some(Pending | Expired), Some(Pending)) if extended => InvitationRenewed,
        (None | Some(Pending), Some(Expired)) => InvitationExpired,
        (Some(Expired), Some(Expired)) if extended => InvitationExpired,
        (None | Some(Pending | Expired), Some(Rejected)) => InvitationRejected,
        (Some(Pending), None) if before.is_some_and(|old| old.has_lapsed(now)) => InvitationExpired,
        (Some(Pending), None) => InvitationRevoked,
        _ => return None,
    })
}

/// The narrowest of `windows` that `expiry` is inside.
pub fn nearest_window(expiry: Time, windows: &[TimeDelta], now: Time) -> Option<TimeDelta> {
    windows.iter().copied().filter(|window| expiry > now && expiry - now <= *window).min()
}

/// The warning for a pending invitation that is inside a window.
pub fn expiring(listing: Kind, scope: &ScopeId, entry: &Entry, windows: &[TimeDelta], now: Time) -> Option<Change> {
    let window = nearest_window(entry.expires_at().filter(|_| entry.status == Status::Pending)?, windows, now)?;
    let mut finding = Change::new(EventType::InvitationExpiring, listing, scope, Some(entry), Some(entry))?;
    finding.once = finding.invitation_key(&format!("expiring-{}", window.num_seconds()));
    Some(finding)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::judge::compare::{compare, settle};
    use crate::model::{Invitation, StoredEntry};

    fn day(n: i64) -> Time {
        Time::UNIX_EPOCH + TimeDelta::days(n)
    }

    /// "status[@expiry day] [id] [address] [role]"
    fn entry(spec: &str) -> Option<Entry> {
        let mut words = spec.split(' ');
        let first = words.next()?;
        let (status, expiry) = first.split_once('@').map_or((first, None), |(s, d)| (s, d.parse().ok().map(day)));
        let status = match status {
            "absent" => return None,
            "active" => Status::Active,
            "pending" => Status::Pending,
            "expired" => Status::Expired,
            "rejected" => Status::Rejected,
            other => Status::Other(other.into()),
        };
        Some(Entry {
            invitation: status.is_invitation().then(|| Invitation { expires_at: expiry, ..Default::default() }),
            status,
            ..Entry::new(words.next().unwrap_or("1"), words.next().unwrap_or("a@x"))
        })
        .map(|e| Entry { roles: [words.next().unwrap_or("R").to_owned()].into(), ..e })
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
            ("LOCKED", "absent", "member.removed"),
        ] {
            let held: Vec<_> =
                entry(before).map(|entry| StoredEntry { row: 1, from: day(0), entry }).into_iter().collect();
            let mut read = crate::model::Listing { entries: entry(after).into_iter().collect(), ..Default::default() };
            settle(&mut read, now);
            let changes = compare(Kind::ProjectUsers, &held, &Vec::from_iter(&read.entries)).changes;
            let found = changes.iter().flat_map(|c| findings(Kind::ProjectUsers, &ScopeId::default(), c, now));
            let types: Vec<_> = found.map(|f| f.kind.to_string()).collect();
            assert_eq!(types.join(" "), expected, "{before} -> {after}");
        }
    }

    #[test]
    fn only_the_nearest_window_warns() {
        let windows = [TimeDelta::days(7), TimeDelta::days(1)];
        let at = |today| nearest_window(day(20), &windows, day(today)).map(|w| w.num_days());
        assert_eq!([at(12), at(13), at(18), at(19), at(20)], [None, Some(7), Some(7), Some(1), None]);
    }
}
