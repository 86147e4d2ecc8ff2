//! The events that the change of one seat stands for, and the actor of each.

use std::collections::BTreeSet;

use crate::fake_atlas::Kind;
use crate::simulation::oracle::Time;
use crate::simulation::oracle::stories::{Deed, Story};
use crate::simulation::oracle::truth::Seat;

/// One event's worth of a seat's change.
pub struct Move<'a> {
    pub kind: &'static str,
    pub before: Option<&'a Seat<'a>>,
    pub after: Option<&'a Seat<'a>>,
    pub team: Option<&'a String>,
}

impl Move<'_> {
    /// The deeds that bring it about.
    pub fn causes(&self) -> &'static [Deed] {
        match self.kind {
            "member.added" => &[Deed::Invited, Deed::Added],
            "invitation.created" | "invitation.renewed" => &[Deed::Invited],
            "invitation.accepted" => &[Deed::Added],
            "member.roles_changed" | "member.extended" | "edit" => &[Deed::Edited],
            "member.removed" | "invitation.revoked" => &[Deed::Removed],
            "member.credential_changed" => &[Deed::GotSecret],
            "team.member_added" => &[Deed::JoinedTeam],
            "team.member_removed" => &[Deed::LeftTeam],
            _ => &[],
        }
    }

    pub fn is_loss(&self) -> bool {
        ["member.removed", "invitation.revoked", "team.member_removed"].contains(&self.kind)
    }
}

/// The manual's table of types. An "edit" is a change that raises no event.
pub fn moves<'a>(kind: Kind, before: Option<&'a Seat<'a>>, after: Option<&'a Seat<'a>>, now: Time) -> Vec<Move<'a>> {
    if let (Some(old), Some(new)) = (before, after)
        && (new.member.legacy && !old.member.legacy
            || old.status == "active"
                && (new.status != "active" || old.member.id != new.member.id && kind != Kind::DatabaseUser))
    {
        return [moves(kind, before, None, now), moves(kind, None, after, now)].into_iter().flatten().collect();
    }
    let [old_end, new_end] = [before, after].map(|seat| seat.and_then(|it| it.member.expires));
    let mut kinds = Vec::from_iter(match (before.map_or("", |it| it.status), after.map_or("", |it| it.status)) {
        ("", "active") => Some("member.added"),
        ("active", "") => Some("member.removed"),
        ("", "pending") => Some("invitation.created"),
        ("pending" | "expired" | "rejected", "active") => Some("invitation.accepted"),
        ("rejected", "pending") => Some("invitation.renewed"),
        ("pending" | "expired", "pending") if new_end > old_end => Some("invitation.renewed"),
        ("" | "pending", "expired") => Some("invitation.expired"),
        ("expired", "expired") if new_end > old_end => Some("invitation.expired"),
        ("" | "pending" | "expired", "rejected") => Some("invitation.rejected"),
        ("pending", "") if old_end <= Some(now) => Some("invitation.expired"),
        ("pending", "") => Some("invitation.revoked"),
        _ => None,
    });
    if let (Some(old), Some(new)) = (before, after) {
        kinds.extend((old.roles != new.roles).then_some(if new.is_live() { "member.roles_changed" } else { "edit" }));
        kinds.extend((new.member.secrets.len() > old.member.secrets.len()).then_some("member.credential_changed"));
        let lasts_longer = old_end.is_some() && (new_end.is_none() || new_end > old_end);
        let end = if lasts_longer { "member.extended" } else { "edit" };
        kinds.extend((kind == Kind::DatabaseUser && old_end != new_end).then_some(end));
        kinds.extend((old.member.description != new.member.description).then_some("edit"));
    }
    let mut moves: Vec<Move> = kinds.into_iter().map(|kind| Move { kind, before, after, team: None }).collect();
    if after.map_or(before.is_some_and(|old| old.status == "active"), Seat::is_live) {
        let teams = |seat: Option<&'a Seat>| seat.into_iter().flat_map(|it| &it.member.teams).collect::<BTreeSet<_>>();
        for (kind, from, to) in [("team.member_removed", before, after), ("team.member_added", after, before)] {
            moves.extend((&teams(from) - &teams(to)).into_iter().map(|team| Move {
                kind,
                before,
                after,
                team: Some(team),
            }));
        }
    }
    moves
}

/// The actor of a move: whoever did all that can have brought it about.
pub fn who_did(it: &Move, all: &[Move], story: &Story, name: &str) -> String {
    let (causes, rivals) = (it.causes(), all.iter().filter(|other| other.kind == it.kind).count());
    let found = story.only(causes).0.len();
    let departure = if it.team.is_some() { Deed::Removed } else { Deed::Departed };
    let mut up_to_the_last_cause = story.0.iter().rev().skip_while(|(deed, _)| !causes.contains(deed));
    let may_have_left_another_team = it.team.is_some()
        && story.count(departure) > 0
        && up_to_the_last_cause.clone().any(|(deed, _)| *deed == Deed::JoinedTeam);
    let has_departed_earlier = up_to_the_last_cause.any(|(deed, _)| *deed == departure);
    if it.is_loss() && (found < rivals || has_departed_earlier || may_have_left_another_team) {
        return if story.count(departure) > 0 { story.sole_actor(&[departure, causes[0]]) } else { String::new() };
    }
    // Giving or changing roles had a hand in a gain, unless it explains a change of its own.
    let is_unclaimed = |deed: &Deed| all.iter().all(|other| !other.causes().contains(deed));
    let is_about_roles =
        !it.is_loss() && it.team.is_none() && it.kind != "member.credential_changed" && !causes.is_empty();
    let hands =
        [Deed::Invited, Deed::Added, Deed::Edited].into_iter().filter(|deed| is_about_roles && is_unclaimed(deed));
    let hands: Vec<Deed> = hands.chain(causes.iter().copied()).collect();
    let was_made_again = causes == [Deed::Edited] && !story.only(&hands).0.is_empty();
    let actor = if found >= rivals || was_made_again { story.sole_actor(&hands) } else { String::new() };
    let mut since_the_last_edit = story.0.iter().rev().take_while(|(deed, _)| *deed != Deed::Edited);
    let is_by_a_third =
        |(deed, by): &(Deed, String)| matches!(deed, Deed::Invited | Deed::Added) && by != name && *by != actor;
    if causes == [Deed::Edited] && since_the_last_edit.any(is_by_a_third) { String::new() } else { actor }
}
