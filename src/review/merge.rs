//! Merges the answers of several reviewers into one for each assignment, and finds the flaws that prevent signing.

use std::collections::{BTreeMap, HashMap};

use chrono::{Days, NaiveDate};

use super::returned::{Answer, Decision, ReturnedFile};
use crate::model::TeamId;
use crate::query::assignments::{Assignment, AssignmentId, AssignmentKind};
use crate::sheet::heading;
use crate::sheet::values::days;

#[derive(Default)]
pub struct MergedAnswers {
    pub answers: BTreeMap<AssignmentId, Answer>,
    /// A sentence for each assignment that one reviewer keeps and another revokes.
    pub conflicts: Vec<String>,
    /// A sentence for each decision that an auditor would not accept.
    pub flaws: Vec<String>,
}

/// The addresses of each team's members.
type TeamMembers<'a> = HashMap<&'a TeamId, Vec<String>>;

/// Chooses one answer for each assignment. Revoke wins over keep, and keep over a blank. Among equal decisions, one
/// without a flaw wins, and after that the one from the earliest file.
pub fn merge(files: &[ReturnedFile], reviewed: &[Assignment], today: NaiveDate) -> MergedAnswers {
    let team_members = team_members(reviewed);

    let mut merged = MergedAnswers::default();
    for assignment in reviewed {
        let answers: Vec<&Answer> = files.iter().filter_map(|file| file.answers.get(&assignment.id)).collect();
        let holders = holder_addresses(assignment, &team_members);

        // The order is reversed because `max_by_key` returns the last of equal elements.
        let candidates = answers.iter().rev().map(|&answer| (answer, find_flaw(answer, &holders, today)));
        let Some((chosen, flaw)) = candidates.max_by_key(|(answer, flaw)| (answer.decision, flaw.is_none())) else {
            continue;
        };

        let overruled = answers.iter().find(|answer| answer.decision.is_some() && answer.decision != chosen.decision);
        if let Some(overruled) = overruled {
            merged.conflicts.push(format!(
                "{} is kept in {} and revoked in {}, and counts as revoked",
                describe(assignment),
                overruled.place(),
                chosen.place()
            ));
        }
        if let Some(flaw) = flaw {
            merged.flaws.push(format!("{} ({}) {flaw}", chosen.place(), describe(assignment)));
        }
        merged.answers.insert(assignment.id.clone(), chosen.clone());
    }
    merged
}

/// Names the holder of an assignment, and what they hold.
pub(super) fn describe(assignment: &Assignment) -> String {
    format!("{}, {}", assignment.principal.label(), assignment.phrase())
}

fn team_members(assignments: &[Assignment]) -> TeamMembers<'_> {
    let mut members = TeamMembers::new();
    for assignment in assignments {
        if assignment.sort == AssignmentKind::TeamMembership
            && let Some(team) = &assignment.team
            && let Some(address) = assignment.person()
        {
            members.entry(&team.id).or_default().push(address);
        }
    }
    members
}

/// Returns the addresses of the people whose access an assignment is. A team's role is the access of all its members.
fn holder_addresses(assignment: &Assignment, team_members: &TeamMembers) -> Vec<String> {
    let mut addresses = Vec::new();
    if let Some(address) = assignment.person() {
        addresses.push(address);
    }
    if assignment.sort == AssignmentKind::TeamRole
        && let Some(team) = &assignment.team
        && let Some(members) = team_members.get(&team.id)
    {
        addresses.extend_from_slice(members);
    }
    addresses
}

/// Returns why an auditor would not accept a decision. A row without a decision has no flaw.
fn find_flaw(answer: &Answer, holders: &[String], today: NaiveDate) -> Option<&'static str> {
    let decision = answer.decision?;
    let (reviewer, date) = match (&answer.reviewer, &answer.date) {
        (None, None) => return Some("has no reviewer and no date"),
        (None, Some(_)) => return Some("has no reviewer"),
        (Some(_), None) => return Some("has no date"),
        (Some(reviewer), Some(date)) => (reviewer, date),
    };
    if !is_valid_review_date(date, today) {
        return Some("has a review date that is no day, or lies ahead");
    }

    let is_kept_without_reason = decision == Decision::Keep && answer.note.is_none();
    if is_kept_without_reason && holders.iter().any(|address| is_same_person(reviewer, address)) {
        return Some("was kept by the person whose access it is, with no reason under Note");
    }
    None
}

/// Whether the text can mean a day that is not in the future. Tomorrow is allowed, because the reviewer's time zone
/// may be a day ahead.
fn is_valid_review_date(date: &str, today: NaiveDate) -> bool {
    let Some(tomorrow) = today.checked_add_days(Days::new(1)) else { return false };
    let possible_days = days(&date.to_lowercase()).unwrap_or_default();
    possible_days.iter().any(|day| *day <= tomorrow)
}

/// Whether the cell Reviewer names the person with this address. It may hold the address itself, or the name before
/// its @: in order, reversed as in "Doe, Jane", or as one word among others.
fn is_same_person(reviewer: &str, address: &str) -> bool {
    let words: Vec<&str> = reviewer.split([' ', ',', ';', '<', '>', '(', ')']).collect();
    if reviewer.contains('@') {
        return words.iter().any(|word| word.eq_ignore_ascii_case(address));
    }

    // `heading` drops case, spaces and punctuation, so "Jane Doe" equals "jane.doe".
    let name = heading(address.split('@').next().unwrap_or_default());
    let reversed: String = words.iter().rev().map(|word| heading(word)).collect();
    heading(reviewer) == name || reversed == name || words.iter().any(|word| heading(word) == name)
}
