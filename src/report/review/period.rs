//! The sheets about the course of the period.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use strum::IntoEnumIterator;

use super::{Clock, Sheet};
use crate::model::{Event, EventType, Policy, Time, text};
use crate::report::view::View;
use crate::report::{Result, coverage, log};
use crate::store::{EventFilter, Store};

fn category(kind: EventType) -> Option<&'static str> {
    use EventType::*;
    Some(match kind {
        MemberAdded | InvitationAccepted | TeamMemberAdded => "Joiner",
        MemberRemoved | TeamMemberRemoved => "Leaver",
        RolesChanged => "Role change",
        InvitationCreated | InvitationRenewed | InvitationRevoked | InvitationRejected | InvitationExpired => {
            "Invitation"
        }
        ProjectAdded | ProjectRemoved => "Project",
        MemberRenamed | StatusChanged | AccessTransient => "Other",
        _ => return None,
    })
}

fn place(event: &Event) -> String {
    event.data.project.as_ref().or(event.data.organization.as_ref()).map(|scope| scope.name.clone()).unwrap_or_default()
}

pub async fn changes(store: &Store, from: Time, to: Time, clock: Clock) -> Result<Sheet> {
    let types = Some(EventType::iter().filter(|kind| category(*kind).is_some()).collect());
    let row = |event: Event| {
        let (actor, address) =
            event.data.actor.clone().map(|actor| (actor.name, actor.address.unwrap_or_default())).unwrap_or_default();
        let (change, place) = (category(event.kind).unwrap_or_default().to_owned(), place(&event));
        let who = event.data.principal.map(|principal| principal.name).unwrap_or_default();
        vec![
            clock.show(event.timestamp),
            change,
            who,
            place,
            event.summary,
            event.severity.to_string(),
            actor,
            address,
            event.id.0,
        ]
    };
    let events =
        log::events(store, EventFilter { since: Some(from), until: Some(to), types, ..EventFilter::default() });
    Ok(Sheet {
        file: "changes",
        title: "Changes",
        about: "Joiners, leavers and role changes, dated when the audit saw them. The actor is given only where Atlas's activity feed leaves no doubt.",
        columns: &["Time", "Change", "Who", "Where", "What", "Severity", "Actor", "Actor's address", "Event"],
        rows: events.map_ok(|batch| batch.into_iter().map(row).collect::<Vec<_>>()).try_concat().await?,
    })
}

pub async fn violations(store: &Store, from: Time, to: Time, clock: Clock) -> Result<Sheet> {
    let types = Some(vec![EventType::PolicyViolated, EventType::PolicyResolved]);
    let mut all: Vec<(Event, Option<Time>)> = Vec::new();
    let mut open = HashMap::new();
    for event in
        log::events(store, EventFilter { until: Some(to), types, ..EventFilter::default() }).try_concat().await?
    {
        if event.kind == EventType::PolicyViolated {
            open.insert(event.data.condition.clone(), all.len());
            all.push((event, None));
        } else if let Some((_, resolved)) = open.remove(&event.data.condition).and_then(|index| all.get_mut(index)) {
            *resolved = Some(event.timestamp);
        }
    }
    let row = |(event, resolved): (Event, Option<Time>)| {
        let rule = event.data.rule.map(|rule| rule.to_string()).unwrap_or_default();
        let resolved = resolved.map_or("still open".to_owned(), |at| clock.show(at));
        vec![rule, place(&event), event.summary, clock.show(event.timestamp), resolved]
    };
    Ok(Sheet {
        file: "violations",
        title: "Violations",
        about: "Every policy violation that was open at some time in the period.",
        columns: &["Rule", "Where", "What", "Raised", "Resolved"],
        rows: all.into_iter().filter(|(_, resolved)| resolved.is_none_or(|at| at >= from)).map(row).collect(),
    })
}

pub fn exceptions(policy: &Policy, to: Time, clock: Clock) -> Sheet {
    let rows = policy.exceptions.iter().cloned().map(|exception| {
        let state = if exception.until.is_some_and(|until| until <= to) { "ended" } else { "in force" };
        let subject = [exception.user.unwrap_or_default(), exception.project.unwrap_or_default()];
        let terms = [
            exception.reason,
            exception.until.map_or("no end".to_owned(), |until| clock.show(until)),
            state.to_owned(),
        ];
        [exception.rule.to_string()].into_iter().chain(subject).chain(terms).collect()
    });
    Sheet {
        file: "exceptions",
        title: "Exceptions",
        about: "The exceptions that were configured when the report was written.",
        columns: &["Rule", "User", "Project", "Reason", "Ends", "At the period's end"],
        rows: rows.collect(),
    }
}

pub fn rules(policy: &Policy) -> String {
    let rules = [
        policy.allowed_domains.as_ref().map(|domains| format!("allowed_domains: {}", domains.join(", "))),
        policy.max_owners.map(|most| format!("max_owners: {most}")),
        policy.dormant_after.map(|limit| format!("dormant_after: {}", text::span(limit))),
    ];
    if policy.has_rules() { rules.into_iter().flatten().collect::<Vec<_>>().join("; ") } else { "none".to_owned() }
}

/// The sheet, a sentence on the polls that were made, and the number of blind spots.
pub async fn coverage(store: &Store, end: &View, from: Time, clock: Clock) -> Result<(Sheet, String, usize)> {
    let (mut conn, to) = (store.read().await?, end.at);
    let row = |kind: &str, what: String, from: Time, until: Option<Time>, reason: &str| {
        let until = until.filter(|until| *until <= to).map_or("the period's end".to_owned(), |until| clock.show(until));
        vec![kind.to_owned(), what, clock.show(from), until, reason.to_owned()]
    };
    let mut rows = Vec::new();
    let start = conn.moment(Some(from)).await?.map(|moment| moment.seq);
    if let (None, Some(first)) = (start, conn.first_moment().await?) {
        rows.push(row(
            "Before the history",
            "everything".to_owned(),
            from,
            Some(first.at),
            "The audit had not started, so nothing is known",
        ));
    }
    let (before, polls) = (conn.last_poll(start.unwrap_or_default()).await?, conn.polls(from, to).await?);
    let chain: Vec<_> = before.iter().chain(&polls).collect();
    for (index, poll) in chain.iter().enumerate() {
        let next = chain.get(index + 1).map(|next| next.at);
        if !poll.is_fresh(next.unwrap_or(to)) {
            rows.push(row(
                "No polls",
                "everything".to_owned(),
                poll.at,
                next,
                "No poll ran as scheduled. Lasting changes were found by the next one",
            ));
        }
    }
    let unread = coverage::unread(&mut conn, start.unwrap_or_default(), end.moment.seq, true, |_| true).await?;
    let gaps = unread.iter().filter(|unread| !unread.is_blind).count();
    for unread in unread {
        rows.push(row(
            if unread.is_blind { "Blind spot" } else { "Not permitted" },
            unread.what(usize::MAX),
            unread.from,
            unread.until,
            &unread.reason,
        ));
    }
    let blind_spots = rows.len() - gaps;
    // Before the history, what the first poll found needs no row of its own.
    let settled = start.or(polls.first().map(|poll| poll.seq)).unwrap_or(end.moment.seq);
    for (at, began, what) in coverage::watch_changes(&mut conn, settled, end.moment.seq).await? {
        rows.push(match began {
            true => {
                row("Not yet watched", what, from, Some(at), "It did not exist yet, or was not in the configuration")
            }
            false => row("No longer watched", what, at, None, "It was deleted, or taken out of the configuration"),
        });
    }
    let complete = polls.iter().filter(|moment| moment.poll.is_some_and(|poll| poll.failed == 0)).count();
    let sheet = Sheet {
        file: "coverage",
        title: "Coverage",
        about: "Everything that the audit could not see in the period. At all other times it read every listed source in full.",
        columns: &["Kind", "What", "From", "Until", "Reason"],
        rows,
    };
    Ok((sheet, format!("{}, of which {complete} read everything", polls.len()), blind_spots))
}
