//! Matches one subject's changes with its feed entries. An entry is used once, and a change uses up only its own.

use super::leftovers;
use super::subject::{Explanation, Matched, Observed, Subject};
use crate::judge::change::Action;
use crate::model::{Activity, Effect};

pub fn match_entries<'a>(subject: &Subject<'a>) -> Matched<'a> {
    let mut left = subject.entries.clone();
    let awaited: Vec<Option<&Activity>> = subject.awaited.iter().map(|change| take_own(change, &mut left)).collect();
    let own: Vec<Option<&Activity>> = subject.changes.iter().map(|change| take_own(change, &mut left)).collect();
    let explain = |(change, entry): (&Observed, &Option<&'a Activity>)| Explanation {
        own: *entry,
        causes: with_mistaken_entries(causes(change, subject, &own), change, subject),
    };
    let changes = subject.changes.iter().zip(&own).map(explain).collect();
    Matched { awaited, changes, leftovers: leftovers::interpret(subject, left) }
}

/// Of several arrivals the last is the one that lasted. Of anything else, the first made the difference.
fn take_own<'a>(change: &Observed, left: &mut Vec<&'a Activity>) -> Option<&'a Activity> {
    let fits = |entry: &&Activity| change.fits(entry);
    let index = match change.is_arrival() || change.action == Action::JoinTeam {
        true => left.iter().rposition(fits),
        false => left.iter().position(fits),
    };
    index.map(|index| left.remove(index))
}

/// No actor is better than a wrong one, so this is empty unless the entries account for the change.
fn causes<'a>(change: &Observed, subject: &Subject<'a>, own: &[Option<&Activity>]) -> Vec<&'a Activity> {
    let fitting: Vec<&Activity> = subject.entries.iter().copied().filter(|entry| change.fits(entry)).collect();
    // One entry can edit several things about a user. It cannot add them to two teams.
    let alike = || subject.changes.iter().zip(own).filter(|(other, _)| other.action == change.action);
    let has_an_entry = |thing: &String| alike().any(|(other, own)| other.thing == *thing && own.is_some());
    let is_accounted_for = alike().all(|(other, _)| has_an_entry(&other.thing));

    // Giving or changing roles had a hand in a gain, unless it explains a change of its own.
    // So did letting them in anew after the last edit, which is more than their accepting.
    let is_anew = |entry: &Activity| {
        let is_by_another = entry.actor.as_ref().is_none_or(|it| !it.name.eq_ignore_ascii_case(&change.subject));
        change.action == Action::Edit && fitting.last().is_none_or(|edit| edit.at < entry.at) && is_by_another
    };
    let is_unclaimed = |entry: &Activity| !subject.changes.iter().any(|other| other.fits(entry));
    let had_a_hand = |entry: &&Activity| {
        matches!(entry.effect, Effect::Invited | Effect::Granted | Effect::Changed | Effect::Updated)
            && change.spans(entry)
            && (is_anew(entry) || is_unclaimed(entry))
    };
    let hands: Vec<&Activity> = subject.entries.iter().copied().filter(had_a_hand).collect();
    let departures: Vec<&Activity> = subject.departures.iter().copied().filter(|entry| change.spans(entry)).collect();
    let has_departed_earlier = departures.iter().any(|departure| fitting.iter().any(|entry| departure.at < entry.at));
    let mut joins = subject.entries.iter().filter(|entry| entry.effect == Effect::JoinedTeam && change.spans(entry));
    let has_joined_a_team_earlier = joins.any(|join| fitting.iter().any(|entry| join.at <= entry.at));

    match change.action {
        _ if change.is_arrival() && has_left_again(change, subject) => Vec::new(),
        Action::Add | Action::Invite | Action::Accept | Action::Edit if is_accounted_for => [fitting, hands].concat(),
        // Whoever left the organization before that had lost it already.
        Action::Remove | Action::LeaveTeam if has_departed_earlier => [fitting, departures].concat(),
        // It may be that other team which they left, and this one ended with their departure.
        Action::LeaveTeam if is_accounted_for && has_joined_a_team_earlier => [fitting, departures].concat(),
        _ if is_accounted_for => fitting,
        // Taken out and put back with other roles.
        Action::Edit if fitting.is_empty() && hands.iter().any(|entry| is_unclaimed(entry)) => hands,
        Action::Remove | Action::LeaveTeam if !departures.is_empty() => [fitting, departures].concat(),
        _ => Vec::new(),
    }
}

/// If an entry that is already used came after these, an earlier change may have taken this one's for its own.
fn with_mistaken_entries<'a>(causes: Vec<&'a Activity>, change: &Observed, subject: &Subject<'a>) -> Vec<&'a Activity> {
    let may_be_its_own = |used: &&Activity| change.fits(used) && causes.iter().any(|cause| cause.at <= used.at);
    let mistaken = Vec::from_iter(subject.used.iter().copied().filter(may_be_its_own));
    [causes, mistaken].concat()
}

/// Whether the feed's last word on a principal is a removal, so that the entry of the arrival that lasted is missing.
fn has_left_again(arrival: &Observed, subject: &Subject) -> bool {
    let is_about_membership =
        |entry: &&&Activity| arrival.spans(entry) && (arrival.fits(entry) || entry.effect == Effect::Removed);
    let Some(last) = subject.entries.iter().rfind(is_about_membership).filter(|_| !arrival.subject.is_empty()) else {
        return false;
    };
    last.effect == Effect::Removed || subject.departures.iter().any(|it| arrival.spans(it) && it.at > last.at)
}
