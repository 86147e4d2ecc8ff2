//! What became of each reviewed assignment.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::returned::{Answer, Decision};
use crate::model::{Actor, Event, EventType, PrincipalKind, Roles, Time, role, text};
use crate::query::assignments::{Assignment, AssignmentId, Novelty, Reach, Sort};
use crate::query::view::View;

/// The events that can tell of an assignment's end.
pub const ENDINGS: [EventType; 8] = [
    EventType::MemberRemoved,
    EventType::RolesChanged,
    EventType::TeamMemberRemoved,
    EventType::InvitationRevoked,
    EventType::InvitationRejected,
    EventType::InvitationExpired,
    EventType::InvitationAccepted,
    EventType::ProjectRemoved,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumIter, Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum State {
    Outstanding,
    Undecided,
    /// The report had the row, and the returned sheet does not.
    Missing,
    Gained,
    Done,
}

impl State {
    pub fn is_settled(self) -> bool {
        matches!(self, Self::Gained | Self::Done)
    }
}

#[derive(Debug, Serialize)]
pub struct Followup {
    pub state: State,
    #[serde(flatten)]
    pub assignment: Assignment,
    pub file: Option<String>,
    pub row: Option<u64>,
    pub decision: Option<Decision>,
    pub reviewer: Option<String>,
    /// When it was revoked or gained.
    pub at: Option<Time>,
    /// Who revoked it.
    pub actor: Option<Actor>,
    pub detail: String,
}

pub struct Evidence<'a> {
    pub reviewed: &'a [Assignment],
    pub held: &'a [Assignment],
    pub today: &'a View,
    /// Since the report.
    pub endings: &'a [Event],
    pub novelty: &'a Novelty,
}

type Holders<'a> = HashMap<(PrincipalKind, String), Vec<&'a Assignment>>;

impl Evidence<'_> {
    pub fn judge(&self, answers: &BTreeMap<AssignmentId, Answer>) -> Vec<Followup> {
        let by_id = |all| <[Assignment]>::iter(all).map(|it| (&it.id, it)).collect::<HashMap<_, _>>();
        let (then, now, mut holders) = (by_id(self.reviewed), by_id(self.held), Holders::new());
        self.held.iter().for_each(|it| holders.entry(it.principal.identity()).or_default().push(it));

        let mut found = Vec::new();
        let mut add = |state, assignment: &Assignment, at, actor, detail: String| {
            let answer = answers.get(&assignment.id);
            found.push(Followup {
                state,
                assignment: assignment.clone(),
                file: answer.map(|it| it.file.to_string()),
                row: answer.map(|it| it.row),
                decision: answer.and_then(|it| it.decision),
                reviewer: answer.and_then(|it| it.reviewer.clone()),
                at,
                actor,
                detail,
            });
        };
        for old in self.reviewed {
            let is_held = now.contains_key(&old.id);
            let (state, detail) = match answers.get(&old.id).map(|answer| answer.decision) {
                Some(Some(Decision::Keep)) => continue,
                None if !is_held => continue,
                None => (State::Missing, "the report had this row, and the file does not".to_owned()),
                Some(None) => (
                    State::Undecided,
                    if is_held { "no decision" } else { "no decision; it has ended since" }.to_owned(),
                ),
                Some(Some(Decision::Revoke)) if is_held => (State::Outstanding, "it is still held".to_owned()),
                Some(Some(Decision::Revoke)) => match self.obstacle(old, &holders, &then) {
                    Some(obstacle) => (State::Outstanding, obstacle),
                    None => {
                        let ending = self.ending(old);
                        let actor = ending.and_then(|event| event.actor.clone());
                        let at = actor.as_ref().map(|actor| actor.at).or(ending.map(|event| event.timestamp));
                        let detail = ending.map_or("it is no longer held".to_owned(), |event| event.summary.clone());
                        add(State::Done, old, at, actor, detail);
                        continue;
                    }
                },
            };
            add(state, old, None, None, detail);
        }
        for new in self.held {
            let (at, detail) = match then.get(&new.id) {
                Some(old) if has_widened(old, new) => (None, format!("when reviewed it was {}", old.phrase())),
                Some(_) => continue,
                None if self.novelty.was_seen_to_begin(new) => (Some(new.since), "given after the report".to_owned()),
                None => (Some(new.since), "first read after the report, and may be older".to_owned()),
            };
            add(State::Gained, new, at, None, detail);
        }
        found.sort_by_key(|it| it.state);
        found
    }

    /// Why an assignment that is no longer listed does not count as revoked.
    fn obstacle(
        &self,
        old: &Assignment,
        holders: &Holders,
        then: &HashMap<&AssignmentId, &Assignment>,
    ) -> Option<String> {
        let mut scopes = self.today.worlds.iter().flat_map(|world| world.scopes());
        let is_watched = scopes.any(|it| it.scope.id == old.listing.scope && it.is_tracked(old.listing.kind));
        if !is_watched && self.ending(old).is_none() {
            return Some(format!("the audit no longer reads {} there, so it cannot tell", old.listing.kind.label()));
        }
        // What a team's members had anyway was decided in rows of its own. What they got since takes the team's place.
        let is_team = old.sort == Sort::TeamRole;
        let members =
            self.reviewed.iter().filter(|it| is_team && it.sort == Sort::TeamMembership && it.team == old.team);
        let of = |who: &Assignment| holders.get(&who.principal.identity()).into_iter().flatten();
        let others = of(old).chain(members.flat_map(of).filter(|it| !then.contains_key(&it.id)));
        let same = others.filter(|it| it.organization.id == old.organization.id).filter(|it| match old.sort {
            // Their names are their own only within a project.
            Sort::DatabaseUser => false,
            _ => {
                old.reaches.iter().any(|reach| gives(it, reach))
                    || it.project.is_none() && old.project.is_none() && includes(it, old)
            }
        });
        let ways: Vec<String> = same.map(|it| format!("{} is {}", it.principal.label(), it.phrase())).collect();
        (!ways.is_empty()).then(|| format!("another path gives the same access: {}", text::list(ways, 3)))
    }

    /// The latest event that tells of its end.
    fn ending(&self, old: &Assignment) -> Option<&Event> {
        let project = old.project.as_ref().map(|project| &project.id);
        let tells = |event: &&Event| {
            let data = &event.data;
            let is_there = data.project().map(|it| &it.id) == project;
            let Some(who) = data.principal() else { return event.kind() == EventType::ProjectRemoved && is_there };
            let is_theirs = who.id == old.principal.id || who.identity() == old.principal.identity();
            let is_gone = |role: &crate::model::Role| {
                data.roles().is_some_and(|change| role::has(&change.removed, role.as_str()))
            };
            is_theirs
                && data.organization().is_some_and(|org| org.id == old.organization.id)
                && match event.kind() {
                    EventType::RolesChanged => {
                        is_there && !old.sort.is_revoked_whole() && old.roles.iter().any(is_gone)
                    }
                    EventType::TeamMemberRemoved => {
                        old.sort == Sort::TeamMembership
                            && data.as_access_change().and_then(|change| change.transition.team()).map(|it| &it.id)
                                == old.team.as_ref().map(|it| &it.id)
                    }
                    EventType::MemberRemoved => {
                        is_there || data.project().is_none() || old.sort.is_revoked_whole() && project.is_none()
                    }
                    _ => old.sort == Sort::Invitation && (is_there || data.project().is_none()),
                }
        };
        // Leaving the organization ends everything, so it speaks only for what has no event of its own.
        self.endings.iter().filter(tells).max_by_key(|event| event.data.project().map(|it| &it.id) == project)
    }
}

fn roles_in(assignment: &Assignment, like: &Reach, is_counted: impl Fn(&Reach) -> bool) -> Roles {
    let there = assignment.reaches.iter().filter(|it| it.project.id == like.project.id && is_counted(it));
    there.filter_map(|it| it.role.clone()).collect()
}

/// Whether an assignment gives that role in that project, or a stronger one.
fn gives(assignment: &Assignment, reach: &Reach) -> bool {
    let held = roles_in(assignment, reach, |_| true);
    !held.is_empty() && role::gained(&held, &reach.role.iter().cloned().collect()).is_empty()
}

/// The same for roles in the organization.
fn includes(assignment: &Assignment, other: &Assignment) -> bool {
    !other.roles.is_empty() && role::gained(&assignment.roles, &other.roles).is_empty()
}

/// Whether a key, account, database user or invitation has more roles than were reviewed.
fn has_widened(old: &Assignment, new: &Assignment) -> bool {
    let is_new = |reach: &Reach| {
        !role::gained(&roles_in(old, reach, |it| it.is_own), &reach.role.iter().cloned().collect()).is_empty()
    };
    new.sort.is_revoked_whole()
        && (!role::gained(&old.roles, &new.roles).is_empty() || new.reaches.iter().filter(|it| it.is_own).any(is_new))
}
