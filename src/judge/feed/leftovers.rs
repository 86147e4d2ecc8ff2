//! What the entries mean that explain no change. Each ends in exactly one `Leftover`.

use chrono::TimeDelta;

use super::subject::{Leftover, Meaning, Presence, Subject};
use crate::judge::change::Action;
use crate::model::{Activity, Effect, Transient};

/// How long an entry waits for its counterpart, or for its listing to catch up, before it is taken by itself.
const PATIENCE: TimeDelta = TimeDelta::minutes(2);

type Entries<'a> = Vec<&'a Activity>;

/// The entries that are read together.
#[derive(Clone, Copy, PartialEq)]
enum Topic {
    Membership,
    Roles,
    Teams,
    Credentials,
    Security,
}

fn topic(entry: &Activity) -> Topic {
    match entry.effect {
        Effect::Invited | Effect::Granted | Effect::Removed => Topic::Membership,
        Effect::Changed => Topic::Roles,
        Effect::JoinedTeam | Effect::LeftTeam => Topic::Teams,
        Effect::Updated | Effect::SecretAdded => Topic::Credentials,
        Effect::Set(..) | Effect::Security(..) => Topic::Security,
    }
}

fn leftover(meaning: Meaning, entries: Entries) -> Leftover {
    Leftover { meaning, causes: entries.clone(), entries, until: None }
}

fn one_by_one(meaning: Meaning, entries: Entries) -> Vec<Leftover> {
    entries.into_iter().map(|entry| leftover(meaning, vec![entry])).collect()
}

pub fn interpret<'a>(subject: &Subject<'a>, mut left: Entries<'a>) -> Vec<Leftover<'a>> {
    let mut leftovers = Vec::new();
    while let Some(next) = left.first().map(|entry| topic(entry)) {
        let entries: Entries = left.extract_if(.., |entry| topic(entry) == next).collect();
        leftovers.extend(match (next, subject.presence) {
            _ if subject.listed_at.is_none() => vec![leftover(Meaning::Undecided, entries)],
            (Topic::Security, _) => one_by_one(Meaning::Security, entries),
            (_, Presence::Unnamed) => entries.into_iter().map(unnamed).collect(),
            (Topic::Membership, Presence::Things(Some(Transient::Network))) => {
                counted(subject, entries, Transient::Network)
            }
            (Topic::Roles, Presence::Things(Some(Transient::CustomRole))) => {
                changed_back(subject, entries, Transient::CustomRole)
            }
            (_, Presence::Things(_)) => vec![leftover(Meaning::Nothing, entries)],
            (Topic::Membership, _) => membership(subject, &entries),
            (Topic::Roles, Presence::Live) => changed_back(subject, entries, Transient::Roles),
            (Topic::Teams, _) => counted(subject, entries, Transient::Team),
            (Topic::Credentials, Presence::Live) if subject.is_passwordless => {
                changed_back(subject, entries, Transient::Roles)
            }
            (Topic::Credentials, Presence::Live) => credentials(subject, entries),
            (Topic::Roles | Topic::Credentials, _) => vec![leftover(Meaning::Nothing, entries)],
        });
    }
    leftovers
}

impl Subject<'_> {
    fn has_waited_for(&self, entry: &Activity) -> bool {
        self.listed_at.is_some_and(|read| read - entry.at >= PATIENCE)
    }

    fn has_arrived_around(&self, entry: &Activity) -> bool {
        self.awaited.iter().chain(&self.changes).any(|change| change.action == Action::Add && change.spans(entry))
    }
}

fn is_among(entries: &[&Activity], entry: &Activity) -> bool {
    entries.iter().any(|other| other.id == entry.id)
}

fn unnamed(entry: &Activity) -> Leftover<'_> {
    let is_a_loss = matches!(entry.effect, Effect::Removed | Effect::LeftTeam);
    leftover(if is_a_loss { Meaning::Nothing } else { Meaning::NotUnderstood }, vec![entry])
}

/// Goes through a principal's arrivals and removals in order.
fn membership<'a>(subject: &Subject<'a>, left: &[&'a Activity]) -> Vec<Leftover<'a>> {
    let mut timeline: Entries = subject.entries.iter().copied().filter(|it| topic(it) == Topic::Membership).collect();
    let departures: Entries = subject.departures.iter().copied().filter(|it| !is_among(&timeline, it)).collect();
    // Two feeds have no order within a second. Whoever is here now, and has not come back since, must have left first.
    let is_here = matches!(subject.presence, Presence::Live | Presence::Ended);
    let came_first = |departure: &&Activity| is_here && timeline.iter().all(|entry| entry.at <= departure.at);
    let (first, last): (Entries, Entries) = departures.into_iter().partition(came_first);
    timeline = [first, timeline, last].concat();
    timeline.sort_by_key(|entry| entry.at);

    let (mut leftovers, mut arrivals, mut removals) = (Vec::new(), Entries::new(), Entries::new());
    for entry in timeline {
        let is_left = is_among(left, entry);
        match entry.effect {
            Effect::Removed if arrivals.is_empty() => removals.extend(is_left.then_some(entry)),
            Effect::Removed => {
                let mut stay = stay(std::mem::take(&mut arrivals));
                stay.entries.extend(is_left.then_some(entry));
                leftovers.push(Leftover { until: Some(entry.at), ..stay });
            }
            _ if is_left => arrivals.push(entry),
            // A read saw this arrival, and so whatever led up to it.
            _ => leftovers.push(leftover(
                Meaning::Nothing,
                [std::mem::take(&mut removals), std::mem::take(&mut arrivals)].concat(),
            )),
        }
    }
    leftovers.extend(loose_ends(subject, removals, arrivals));
    leftovers
}

/// Being let in counts before being invited.
fn stay(arrivals: Entries) -> Leftover {
    let arrival = arrivals.iter().find(|entry| entry.effect == Effect::Granted).or(arrivals.first());
    Leftover {
        causes: Vec::from_iter(arrival.copied()),
        ..leftover(Meaning::Transient(Transient::Membership), arrivals)
    }
}

/// For removals that end no unseen stay, and for the last arrivals, which nothing ends.
fn loose_ends<'a>(subject: &Subject<'a>, removals: Entries<'a>, arrivals: Entries<'a>) -> Vec<Leftover<'a>> {
    let (last_removal, last_arrival) = (removals.last().copied(), arrivals.last().copied());
    let (causes, all) = (Vec::from_iter(last_arrival), [removals.clone(), arrivals.clone()].concat());
    let meaning = match (subject.presence, last_removal, last_arrival) {
        (Presence::Live, Some(removal), arrival)
            if subject.is_database_user && !subject.has_arrived_around(removal) =>
        {
            if arrival.is_some() || subject.has_waited_for(removal) { Meaning::MadeAgain } else { Meaning::Undecided }
        }
        (Presence::AbsentOrHidden, _, Some(arrival)) if arrival.effect == Effect::Invited => {
            if subject.is_in_a_project || subject.has_waited_for(arrival) {
                Meaning::Invitation
            } else {
                Meaning::Undecided
            }
        }
        // Some ways of leaving have no entry.
        (Presence::Absent | Presence::AbsentOrHidden, _, Some(arrival)) if subject.has_waited_for(arrival) => {
            return vec![leftover(Meaning::Nothing, removals), stay(arrivals)];
        }
        (Presence::Absent | Presence::AbsentOrHidden, _, Some(_)) => Meaning::Undecided,
        _ => Meaning::Nothing,
    };
    vec![Leftover { causes, ..leftover(meaning, all) }]
}

/// The feed names no team and no network, so a stay shows only in the count: it rose above what reads saw added.
fn counted<'a>(subject: &Subject<'a>, left: Entries<'a>, what: Transient) -> Vec<Leftover<'a>> {
    let opens = |entry: &&Activity| matches!(entry.effect, Effect::JoinedTeam | Effect::Granted);
    let all: Entries =
        subject.entries.iter().copied().filter(|it| left.first().map(|it| topic(it)) == Some(topic(it))).collect();
    let (mut level, mut peak) = (0_isize, 0);
    for entry in &all {
        level += if opens(entry) { 1 } else { -1 };
        peak = peak.max(level);
    }
    let seen_added = all.iter().copied().filter(opens).filter(|entry| !is_among(&left, entry)).count();
    let opened = left.iter().copied().filter(opens).count();
    let departure = subject.departures.last().filter(|departure| left.iter().all(|entry| entry.at <= departure.at));
    // Unless they add up, an entry is missing, and the count proves nothing.
    let adds_up = opened * 2 == left.len() || departure.is_some();

    let until = departure.or(left.last()).map(|entry| entry.at);
    let meaning = match adds_up {
        true if peak.unsigned_abs() > seen_added => Meaning::Transient(what),
        false if !left.iter().all(|entry| subject.has_waited_for(entry)) => Meaning::Undecided,
        _ => Meaning::Nothing,
    };
    vec![Leftover { causes: all.into_iter().filter(opens).collect(), until, ..leftover(meaning, left) }]
}

/// One edit that changed nothing is a no-op. Several are a way there and back, unless something else is told anyway.
fn changed_back<'a>(subject: &Subject<'a>, edits: Entries<'a>, what: Transient) -> Vec<Leftover<'a>> {
    let is_about_roles = |action: Action| !matches!(action, Action::JoinTeam | Action::LeaveTeam | Action::AddSecret);
    let is_told_anyway = subject.changes.iter().any(|change| is_about_roles(change.action))
        || subject
            .entries
            .iter()
            .any(|entry| topic(entry) == Topic::Membership || topic(entry) == Topic::Roles && !is_among(&edits, entry));
    let meaning = if edits.len() > 1 && !is_told_anyway { Meaning::Transient(what) } else { Meaning::Nothing };
    vec![Leftover { until: edits.last().map(|entry| entry.at), ..leftover(meaning, edits) }]
}

fn credentials<'a>(subject: &Subject<'a>, entries: Entries<'a>) -> Vec<Leftover<'a>> {
    // Where some of the updates explain changes, it is not known which of them was the password.
    let all: Entries = subject.entries.iter().copied().filter(|entry| topic(entry) == Topic::Credentials).collect();
    let is_in_doubt = all.len() > entries.len();
    let interpret = |entry: &'a Activity| match subject.has_arrived_around(entry) {
        true => leftover(Meaning::Nothing, vec![entry]),
        false if is_in_doubt => Leftover { causes: all.clone(), ..leftover(Meaning::NewCredential, vec![entry]) },
        false => leftover(Meaning::NewCredential, vec![entry]),
    };
    entries.into_iter().map(interpret).collect()
}
