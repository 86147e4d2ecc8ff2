//! Which changes a difference stands for: the table of transitions.

use crate::model::{
    Effect, Entry, EventType, ListingId, ListingKind, NoteKey, PrincipalKind, RoleChange, Status, Switch, TeamId, Time,
};
use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::diff::entries::same_address;
use super::diff::{Diff, Difference, ListingDiff, Period, Treatment};

/// What someone did to bring a change about, which says what its feed entry is like.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// They may have been invited first.
    Add,
    Invite,
    Accept,
    Edit,
    Remove,
    JoinTeam,
    LeaveTeam,
    AddSecret,
    SwitchOn,
    SwitchOff,
}

impl Action {
    pub fn is_logged_as(self, effect: Effect) -> bool {
        matches!(
            (self, effect),
            (Self::Add, Effect::Invited | Effect::Granted)
                | (Self::Invite, Effect::Invited)
                | (Self::Accept, Effect::Granted)
                | (Self::Edit, Effect::Changed | Effect::Updated)
                | (Self::Remove, Effect::Removed)
                | (Self::JoinTeam, Effect::JoinedTeam)
                | (Self::LeaveTeam, Effect::LeftTeam)
                | (Self::AddSecret, Effect::SecretAdded)
                | (Self::SwitchOn, Effect::Set(_, Switch::On))
                | (Self::SwitchOff, Effect::Set(_, Switch::Off))
                | (_, Effect::Set(_, Switch::Other))
        )
    }
}

/// How a change is told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reporting {
    As(EventType),
    /// Its listing holds no principals, and its source says.
    BySource,
    /// It raises no event of its own. It still has a feed entry, which must not be taken for anything else.
    Not,
}

#[derive(Clone, Debug)]
pub struct Change {
    pub listing: ListingId,
    pub telling: Reporting,
    /// None if time alone did it.
    pub action: Option<Action>,
    pub before: Option<Entry>,
    pub after: Option<Entry>,
    /// The id of the team that they joined or left.
    pub team: Option<TeamId>,
    pub period: Period,
    /// For what can come up again and is told only once.
    pub once: Option<NoteKey>,
    /// It is from the first read of a new project, so `project.added` normally stands for it.
    pub is_in_new_project: bool,
}

impl Change {
    /// A new password or secret that only the feed shows, so that the entry is the same before and after.
    pub fn new_credential(listing: ListingId, holder: &Entry) -> Self {
        Self {
            listing,
            telling: Reporting::As(EventType::CredentialChanged),
            action: None,
            before: Some(holder.clone()),
            after: Some(holder.clone()),
            team: None,
            period: Period::default(),
            once: None,
            is_in_new_project: false,
        }
    }

    pub fn roles(&self) -> RoleChange {
        let roles_of = |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.roles.clone()).unwrap_or_default();
        RoleChange::new(roles_of(&self.before), roles_of(&self.after))
    }

    pub fn entry(&self) -> Option<&Entry> {
        self.after.as_ref().or(self.before.as_ref())
    }

    pub fn is(&self, kind: EventType) -> bool {
        self.telling == Reporting::As(kind)
    }

    pub fn takes_away(&self) -> bool {
        matches!(self.action, Some(Action::Remove | Action::LeaveTeam))
    }
}

/// One change of an entry.
struct Step<'a> {
    event: Option<EventType>,
    action: Option<Action>,
    before: Option<&'a Entry>,
    after: Option<&'a Entry>,
    team: Option<&'a TeamId>,
}

/// The projects' own first, then the organization's, then those within each project in the order of their names.
pub fn all(diff: &Diff, context: Context) -> Vec<Change> {
    let mut changes = Vec::new();
    for (project, period) in &diff.gone_projects {
        let (listing, telling) = ((project.clone(), ListingKind::Project), Reporting::As(EventType::ProjectRemoved));
        let (before, after, team, once) = Default::default();
        changes.push(Change {
            listing,
            telling,
            action: Some(Action::Remove),
            before,
            after,
            team,
            period: *period,
            once,
            is_in_new_project: false,
        });
    }
    for (id, listing) in &diff.listings {
        changes.extend(in_listing(id, listing, context));
    }
    changes.sort_by_cached_key(|Change { listing: (scope, kind), .. }| {
        let name = diff.transaction.listings.named(scope).name.to_lowercase();
        (*kind != ListingKind::Project, kind.principal().is_none(), scope != context.org, name)
    });
    changes
}

fn in_listing(id @ (scope, kind): &ListingId, listing: &ListingDiff, context: Context) -> Vec<Change> {
    let change = |step: Step, telling: Reporting, once| {
        let (before, after, team) = (step.before.cloned(), step.after.cloned(), step.team.cloned());
        // The feed does not speak of the flattened list.
        let action = step.action.filter(|_| !kind.is_fallback());
        Change {
            listing: id.clone(),
            telling,
            action,
            before,
            after,
            team,
            period: listing.period,
            once,
            is_in_new_project: false,
        }
    };
    let is_in_new_project = listing.treatment == Treatment::NewProject && *kind != ListingKind::Project;
    // Only an `[[expected]]` rule can keep `project.added` from being delivered. Without any, it stands for everything.
    let needs_no_event = is_in_new_project && context.settings.expected.is_empty();
    let mut changes = Vec::new();
    for difference in &listing.differences {
        let steps = match kind.principal() {
            Some(_) => of_a_principal(*kind, difference, context.now),
            None => vec![of_a_thing(*kind, difference)],
        };
        for step in steps {
            let telling = match step.event {
                _ if needs_no_event => Reporting::Not,
                Some(event) => Reporting::As(event),
                None if kind.has_own_events() => Reporting::BySource,
                None => Reporting::Not,
            };
            let expired = step.after.into_iter().chain(step.before).find_map(|it| Some((it, it.expires_at()?)));
            let once = expired.filter(|_| telling == Reporting::As(EventType::InvitationExpired)).map(|(entry, at)| {
                NoteKey::InvitationExpired {
                    scope: scope.clone(),
                    address: entry.name.to_lowercase(),
                    expiry: at.timestamp(),
                }
            });
            changes.push(Change { is_in_new_project, ..change(step, telling, once) });
        }
    }

    for entry in listing.entries.iter().filter(|entry| entry.status == Status::Pending) {
        let Some(expiry) = entry.expires_at() else { continue };
        let Some(window) = nearest_window(expiry, &context.settings.warn_before, context.now) else { continue };
        let (window_seconds, address) = (window.num_seconds(), entry.name.to_lowercase());
        let once =
            NoteKey::InvitationExpiring { window_seconds, scope: scope.clone(), address, expiry: expiry.timestamp() };
        let step = Step { event: None, action: None, before: Some(entry), after: Some(entry), team: None };
        changes.push(change(step, Reporting::As(EventType::InvitationExpiring), Some(once)));
    }
    changes
}

/// A project's name, a setting, a network or a custom role.
fn of_a_thing(kind: ListingKind, Difference { before, after }: &Difference) -> Step<'_> {
    let action = match (before, after.as_ref().map(Entry::value)) {
        (_, Some(value)) if value == true => Action::SwitchOn,
        (_, Some(value)) if value == false => Action::SwitchOff,
        (None, _) => Action::Add,
        (_, None) => Action::Remove,
        (Some(_), Some(_)) => Action::Edit,
    };
    let event = match action {
        Action::Add if kind == ListingKind::Project => Some(EventType::ProjectAdded),
        Action::Edit if kind == ListingKind::Project => Some(EventType::ProjectRenamed),
        _ => None,
    };
    Step { event, action: Some(action), before: before.as_ref(), after: after.as_ref(), team: None }
}

fn of_a_principal(kind: ListingKind, difference: &Difference, now: Time) -> Vec<Step<'_>> {
    match (difference.before.as_ref(), difference.after.as_ref()) {
        (Some(old), Some(new)) if is_another_membership(old, new) => {
            steps(kind, Some(old), None, now).into_iter().chain(steps(kind, None, Some(new), now)).collect()
        }
        (before, after) => steps(kind, before, after, now),
    }
}

fn steps<'a>(kind: ListingKind, before: Option<&'a Entry>, after: Option<&'a Entry>, now: Time) -> Vec<Step<'a>> {
    let mut steps = Vec::new();
    let mut add = |event: Option<EventType>, action: Option<Action>, team: Option<&'a TeamId>| {
        steps.push(Step { event, action, before, after, team });
    };
    if let Some(event) = status_event(before, after, now) {
        add(Some(event), action_behind(event), None);
    }
    if let (Some(old), Some(new)) = (before, after) {
        let (was, is) = (old.detail(), new.detail());
        if !same_address(old, new) {
            add(Some(EventType::MemberRenamed), None, None);
        }
        if old.roles != new.roles {
            add(new.status.is_live().then_some(EventType::RolesChanged), Some(Action::Edit), None);
        }
        if was.until != is.until {
            add(was.ends_before(is).then_some(EventType::MemberExtended), Some(Action::Edit), None);
        }
        // Only for a database user does the feed not say what an edit was about.
        if kind.principal() == Some(PrincipalKind::DatabaseUser)
            && (&was.value, &was.description) != (&is.value, &is.description)
        {
            add(None, Some(Action::Edit), None);
        }
        let is_new =
            |id: &String| was.secrets.as_ref().is_some_and(|known| known.iter().all(|secret| secret.id != *id));
        for (index, _) in new.secrets().iter().filter(|secret| is_new(&secret.id)).enumerate() {
            add((index == 0).then_some(EventType::CredentialChanged), Some(Action::AddSecret), None);
        }
    }

    // An invitation that ends takes its teams with it, and one event says so.
    if after.map_or(before.is_some_and(|old| !old.status.is_invitation()), |new| new.status.is_live()) {
        let only_in = |one: Option<&'a Entry>, other: Option<&'a Entry>| {
            one.into_iter()
                .flat_map(|it| &it.teams)
                .filter(move |team| other.is_none_or(|it| !it.teams.contains(*team)))
        };
        only_in(before, after)
            .for_each(|team| add(Some(EventType::TeamMemberRemoved), Some(Action::LeaveTeam), Some(team)));
        only_in(after, before)
            .for_each(|team| add(Some(EventType::TeamMemberAdded), Some(Action::JoinTeam), Some(team)));
    }
    steps
}

fn action_behind(status_event: EventType) -> Option<Action> {
    match status_event {
        EventType::MemberAdded => Some(Action::Add),
        EventType::InvitationCreated | EventType::InvitationRenewed => Some(Action::Invite),
        EventType::InvitationAccepted => Some(Action::Accept),
        EventType::MemberRemoved | EventType::InvitationRevoked => Some(Action::Remove),
        _ => None,
    }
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
fn nearest_window(expiry: Time, windows: &[TimeDelta], now: Time) -> Option<TimeDelta> {
    windows.iter().copied().filter(|window| expiry > now && expiry - now <= *window).min()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::judge::diff::entries::{compare, normalise};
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
        .map(|e| Entry { roles: [crate::model::Role::named(words.next().unwrap_or("R"))].into(), ..e })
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
            let held: Vec<_> =
                entry(before).map(|entry| StoredEntry { row: 1, from: day(0), entry }).into_iter().collect();
            let mut read = crate::model::Listing { entries: entry(after).into_iter().collect(), ..Default::default() };
            normalise(&mut read, now);
            let changes = compare(ListingKind::ProjectUsers, &held, &Vec::from_iter(&read.entries)).differences;
            let found = changes.iter().flat_map(|c| of_a_principal(ListingKind::ProjectUsers, c, now));
            let types: Vec<_> = found.filter_map(|step| Some(step.event?.to_string())).collect();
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
