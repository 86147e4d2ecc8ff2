//! Interprets the feed entries that no change has claimed. Each of them ends in exactly one `UnmatchedEntries`.

use std::mem::take;

use chrono::TimeDelta;

use super::subject::{Interpretation, SubjectFacts, SubjectState, UnmatchedEntries};
use crate::judge::change::Action;
use crate::model::{Activity, Effect, Transient};

/// How long an entry waits for its counterpart, or for its listing to catch up, before it is interpreted by itself.
const MAX_WAIT_FOR_COUNTERPART: TimeDelta = TimeDelta::minutes(2);

type Entries<'a> = Vec<&'a Activity>;

/// Entries with the same topic are interpreted together.
#[derive(Clone, Copy, PartialEq)]
enum Topic {
    Membership,
    Roles,
    Teams,
    Credentials,
    Security,
}

impl Topic {
    fn of(entry: &Activity) -> Self {
        match entry.effect {
            Effect::Invited | Effect::Granted | Effect::Removed => Self::Membership,
            Effect::Changed => Self::Roles,
            Effect::JoinedTeam | Effect::LeftTeam => Self::Teams,
            Effect::Updated | Effect::SecretAdded => Self::Credentials,
            Effect::Set(..) | Effect::Security(..) => Self::Security,
        }
    }
}

pub fn interpret<'a>(subject: &SubjectFacts<'a>, mut unclaimed: Entries<'a>) -> Vec<UnmatchedEntries<'a>> {
    let mut results = Vec::new();
    while let Some(first) = unclaimed.first() {
        let topic = Topic::of(first);
        let entries = unclaimed.extract_if(.., |entry| Topic::of(entry) == topic).collect();
        results.extend(interpret_topic(subject, topic, entries));
    }
    results
}

fn interpret_topic<'a>(subject: &SubjectFacts<'a>, topic: Topic, entries: Entries<'a>) -> Vec<UnmatchedEntries<'a>> {
    use SubjectState::{Absent, AbsentOrHidden, InvitationEnded, Live, NotAPrincipal, Unnamed};

    // Ada added Eve just after the listing was read. The next read will show an ordinary change.
    if subject.listed_at.is_none() {
        return vec![UnmatchedEntries::new(Interpretation::Undecided, entries)];
    }

    match (topic, subject.state) {
        (Topic::Security, _) => {
            entries.into_iter().map(|entry| UnmatchedEntries::new(Interpretation::Security, vec![entry])).collect()
        }
        (_, Unnamed) => entries.into_iter().map(interpret_unnamed).collect(),

        (Topic::Membership, NotAPrincipal(Some(Transient::Network))) => {
            vec![interpret_by_count(subject, topic, entries, Transient::Network)]
        }
        (Topic::Roles, NotAPrincipal(Some(Transient::CustomRole))) => {
            vec![interpret_edits(subject, entries, Transient::CustomRole)]
        }
        // For example, a custom role that was created and deleted gave nobody anything by itself.
        (_, NotAPrincipal(_)) => vec![UnmatchedEntries::new(Interpretation::Nothing, entries)],

        (Topic::Membership, Live | InvitationEnded | Absent | AbsentOrHidden) => {
            interpret_membership(subject, &entries)
        }
        (Topic::Teams, Live | InvitationEnded | Absent | AbsentOrHidden) => {
            vec![interpret_by_count(subject, topic, entries, Transient::Team)]
        }
        (Topic::Roles, Live) => vec![interpret_edits(subject, entries, Transient::Roles)],
        // An update of a user who signs in with a certificate cannot be a new password, so it counts as an edit.
        (Topic::Credentials, Live) if subject.is_passwordless => {
            vec![interpret_edits(subject, entries, Transient::Roles)]
        }
        (Topic::Credentials, Live) => interpret_credentials(subject, entries),
        // Ada edited Eve and then removed her. The removal is reported, and the edit no longer matters.
        (Topic::Roles | Topic::Credentials, InvitationEnded | Absent | AbsentOrHidden) => {
            vec![UnmatchedEntries::new(Interpretation::Nothing, entries)]
        }
    }
}

/// The subject's entries with one topic, including those that changes have claimed.
fn entries_about<'a>(subject: &SubjectFacts<'a>, topic: Topic) -> Entries<'a> {
    subject.entries.iter().copied().filter(|entry| Topic::of(entry) == topic).collect()
}

fn contains(entries: &[&Activity], entry: &Activity) -> bool {
    entries.iter().any(|other| other.id == entry.id)
}

/// Whether the listing was read so long after an entry that nothing more is expected to appear.
fn has_waited_enough(subject: &SubjectFacts, entry: &Activity) -> bool {
    subject.listed_at.is_some_and(|listed_at| listed_at - entry.at >= MAX_WAIT_FOR_COUNTERPART)
}

/// Whether a listing showed the subject as added in the period in which an entry was logged.
fn was_added_around(subject: &SubjectFacts, entry: &Activity) -> bool {
    subject.awaited.iter().chain(&subject.changes).any(|change| change.action == Action::Add && change.spans(entry))
}

/// Atlas logged that someone was added, and not who. That is reported. An unknown principal's loss of access is not.
fn interpret_unnamed(entry: &Activity) -> UnmatchedEntries<'_> {
    let is_a_loss = matches!(entry.effect, Effect::Removed | Effect::LeftTeam);
    let interpretation = if is_a_loss { Interpretation::Nothing } else { Interpretation::NotUnderstood };
    UnmatchedEntries::new(interpretation, vec![entry])
}

/// Goes through a principal's arrivals and removals in order, and finds the memberships that no read saw.
fn interpret_membership<'a>(subject: &SubjectFacts<'a>, unclaimed: &[&'a Activity]) -> Vec<UnmatchedEntries<'a>> {
    let mut results = Vec::new();
    // These are the unclaimed arrivals that no removal has followed yet.
    let mut arrivals = Entries::new();
    // These are the unclaimed removals that followed no unclaimed arrival.
    let mut removals = Entries::new();

    for entry in membership_timeline(subject) {
        let is_unclaimed = contains(unclaimed, entry);
        let is_removal = entry.effect == Effect::Removed;

        if is_removal && !arrivals.is_empty() {
            // Ada added Eve, and Bob removed her before the next read.
            let mut membership = transient_membership(take(&mut arrivals));
            membership.until = Some(entry.at);
            if is_unclaimed {
                membership.entries.push(entry);
            }
            results.push(membership);
        } else if is_removal {
            if is_unclaimed {
                removals.push(entry);
            }
        } else if is_unclaimed {
            arrivals.push(entry);
        } else {
            // Ada invited Eve, Eve accepted, and a read saw her as a new member. That change has claimed the
            // acceptance, and its event also covers the entries that led up to it.
            let earlier_entries = [take(&mut removals), take(&mut arrivals)].concat();
            results.push(UnmatchedEntries::new(Interpretation::Nothing, earlier_entries));
        }
    }

    results.extend(interpret_unpaired(subject, removals, arrivals));
    results
}

/// The subject's arrivals and removals, merged with its removals from the organization, oldest first.
///
/// Those come from two feeds, so their order within a second is unknown. Suppose that Eve was added to a project and
/// removed from the organization in the same second. If she is listed and has no later entry, the removal must have
/// come first. Otherwise it is taken to have come last.
fn membership_timeline<'a>(subject: &SubjectFacts<'a>) -> Entries<'a> {
    let entries = entries_about(subject, Topic::Membership);
    let is_listed = matches!(subject.state, SubjectState::Live | SubjectState::InvitationEnded);

    let mut departures_before = Vec::new();
    let mut departures_after = Vec::new();
    for &departure in &subject.departures {
        if contains(&entries, departure) {
            continue;
        }
        if is_listed && entries.iter().all(|entry| entry.at <= departure.at) {
            departures_before.push(departure);
        } else {
            departures_after.push(departure);
        }
    }

    // The sort is stable, so this order decides within a second.
    let mut timeline = [departures_before, entries, departures_after].concat();
    timeline.sort_by_key(|entry| entry.at);
    timeline
}

/// A membership that no read saw. If the feed shows both an invitation and a join, the actor is taken from the join.
fn transient_membership(arrivals: Entries) -> UnmatchedEntries {
    let join = arrivals.iter().find(|entry| entry.effect == Effect::Granted);
    let cause = join.or(arrivals.first()).copied();
    UnmatchedEntries {
        interpretation: Interpretation::Transient(Transient::Membership),
        entries: arrivals,
        causes: Vec::from_iter(cause),
        until: None,
    }
}

/// Interprets what is left at the end of the timeline: removals that followed no unseen arrival, and then arrivals that
/// no removal followed.
fn interpret_unpaired<'a>(
    subject: &SubjectFacts<'a>,
    removals: Entries<'a>,
    arrivals: Entries<'a>,
) -> Vec<UnmatchedEntries<'a>> {
    let last_arrival = arrivals.last().copied();
    let is_absent = matches!(subject.state, SubjectState::Absent | SubjectState::AbsentOrHidden);

    let interpretation = if is_absent && let Some(arrival) = last_arrival {
        if subject.state == SubjectState::AbsentOrHidden && arrival.effect == Effect::Invited {
            interpret_unlisted_invitation(subject, arrival)
        } else if has_waited_enough(subject, arrival) {
            // Ada added Eve, and minutes later she is not listed and no removal is logged. Some ways of leaving have
            // no entry, so this is a transient membership with an unknown end.
            return vec![UnmatchedEntries::new(Interpretation::Nothing, removals), transient_membership(arrivals)];
        } else {
            Interpretation::Undecided
        }
    } else if subject.state == SubjectState::Live
        && let Some(removal) = removals.last()
    {
        interpret_removal_of_listed(subject, removal, last_arrival)
    } else {
        Interpretation::Nothing
    };

    let entries = [removals, arrivals].concat();
    vec![UnmatchedEntries { interpretation, entries, causes: Vec::from_iter(last_arrival), until: None }]
}

/// Ada invited Eve, and no readable listing shows the invitation.
///
/// An invitation to a project is reported at once. One to the organization may be the side effect of an invitation to
/// a project, so it first waits for that project's entry.
fn interpret_unlisted_invitation(subject: &SubjectFacts, invitation: &Activity) -> Interpretation {
    if subject.is_in_a_project || has_waited_enough(subject, invitation) {
        Interpretation::Invitation
    } else {
        Interpretation::Undecided
    }
}

/// Ada removed a principal that is still listed, so it has been added again.
///
/// That changes nothing for a person or an API key. A database user, however, now has a password that its creator
/// chose. This is reported unless the user is being reported as new anyway. The entry of the creation names the actor,
/// so it is worth a short wait.
fn interpret_removal_of_listed(
    subject: &SubjectFacts,
    removal: &Activity,
    creation: Option<&Activity>,
) -> Interpretation {
    if !subject.is_database_user || was_added_around(subject, removal) {
        Interpretation::Nothing
    } else if creation.is_some() || has_waited_enough(subject, removal) {
        Interpretation::Recreated
    } else {
        Interpretation::Undecided
    }
}

/// Finds a transient team membership or network by counting, because the feed does not say which one an entry is about.
///
/// If Ada added Eve to a team and then took her out of one, and her teams are the same as before, she was briefly in
/// one more team. In the opposite order, she was taken out of a team and put back, which gave her nothing. So there was
/// a transient access only if the count rose, at some point, by more than the additions that the reads saw.
fn interpret_by_count<'a>(
    subject: &SubjectFacts<'a>,
    topic: Topic,
    unclaimed: Entries<'a>,
    transient: Transient,
) -> UnmatchedEntries<'a> {
    let entries = entries_about(subject, topic);
    let additions: Entries = entries.iter().copied().filter(|entry| is_addition(entry)).collect();
    let claimed_additions = additions.iter().filter(|entry| !contains(&unclaimed, entry)).count();
    let unclaimed_additions = unclaimed.iter().filter(|entry| is_addition(entry)).count();

    // Each unclaimed addition needs an unclaimed removal, unless leaving the organization has ended them all.
    // Otherwise an entry is missing, and the count proves nothing.
    let departure =
        subject.departures.last().filter(|departure| unclaimed.iter().all(|entry| entry.at <= departure.at));
    let is_balanced = unclaimed_additions * 2 == unclaimed.len() || departure.is_some();

    let interpretation = if is_balanced && highest_rise(&entries) > claimed_additions {
        Interpretation::Transient(transient)
    } else if is_balanced || unclaimed.iter().all(|entry| has_waited_enough(subject, entry)) {
        Interpretation::Nothing
    } else {
        Interpretation::Undecided
    };
    let until = departure.or(unclaimed.last()).map(|entry| entry.at);
    UnmatchedEntries { interpretation, entries: unclaimed, causes: additions, until }
}

fn is_addition(entry: &Activity) -> bool {
    matches!(entry.effect, Effect::JoinedTeam | Effect::Granted)
}

/// The most by which a series of additions and removals took the count above its starting value.
fn highest_rise(entries: &[&Activity]) -> usize {
    let mut count = 0_isize;
    let mut highest = 0;
    for entry in entries {
        count += if is_addition(entry) { 1 } else { -1 };
        highest = highest.max(count);
    }
    highest.unsigned_abs()
}

/// Interprets edits that left no difference in the listing.
///
/// If there is one, Ada saved Eve's roles without changing them. If there are several, she may have made Eve an owner
/// and changed that back. This is reported unless Eve's roles or membership changed in another way too, since the
/// edits may then just be steps of that change.
fn interpret_edits<'a>(subject: &SubjectFacts<'a>, edits: Entries<'a>, transient: Transient) -> UnmatchedEntries<'a> {
    let has_change_of_roles = subject
        .changes
        .iter()
        .any(|change| !matches!(change.action, Action::JoinTeam | Action::LeaveTeam | Action::AddSecret));
    let has_other_entry = subject.entries.iter().any(|entry| match Topic::of(entry) {
        Topic::Membership => true,
        Topic::Roles => !contains(&edits, entry),
        Topic::Teams | Topic::Credentials | Topic::Security => false,
    });

    let was_changed_back = edits.len() > 1 && !has_change_of_roles && !has_other_entry;
    let interpretation = if was_changed_back { Interpretation::Transient(transient) } else { Interpretation::Nothing };
    let until = edits.last().map(|entry| entry.at);
    UnmatchedEntries { until, ..UnmatchedEntries::new(interpretation, edits) }
}

/// Ada updated a database user, and the listing shows no difference. What she changed is taken to be the password.
fn interpret_credentials<'a>(subject: &SubjectFacts<'a>, unclaimed: Entries<'a>) -> Vec<UnmatchedEntries<'a>> {
    // Ada and Bob each updated the user, and its roles changed. Either of them may be the one who set the password.
    let updates = entries_about(subject, Topic::Credentials);
    let is_any_claimed = updates.len() > unclaimed.len();

    let mut results = Vec::new();
    for entry in unclaimed {
        // Ada created the user and then set its password. The event about the new user covers that.
        if was_added_around(subject, entry) {
            results.push(UnmatchedEntries::new(Interpretation::Nothing, vec![entry]));
            continue;
        }

        let mut new_credential = UnmatchedEntries::new(Interpretation::NewCredential, vec![entry]);
        if is_any_claimed {
            new_credential.causes = updates.clone();
        }
        results.push(new_credential);
    }
    results
}
