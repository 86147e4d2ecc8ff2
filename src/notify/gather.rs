//! Gathers a queue into a few chat messages: one line for each action, the most severe first.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use chrono::TimeDelta;

use crate::model::role::console_names;
use crate::model::{Event, Severity, Time, text};

const MOST_MESSAGES: usize = 4;
const MOST_LINES: usize = 20;
/// Up to this many lines, all are named. Beyond it, only critical ones earn another message.
const FEW_LINES: usize = 2 * MOST_LINES;
const LONGEST_LINE: usize = 900;

pub struct Line {
    pub severity: Severity,
    /// Holds outside text.
    pub text: String,
    pub link: Option<String>,
    /// Positions in the queue.
    covers: Vec<usize>,
}

/// One message before a format dresses it. Only its lines hold outside text.
pub struct Note<'a> {
    pub title: String,
    pub lines: &'a [Line],
    pub footer: Option<String>,
}

impl Line {
    /// The severity in words as well as colour.
    pub fn label(&self) -> &'static str {
        match self.severity {
            Severity::Critical => "🔴 Critical",
            Severity::Warning => "🟠 Warning",
            Severity::Info => "🔵 Info",
        }
    }
}

/// Each message's body, and the positions of the events that it names or counts. `dress` gives None for a note
/// that is over the receiver's limits, and must accept any single line.
pub fn messages<T>(events: &[&Event], now: Time, dress: impl Fn(&Note) -> Option<T>) -> Vec<(T, Vec<usize>)> {
    let lines = lines(events, now);
    let (mut rest, mut messages) = (&lines[..], Vec::new());
    while !rest.is_empty() {
        let attempt = |count: usize| {
            let (named, left) = rest.split_at(count);
            let worth_more =
                left.first().is_some_and(|next| lines.len() <= FEW_LINES || next.severity == Severity::Critical);
            let counted = if worth_more && messages.len() + 1 < MOST_MESSAGES { &[] } else { left };
            let note = Note { title: title(events, messages.len()), lines: named, footer: footer(events, counted) };
            Some((dress(&note)?, count + counted.len()))
        };
        let Some((body, used)) = (1..=rest.len().min(MOST_LINES)).rev().find_map(attempt) else { break };
        let mut covers: Vec<usize> = rest[..used].iter().flat_map(|line| line.covers.clone()).collect();
        covers.sort_unstable();
        messages.push((body, covers));
        rest = &rest[used..];
    }
    messages
}

fn title(events: &[&Event], earlier_messages: usize) -> String {
    match events {
        [only] => format!("Atlas audit: {}", only.kind.to_string().replace(['.', '_'], " ")),
        _ if earlier_messages > 0 => "Atlas audit, continued".to_owned(),
        _ => format!("Atlas audit: {} events ({})", events.len(), by_severity(events.iter().copied())),
    }
}

fn by_severity<'a>(events: impl Iterator<Item = &'a Event> + Clone) -> String {
    let counts = [Severity::Critical, Severity::Warning, Severity::Info]
        .map(|s| (events.clone().filter(|e| e.severity == s).count(), s));
    counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, severity)| format!("{count} {severity}"))
        .collect::<Vec<_>>()
        .join(", ")
}

fn footer(events: &[&Event], counted: &[Line]) -> Option<String> {
    let rest = counted.iter().flat_map(|line| &line.covers).map(|index| events[*index]);
    let since = text::time(rest.clone().map(|event| event.timestamp).min()?);
    Some(format!(
        "… and {} more ({}). List them with: atlas-audit events --since {since}",
        rest.clone().count(),
        by_severity(rest)
    ))
}

/// The same thing happening to one principal in several projects is one line.
fn lines(events: &[&Event], now: Time) -> Vec<Line> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    let mut open = HashMap::new();
    for (index, event) in events.iter().enumerate() {
        let data = &event.data;
        let group = match data.principal.as_ref().filter(|_| data.project.is_some()) {
            Some(principal) => {
                // In a backlog, the same thing at another time is another action.
                let action = (event.kind, event.timestamp.timestamp() / 60);
                *open.entry((principal.identity(), action)).or_insert(groups.len())
            }
            None => groups.len(),
        };
        match groups.get_mut(group) {
            Some(members) => members.push(index),
            None => groups.push(vec![index]),
        }
    }
    let mut lines: Vec<Line> = groups.into_iter().filter_map(|covers| line(events, covers, now)).collect();
    lines.sort_by_key(|line| Reverse(line.severity));
    lines
}

fn line(events: &[&Event], mut covers: Vec<usize>, now: Time) -> Option<Line> {
    covers.sort_by_key(|index| Reverse(events[*index].severity));
    let lead = events[*covers.first()?];
    let actors = covers.iter().filter_map(|index| events[*index].data.actor.as_ref());
    let one_hand = actors.map(|actor| &actor.name).collect::<HashSet<_>>().len() <= 1;
    let mut text = if one_hand { sentence(lead) } else { lead.summary.clone() };
    let other = |index: &usize| {
        let data = &events[*index].data;
        let differing = data.roles.as_ref().filter(|roles| lead.data.roles.as_ref() != Some(*roles));
        let roles =
            differing.map(|r| format!(" ({})", console_names(if r.after.is_empty() { &r.before } else { &r.after })));
        Some(format!("{}{}", data.project.as_ref()?.name, roles.unwrap_or_default()))
    };
    if covers.len() > 1 {
        text += &format!(
            ". Also in {}: {}",
            text::count(covers.len() - 1, "more project"),
            text::list(covers[1..].iter().filter_map(other), 12)
        );
    }
    if now - lead.timestamp > TimeDelta::minutes(10) {
        text += &format!(" (as of {})", text::time(lead.timestamp));
    }
    let link = lead.data.link.clone().filter(|link| link.len() <= 300);
    Some(Line { severity: lead.severity, text: text::clip(&text::one_line(&text), LONGEST_LINE), link, covers })
}

/// An event's summary and who did it.
pub fn sentence(event: &Event) -> String {
    let inviter = event.data.invitation.as_ref().and_then(|invitation| invitation.invited_by.as_ref());
    match (&event.data.actor, inviter) {
        (Some(actor), _) => format!("{} (by {})", event.summary, text::one_line(&actor.name)),
        (None, Some(inviter)) => format!("{} (invited by {})", event.summary, text::one_line(inviter)),
        (None, None) => event.summary.clone(),
    }
}
