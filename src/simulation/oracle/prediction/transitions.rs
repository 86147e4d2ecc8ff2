//! Splits the difference between two versions of a membership into transitions, each of which stands for one event.
//! It follows the table of types in `docs/events.md`.

use std::collections::BTreeSet;

use super::actions::ActionKind;
use crate::fake_atlas::Kind;
use crate::simulation::oracle::Time;
use crate::simulation::oracle::truth::Membership;

#[derive(Clone, Copy, PartialEq)]
pub enum TransitionKind {
    Added,
    Removed,
    RolesChanged,
    Extended,
    CredentialChanged,
    Invited,
    InvitationAccepted,
    InvitationRejected,
    InvitationRenewed,
    InvitationExpiring,
    InvitationExpired,
    InvitationRevoked,
    JoinedTeam,
    LeftTeam,
    /// An edit that raises no event, such as a new description. It still accounts for a feed entry.
    SilentEdit,
}

impl TransitionKind {
    pub fn event_type(self) -> Option<&'static str> {
        let event_type = match self {
            Self::Added => "member.added",
            Self::Removed => "member.removed",
            Self::RolesChanged => "member.roles_changed",
            Self::Extended => "member.extended",
            Self::CredentialChanged => "member.credential_changed",
            Self::Invited => "invitation.created",
            Self::InvitationAccepted => "invitation.accepted",
            Self::InvitationRejected => "invitation.rejected",
            Self::InvitationRenewed => "invitation.renewed",
            Self::InvitationExpiring => "invitation.expiring",
            Self::InvitationExpired => "invitation.expired",
            Self::InvitationRevoked => "invitation.revoked",
            Self::JoinedTeam => "team.member_added",
            Self::LeftTeam => "team.member_removed",
            Self::SilentEdit => return None,
        };
        Some(event_type)
    }

    /// Returns the kinds of action in the feed that can cause this transition.
    pub fn causes(self) -> &'static [ActionKind] {
        match self {
            Self::Added => &[ActionKind::Invited, ActionKind::Added],
            Self::Invited | Self::InvitationRenewed => &[ActionKind::Invited],
            Self::InvitationAccepted => &[ActionKind::Added],
            Self::RolesChanged | Self::Extended | Self::SilentEdit => &[ActionKind::Edited],
            Self::Removed | Self::InvitationRevoked => &[ActionKind::Removed],
            Self::CredentialChanged => &[ActionKind::AddedSecret],
            Self::JoinedTeam => &[ActionKind::JoinedTeam],
            Self::LeftTeam => &[ActionKind::LeftTeam],
            Self::InvitationRejected | Self::InvitationExpiring | Self::InvitationExpired => &[],
        }
    }

    pub fn is_removal(self) -> bool {
        matches!(self, Self::Removed | Self::InvitationRevoked | Self::LeftTeam)
    }
}

/// A membership as one of the two polls read it. It is `None` if that poll did not list it.
pub type Version<'a> = Option<&'a Membership<'a>>;

pub struct Transition<'a> {
    pub kind: TransitionKind,
    pub before: Version<'a>,
    pub after: Version<'a>,
    /// The id of the team that was joined or left.
    pub team: Option<&'a str>,
}

impl<'a> Transition<'a> {
    /// Returns a transition that leaves the listed membership as it is.
    pub fn in_place(kind: TransitionKind, membership: &'a Membership<'a>) -> Self {
        Self { kind, before: Some(membership), after: Some(membership), team: None }
    }

    /// Returns the latest version of the membership.
    pub fn membership(&self) -> &'a Membership<'a> {
        self.after.or(self.before).unwrap()
    }
}

/// Returns the transitions that lead from one version of a membership to the next.
pub fn between<'a>(principal_kind: Kind, before: Version<'a>, after: Version<'a>, now: Time) -> Vec<Transition<'a>> {
    let mut kinds = Vec::from_iter(status_transition(before, after, now));
    if let (Some(old), Some(new)) = (before, after) {
        if is_replaced(principal_kind, old, new) {
            let mut transitions = between(principal_kind, before, None, now);
            transitions.extend(between(principal_kind, None, after, now));
            return transitions;
        }
        kinds.extend(edits(principal_kind, old, new));
    }

    let mut transitions: Vec<Transition> =
        kinds.into_iter().map(|kind| Transition { kind, before, after, team: None }).collect();
    transitions.extend(team_transitions(before, after));
    transitions
}

/// Whether the old membership ended and another began under the same name.
fn is_replaced(principal_kind: Kind, old: &Membership, new: &Membership) -> bool {
    let has_become_legacy = new.member.legacy && !old.member.legacy;
    let has_new_id = old.member.id != new.member.id && principal_kind != Kind::DatabaseUser;
    has_become_legacy || (old.status == "active" && (new.status != "active" || has_new_id))
}

fn status_transition(before: Version, after: Version, now: Time) -> Option<TransitionKind> {
    let old_status = before.map_or("unlisted", |membership| membership.status);
    let new_status = after.map_or("unlisted", |membership| membership.status);
    let old_expiry = before.and_then(|membership| membership.member.expires);
    let new_expiry = after.and_then(|membership| membership.member.expires);

    let kind = match (old_status, new_status) {
        ("unlisted", "active") => TransitionKind::Added,
        ("active", "unlisted") => TransitionKind::Removed,
        ("unlisted", "pending") => TransitionKind::Invited,
        ("pending" | "expired" | "rejected", "active") => TransitionKind::InvitationAccepted,
        ("rejected", "pending") => TransitionKind::InvitationRenewed,
        ("pending" | "expired", "pending") if new_expiry > old_expiry => TransitionKind::InvitationRenewed,
        ("unlisted" | "pending", "expired") => TransitionKind::InvitationExpired,
        ("expired", "expired") if new_expiry > old_expiry => TransitionKind::InvitationExpired,
        ("unlisted" | "pending" | "expired", "rejected") => TransitionKind::InvitationRejected,
        ("pending", "unlisted") if old_expiry <= Some(now) => TransitionKind::InvitationExpired,
        ("pending", "unlisted") => TransitionKind::InvitationRevoked,
        _ => return None,
    };
    Some(kind)
}

/// Compares the roles, secrets, expiry and description of a membership that both polls list.
fn edits(principal_kind: Kind, old: &Membership, new: &Membership) -> Vec<TransitionKind> {
    let mut kinds = Vec::new();
    if old.roles != new.roles {
        kinds.push(if new.is_live() { TransitionKind::RolesChanged } else { TransitionKind::SilentEdit });
    }
    if new.member.secrets.len() > old.member.secrets.len() {
        kinds.push(TransitionKind::CredentialChanged);
    }

    let old_expiry = old.member.expires;
    let new_expiry = new.member.expires;
    if principal_kind == Kind::DatabaseUser && old_expiry != new_expiry {
        let lasts_longer = old_expiry.is_some() && (new_expiry.is_none() || new_expiry > old_expiry);
        kinds.push(if lasts_longer { TransitionKind::Extended } else { TransitionKind::SilentEdit });
    }

    if old.member.description != new.member.description {
        kinds.push(TransitionKind::SilentEdit);
    }
    kinds
}

/// Returns the teams that were left and joined. An invitation that has ended raises no events about its teams.
fn team_transitions<'a>(before: Version<'a>, after: Version<'a>) -> Vec<Transition<'a>> {
    let are_teams_reported = match after {
        Some(new) => new.is_live(),
        None => before.is_some_and(|old| old.status == "active"),
    };
    if !are_teams_reported {
        return Vec::new();
    }

    let old_teams = teams_of(before);
    let new_teams = teams_of(after);
    let mut transitions = Vec::new();
    for team in &old_teams - &new_teams {
        transitions.push(Transition { kind: TransitionKind::LeftTeam, before, after, team: Some(team) });
    }
    for team in &new_teams - &old_teams {
        transitions.push(Transition { kind: TransitionKind::JoinedTeam, before, after, team: Some(team) });
    }
    transitions
}

fn teams_of(version: Version<'_>) -> BTreeSet<&str> {
    match version {
        Some(membership) => membership.member.teams.iter().map(String::as_str).collect(),
        None => BTreeSet::new(),
    }
}
