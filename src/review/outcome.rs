//! Finds what became of each reviewed assignment, and which assignments are new since the report.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::ending;
use super::returned::{Answer, Decision};
use crate::model::{Actor, Event, PrincipalKind, Roles, Time, role, text};
use crate::query::assignments::{Assignment, AssignmentId, AssignmentKind, Baselines, Reach};
use crate::query::view::View;

/// What became of an assignment. Rows are sorted in the order of the variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumIter, Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// It was to be revoked, and the access is not known to be gone.
    Outstanding,
    /// The returned sheet has the row, but no decision in it.
    Undecided,
    /// The report had the row, and the returned sheet does not.
    Missing,
    /// It is new since the report, or has more roles than it had there.
    Gained,
    /// It was to be revoked, and is gone.
    Done,
}

impl State {
    /// Whether a review can be signed with a row in this state.
    pub fn is_settled(self) -> bool {
        match self {
            Self::Gained | Self::Done => true,
            Self::Outstanding | Self::Undecided | Self::Missing => false,
        }
    }
}

/// A row of `review`: an assignment, the reviewer's answer if there is one, and what became of it.
#[derive(Debug, Serialize)]
pub struct ReviewRow {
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

impl ReviewRow {
    fn new(state: State, assignment: &Assignment, answer: Option<&Answer>, detail: &str) -> Self {
        Self {
            state,
            assignment: assignment.clone(),
            file: answer.map(|answer| answer.file.to_string()),
            row: answer.map(|answer| answer.row),
            decision: answer.and_then(|answer| answer.decision),
            reviewer: answer.and_then(|answer| answer.reviewer.clone()),
            at: None,
            actor: None,
            detail: detail.to_owned(),
        }
    }
}

/// Compares the assignments that a report listed with the current ones.
pub struct ReviewComparison<'a> {
    reviewed: &'a [Assignment],
    current: &'a [Assignment],
    current_view: &'a View,
    /// The events since the report that can report the end of an assignment.
    endings: &'a [Event],
    reviewed_by_id: HashMap<&'a AssignmentId, &'a Assignment>,
    current_by_id: HashMap<&'a AssignmentId, &'a Assignment>,
    /// The key is `Principal::identity`.
    current_by_holder: HashMap<(PrincipalKind, String), Vec<&'a Assignment>>,
}

impl<'a> ReviewComparison<'a> {
    pub fn new(
        reviewed: &'a [Assignment],
        current: &'a [Assignment],
        current_view: &'a View,
        endings: &'a [Event],
    ) -> Self {
        let mut current_by_holder: HashMap<_, Vec<&Assignment>> = HashMap::new();
        for assignment in current {
            current_by_holder.entry(assignment.principal.identity()).or_default().push(assignment);
        }
        Self {
            reviewed,
            current,
            current_view,
            endings,
            reviewed_by_id: index_by_id(reviewed),
            current_by_id: index_by_id(current),
            current_by_holder,
        }
    }

    /// Returns the rows, sorted by state.
    pub fn rows(&self, answers: &BTreeMap<AssignmentId, Answer>, novelty: &Baselines) -> Vec<ReviewRow> {
        let mut rows = Vec::new();
        for assignment in self.reviewed {
            rows.extend(self.check_reviewed(assignment, answers.get(&assignment.id)));
        }
        for assignment in self.current {
            rows.extend(self.check_gained(assignment, answers.get(&assignment.id), novelty));
        }
        rows.sort_by_key(|row| row.state);
        rows
    }

    /// Returns None for an assignment that is kept, or that the files lack and that has ended anyway.
    fn check_reviewed(&self, assignment: &Assignment, answer: Option<&Answer>) -> Option<ReviewRow> {
        let is_still_held = self.current_by_id.contains_key(&assignment.id);
        let row = |state, detail| Some(ReviewRow::new(state, assignment, answer, detail));

        let Some(answer) = answer else {
            if !is_still_held {
                return None;
            }
            return row(State::Missing, "the report had this row, and the file does not");
        };
        match answer.decision {
            Some(Decision::Keep) => None,
            Some(Decision::Revoke) if is_still_held => row(State::Outstanding, "it is still held"),
            Some(Decision::Revoke) => Some(self.check_revoked(assignment, answer)),
            None if is_still_held => row(State::Undecided, "no decision"),
            None => row(State::Undecided, "no decision; it has ended since"),
        }
    }

    /// Checks an assignment that was to be revoked and is no longer listed. It counts as done unless the audit has
    /// merely stopped reading its listing, or another assignment gives the same access.
    fn check_revoked(&self, assignment: &Assignment, answer: &Answer) -> ReviewRow {
        let ending = ending::find(self.endings, assignment);
        if ending.is_none() && !self.is_still_watched(assignment) {
            let listing = assignment.listing.kind.label();
            let detail = format!("the audit no longer reads {listing} there, so it cannot tell");
            return ReviewRow::new(State::Outstanding, assignment, Some(answer), &detail);
        }

        let replacements = self.replacements(assignment);
        if !replacements.is_empty() {
            let paths = replacements.iter().map(|other| format!("{} is {}", other.principal.label(), other.phrase()));
            let detail = format!("another path gives the same access: {}", text::list(paths, 3));
            return ReviewRow::new(State::Outstanding, assignment, Some(answer), &detail);
        }

        let Some(ending) = ending else {
            return ReviewRow::new(State::Done, assignment, Some(answer), "it is no longer held");
        };
        // The activity feed has the time of the change itself, while the event has the time at which it was noticed.
        let at = ending.actor.as_ref().map_or(ending.timestamp, |actor| actor.at);
        let row = ReviewRow::new(State::Done, assignment, Some(answer), &ending.summary);
        ReviewRow { at: Some(at), actor: ending.actor.clone(), ..row }
    }

    /// Whether the audit still reads the listing that showed the assignment.
    fn is_still_watched(&self, assignment: &Assignment) -> bool {
        let listing = &assignment.listing;
        self.current_view
            .scopes()
            .any(|snapshot| snapshot.scope.id == listing.scope && snapshot.is_read_or_failing(listing.kind))
    }

    /// Returns the current assignments that give some of the access which `revoked` gave.
    fn replacements(&self, revoked: &Assignment) -> Vec<&'a Assignment> {
        // A database user's name is unique only within its project, so one of the same name elsewhere is unrelated.
        if revoked.sort == AssignmentKind::DatabaseUser {
            return Vec::new();
        }

        let mut candidates = self.current_of_same_holder(revoked).to_vec();
        if revoked.sort == AssignmentKind::TeamRole {
            // What a team's members already had was decided in rows of its own. Only what they have gained since the
            // report can take the place of the team's role.
            let memberships = self
                .reviewed
                .iter()
                .filter(|other| other.sort == AssignmentKind::TeamMembership && other.team == revoked.team);
            for membership in memberships {
                let held = self.current_of_same_holder(membership).iter().copied();
                candidates.extend(held.filter(|other| !self.reviewed_by_id.contains_key(&other.id)));
            }
        }
        candidates.retain(|candidate| gives_same_access(candidate, revoked));
        candidates
    }

    fn current_of_same_holder(&self, assignment: &Assignment) -> &[&'a Assignment] {
        self.current_by_holder.get(&assignment.principal.identity()).map_or(&[], Vec::as_slice)
    }

    /// Returns a row for a current assignment that the report did not have, or had with fewer roles.
    fn check_gained(&self, assignment: &Assignment, answer: Option<&Answer>, novelty: &Baselines) -> Option<ReviewRow> {
        if let Some(reviewed) = self.reviewed_by_id.get(&assignment.id) {
            if !has_gained_roles(reviewed, assignment) {
                return None;
            }
            let detail = format!("when reviewed it was {}", reviewed.phrase());
            return Some(ReviewRow::new(State::Gained, assignment, answer, &detail));
        }

        let detail = if novelty.was_seen_to_begin(assignment) {
            "given after the report"
        } else {
            "first read after the report, and may be older"
        };
        Some(ReviewRow { at: Some(assignment.since), ..ReviewRow::new(State::Gained, assignment, answer, detail) })
    }
}

fn index_by_id(assignments: &[Assignment]) -> HashMap<&AssignmentId, &Assignment> {
    assignments.iter().map(|assignment| (&assignment.id, assignment)).collect()
}

/// Whether `candidate` gives one of the project roles that `revoked` gave, or all of its organization roles.
fn gives_same_access(candidate: &Assignment, revoked: &Assignment) -> bool {
    if candidate.organization.id != revoked.organization.id {
        return false;
    }
    revoked.reaches.iter().any(|reach| gives_project_role(candidate, reach)) || gives_org_roles(candidate, revoked)
}

/// Whether an assignment gives the role of `reach` in its project, or a stronger one.
fn gives_project_role(assignment: &Assignment, reach: &Reach) -> bool {
    let in_project = assignment.reaches.iter().filter(|other| other.project.id == reach.project.id);
    let held: Roles = in_project.filter_map(|other| other.role.clone()).collect();
    !held.is_empty() && includes_role(&held, reach)
}

/// Whether both assignments are in the organization, and `assignment` has the roles of `other` or stronger ones.
fn gives_org_roles(assignment: &Assignment, other: &Assignment) -> bool {
    let are_in_org = assignment.project.is_none() && other.project.is_none();
    are_in_org && !other.roles.is_empty() && role::gained(&assignment.roles, &other.roles).is_empty()
}

/// Whether `held` has the role of `reach` or a stronger one. An unknown role counts as included.
fn includes_role(held: &Roles, reach: &Reach) -> bool {
    let wanted: Roles = reach.role.iter().cloned().collect();
    role::gained(held, &wanted).is_empty()
}

/// Whether a key, account, database user or invitation has more roles than were reviewed. For the other kinds, a new
/// role is a new assignment.
fn has_gained_roles(reviewed: &Assignment, current: &Assignment) -> bool {
    if !current.sort.is_revoked_whole() {
        return false;
    }
    if !role::gained(&reviewed.roles, &current.roles).is_empty() {
        return true;
    }

    let mut own_reaches = current.reaches.iter().filter(|reach| reach.is_own);
    own_reaches.any(|reach| !had_own_role(reviewed, reach))
}

/// Whether the assignment's own roles in the project of `reach` included its role.
fn had_own_role(assignment: &Assignment, reach: &Reach) -> bool {
    let in_project = assignment.reaches.iter().filter(|other| other.is_own && other.project.id == reach.project.id);
    let held: Roles = in_project.filter_map(|other| other.role.clone()).collect();
    includes_role(&held, reach)
}
