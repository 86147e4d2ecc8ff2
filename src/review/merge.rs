//! Makes one answer of those that several reviewers gave, and says what keeps it from being signed.

use std::collections::{BTreeMap, HashMap};

use chrono::{Days, NaiveDate};

use super::returned::{Answer, Decision, Returned};
use crate::model::TeamId;
use crate::query::assignments::{Assignment, AssignmentId, Sort};
use crate::sheet::heading;
use crate::sheet::values::days;

#[derive(Default)]
pub struct Merged {
    pub answers: BTreeMap<AssignmentId, Answer>,
    /// A sentence for each assignment that one reviewer keeps and another revokes.
    pub conflicts: Vec<String>,
    /// A sentence for each decision that an auditor would not accept.
    pub flaws: Vec<String>,
}

/// A blank gives way to a decision, and keep to revoke. Of equal decisions, one without a flaw counts.
pub fn merge(files: &[Returned], reviewed: &[Assignment], today: NaiveDate) -> Merged {
    let mut members: HashMap<&TeamId, Vec<String>> = HashMap::new();
    for (it, team) in
        reviewed.iter().filter(|it| it.sort == Sort::TeamMembership).filter_map(|it| Some((it, it.team.as_ref()?)))
    {
        members.entry(&team.id).or_default().extend(it.person());
    }
    let mut merged = Merged::default();
    for assignment in reviewed {
        // A team's role is the access of all its members.
        let team = assignment
            .team
            .as_ref()
            .filter(|_| assignment.sort == Sort::TeamRole)
            .and_then(|team| members.get(&team.id));
        let holders = Vec::from_iter(assignment.person().into_iter().chain(team.into_iter().flatten().cloned()));
        let given = || files.iter().filter_map(|file| file.answers.get(&assignment.id));
        let judged = given().map(|answer| (answer, flaw(answer, &holders, today)));
        let Some((answer, flaw)) = judged.rev().max_by_key(|(answer, flaw)| (answer.decision, flaw.is_none())) else {
            continue;
        };
        let what = || format!("{}, {}", assignment.principal.label(), assignment.phrase());
        if let Some(other) = given().find(|other| other.decision.is_some() && other.decision != answer.decision) {
            merged.conflicts.push(format!(
                "{} is kept in {} and revoked in {}, and counts as revoked",
                what(),
                other.place(),
                answer.place()
            ));
        }
        merged.flaws.extend(flaw.map(|flaw| format!("{} ({}) {flaw}", answer.place(), what())));
        merged.answers.insert(assignment.id.clone(), answer.clone());
    }
    merged
}

fn flaw(answer: &Answer, holders: &[String], today: NaiveDate) -> Option<&'static str> {
    // The reviewer may be a day ahead of us.
    let is_past = |date: &String| {
        days(&date.to_lowercase()).into_iter().flatten().any(|day| Some(day) <= today.checked_add_days(Days::new(1)))
    };
    match (answer.decision?, &answer.reviewer, &answer.date) {
        (_, None, None) => Some("has no reviewer and no date"),
        (_, None, _) => Some("has no reviewer"),
        (_, _, None) => Some("has no date"),
        (_, _, Some(date)) if !is_past(date) => Some("has a review date that is no day, or lies ahead"),
        (Decision::Keep, Some(reviewer), _)
            if answer.note.is_none() && holders.iter().any(|it| is_the_same(reviewer, it)) =>
        {
            Some("was kept by the person whose access it is, with no reason under Note")
        }
        _ => None,
    }
}

/// A reviewer may have written their address, or their name as it stands before its @.
fn is_the_same(reviewer: &str, address: &str) -> bool {
    let name = heading(address.split('@').next().unwrap_or_default());
    let words = || reviewer.split([' ', ',', ';', '<', '>', '(', ')']);
    match reviewer.contains('@') {
        true => words().any(|word| word.eq_ignore_ascii_case(address)),
        false => {
            [heading(reviewer), words().rev().map(heading).collect()].contains(&name)
                || words().any(|word| heading(word) == name)
        }
    }
}
