//! Matches one subject's changes with its feed entries.
//!
//! Each change claims at most one entry, and each entry is claimed at most once. A change's actor, however, is taken
//! from all entries that can have caused it, because naming no actor is better than naming a wrong one.

use super::subject::{Explanation, ObservedChange, SubjectFacts, SubjectMatches};
use super::unmatched;
use crate::judge::change::Action;
use crate::model::{Activity, Effect};

pub fn match_entries<'a>(subject: &SubjectFacts<'a>) -> SubjectMatches<'a> {
    // Earlier changes claim first. If the last poll found Eve's new role before Atlas had logged it, the late entry
    // belongs to that change, and must not be taken for a second one.
    let mut unclaimed = subject.entries.clone();
    let awaited = claim_entries(&subject.awaited, &mut unclaimed);
    let claims = claim_entries(&subject.changes, &mut unclaimed);

    let mut changes = Vec::new();
    for (change, claimed) in subject.changes.iter().zip(&claims) {
        let mut causes = find_causes(change, subject, &claims);
        causes.extend(possibly_misassigned(change, &causes, subject));
        changes.push(Explanation { claimed: *claimed, causes });
    }
    SubjectMatches { awaited, changes, unmatched: unmatched::interpret(subject, unclaimed) }
}

/// Removes from `unclaimed` one fitting entry for each change, and returns those entries in the order of the changes.
///
/// An arrival or the joining of a team claims the last entry that fits. If Eve was added, removed and added again, the
/// listing shows the second membership, and the first remains to be reported as transient. Any other change claims the
/// first entry that fits, since that one made the listing differ.
fn claim_entries<'a>(changes: &[ObservedChange], unclaimed: &mut Vec<&'a Activity>) -> Vec<Option<&'a Activity>> {
    let mut claims = Vec::new();
    for change in changes {
        let index = if change.is_arrival() || change.action == Action::JoinTeam {
            unclaimed.iter().rposition(|entry| change.fits(entry))
        } else {
            unclaimed.iter().position(|entry| change.fits(entry))
        };
        claims.push(index.map(|index| unclaimed.remove(index)));
    }
    claims
}

/// Returns every entry that can have caused a change, or none if an entry must be missing.
///
/// `claims` has the entry that each of the subject's changes claimed.
fn find_causes<'a>(
    change: &ObservedChange,
    subject: &SubjectFacts<'a>,
    claims: &[Option<&Activity>],
) -> Vec<&'a Activity> {
    if change.is_arrival() && has_left_again(change, subject) {
        return Vec::new();
    }

    let fitting: Vec<&Activity> = subject.entries.iter().copied().filter(|entry| change.fits(entry)).collect();
    if !has_enough_entries(change.action, subject, claims) {
        return causes_without_enough_entries(change, fitting, subject);
    }

    let other_causes = match change.action {
        Action::Add | Action::Invite | Action::Accept | Action::Edit => contributing_grants(change, &fitting, subject),
        Action::Remove | Action::LeaveTeam => competing_departures(change, &fitting, subject),
        Action::JoinTeam | Action::AddSecret | Action::SwitchOn | Action::SwitchOff => Vec::new(),
    };
    [fitting, other_causes].concat()
}

/// Whether every item that was changed by this action has claimed an entry.
///
/// One entry can cover several changes to the same item: Ada changes a database user's roles and its expiry with one
/// request. It cannot cover two items. If Eve is in two new teams and the feed has one entry, which names no team,
/// someone else may have added her to either of them.
fn has_enough_entries(action: Action, subject: &SubjectFacts, claims: &[Option<&Activity>]) -> bool {
    let mut changed_items = Vec::new();
    let mut explained_items = Vec::new();
    for (change, claimed) in subject.changes.iter().zip(claims) {
        if change.action != action {
            continue;
        }
        changed_items.push(&change.item_id);
        if claimed.is_some() {
            explained_items.push(&change.item_id);
        }
    }
    changed_items.iter().all(|item| explained_items.contains(item))
}

/// Two kinds of change can happen without an entry of their own. For any other, the missing entry leaves it
/// unexplained.
fn causes_without_enough_entries<'a>(
    change: &ObservedChange,
    fitting: Vec<&'a Activity>,
    subject: &SubjectFacts<'a>,
) -> Vec<&'a Activity> {
    match change.action {
        // Ada removed Eve, and Bob added her again with other roles. The listing shows an edit, and Bob caused it.
        Action::Edit if fitting.is_empty() => {
            let grants = contributing_grants(change, &fitting, subject);
            if grants.iter().any(|entry| fits_no_change(entry, subject)) { grants } else { Vec::new() }
        }
        // Ada removed Eve from the organization. That also took her out of every project and team.
        Action::Remove | Action::LeaveTeam => {
            let departures = departures_during(change, subject);
            if departures.is_empty() { Vec::new() } else { [fitting, departures].concat() }
        }
        Action::Add
        | Action::Invite
        | Action::Accept
        | Action::Edit
        | Action::JoinTeam
        | Action::AddSecret
        | Action::SwitchOn
        | Action::SwitchOff => Vec::new(),
    }
}

/// The further entries that can have given the subject the roles which a change shows.
///
/// Ada added Eve, and Bob changed her roles before the next read. The listing shows only an arrival, and the feed does
/// not name roles, so either of them may have given her the roles that she has. An entry that fits a change of its own
/// does not count, unless it is a readmission.
fn contributing_grants<'a>(
    change: &ObservedChange,
    fitting: &[&Activity],
    subject: &SubjectFacts<'a>,
) -> Vec<&'a Activity> {
    let mut grants = Vec::new();
    for &entry in &subject.entries {
        let can_set_roles =
            matches!(entry.effect, Effect::Invited | Effect::Granted | Effect::Changed | Effect::Updated);
        if can_set_roles
            && change.spans(entry)
            && (fits_no_change(entry, subject) || is_readmission(entry, change, fitting))
        {
            grants.push(entry);
        }
    }
    grants
}

fn fits_no_change(entry: &Activity, subject: &SubjectFacts) -> bool {
    !subject.changes.iter().any(|change| change.fits(entry))
}

/// Whether an entry shows someone else letting the subject in after the last edit, which can set the roles anew.
///
/// Ada edited the roles of Eve's invitation, and then Eve became a member. If Eve is the actor of that second entry,
/// she only accepted, and the roles are Ada's. If Bob is its actor, he may have added her with roles of his choice.
fn is_readmission(entry: &Activity, change: &ObservedChange, edits: &[&Activity]) -> bool {
    let is_after_last_edit = edits.last().is_none_or(|edit| edit.at < entry.at);
    let is_by_subject = entry.actor.as_ref().is_some_and(|actor| actor.name.eq_ignore_ascii_case(&change.subject));
    change.action == Action::Edit && is_after_last_edit && !is_by_subject
}

/// The removals from the organization that can have caused a loss, although it has an entry of its own.
///
/// Usually there are none. If Ada removed Eve from a project and Bob then removed her from the organization, the loss
/// of the project is Ada's doing.
fn competing_departures<'a>(
    change: &ObservedChange,
    fitting: &[&Activity],
    subject: &SubjectFacts<'a>,
) -> Vec<&'a Activity> {
    let departures = departures_during(change, subject);

    // Bob removed Eve from the organization before Ada removed her from the project. She had already lost it once.
    let has_departed_first = departures.iter().any(|departure| fitting.iter().any(|entry| departure.at < entry.at));

    // Ada added Eve to a team and took her out of a team, and then Bob removed her from the organization. Ada may only
    // have undone her own change, and the team that Eve has lost would then have ended with her departure.
    let may_have_left_another_team = change.action == Action::LeaveTeam
        && subject
            .entries
            .iter()
            .filter(|entry| entry.effect == Effect::JoinedTeam && change.spans(entry))
            .any(|join| fitting.iter().any(|leave| join.at <= leave.at));

    if has_departed_first || may_have_left_another_team { departures } else { Vec::new() }
}

fn departures_during<'a>(change: &ObservedChange, subject: &SubjectFacts<'a>) -> Vec<&'a Activity> {
    subject.departures.iter().copied().filter(|departure| change.spans(departure)).collect()
}

/// The used entries that an earlier change may have claimed by mistake, and that could be this change's.
///
/// Ada added Eve to one team, and Bob then added her to another. A read between the two saw the first team, and that
/// change claimed the last entry, which is Bob's. The second change finds only Ada's entry, and must not name her.
fn possibly_misassigned<'a>(
    change: &ObservedChange,
    causes: &[&Activity],
    subject: &SubjectFacts<'a>,
) -> Vec<&'a Activity> {
    let used = subject.used.iter().copied();
    used.filter(|entry| change.fits(entry) && causes.iter().any(|cause| cause.at <= entry.at)).collect()
}

/// Whether the feed ends with the removal of a principal whom the listing shows as having arrived.
///
/// Ada added Eve and Bob removed her, yet she is listed. Someone added her again, and that entry is missing.
fn has_left_again(arrival: &ObservedChange, subject: &SubjectFacts) -> bool {
    // Entries without a name can be about different items: one network was added, and another was removed.
    if arrival.subject.is_empty() {
        return false;
    }

    let last_membership_entry = subject
        .entries
        .iter()
        .rfind(|entry| arrival.fits(entry) || (entry.effect == Effect::Removed && arrival.spans(entry)));
    let Some(last) = last_membership_entry else { return false };
    last.effect == Effect::Removed
        || subject.departures.iter().any(|departure| arrival.spans(departure) && departure.at > last.at)
}
