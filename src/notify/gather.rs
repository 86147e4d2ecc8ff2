//! Gathers a queue into a few chat messages: one line for each action, the most severe first.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use chrono::TimeDelta;

use crate::model::{Event, EventData, EventType, Severity, Time, text};

const MAX_MESSAGES: usize = 4;
const MAX_LINES: usize = 20;
/// Up to this many lines, all are named. Beyond it, only critical ones earn another message.
const FEW_LINES: usize = 2 * MAX_LINES;
/// One commit's violations are named one by one up to this many, in chat and to a pager.
const FEW_VIOLATIONS: usize = 10;
const FEW_PAGES: usize = 3;
const MAX_LINE: usize = 900;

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

impl Note<'_> {
    /// For a notification, which shows one line: the worst that the message has to say.
    pub fn headline(&self) -> String {
        let Some(first) = self.lines.first() else { return self.title.clone() };
        let more = if self.is_single() { "" } else { " (and more)" };
        format!("{}: {}{more}", first.label(), text::clip(&first.text, 300))
    }

    pub fn is_single(&self) -> bool {
        self.lines.len() == 1 && self.footer.is_none()
    }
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
pub fn messages<T>(
    events: &[&Event],
    now: Time,
    is_digest: bool,
    dress: impl Fn(&Note) -> Option<T>,
) -> Vec<(T, Vec<usize>)> {
    let lines = lines(events, now);
    let (mut rest, mut messages) = (&lines[..], Vec::new());
    while !rest.is_empty() {
        let attempt = |count: usize| {
            let (named, left) = rest.split_at(count);
            let worth_more =
                left.first().is_some_and(|next| lines.len() <= FEW_LINES || next.severity == Severity::Critical);
            let counted = if worth_more && !is_digest && messages.len() + 1 < MAX_MESSAGES { &[] } else { left };
            let note =
                Note { title: title(events, messages.len(), is_digest), lines: named, footer: footer(events, counted) };
            Some((dress(&note)?, count + counted.len()))
        };
        let Some((body, used)) = (1..=rest.len().min(MAX_LINES)).rev().find_map(attempt) else { break };
        let mut covers: Vec<usize> = rest[..used].iter().flat_map(|line| line.covers.clone()).collect();
        covers.sort_unstable();
        messages.push((body, covers));
        rest = &rest[used..];
    }
    messages
}

fn title(events: &[&Event], earlier_messages: usize, is_digest: bool) -> String {
    let counted = || format!("{} ({})", text::count(events.len(), "event"), by_severity(events.iter().copied()));
    match events {
        _ if is_digest => format!("Atlas audit digest: {}", counted()),
        [only] => format!("Atlas audit: {} ({})", only.kind().to_string().replace(['.', '_'], " "), only.severity),
        _ if earlier_messages > 0 => "Atlas audit, continued".to_owned(),
        _ => format!("Atlas audit: {}", counted()),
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

/// The positions of the events for each line of a chat message. Many violations at once are one line for each rule.
fn for_chat(events: &[&Event]) -> Vec<Vec<usize>> {
    join_violations(events, actions(events, TimeDelta::minutes(1)), FEW_VIOLATIONS, |event| {
        (event.data.as_violation().map(|violation| violation.rule), event.severity)
    })
}

/// The positions of the events for each page. Many violations at once are one, the worst first.
pub fn for_a_pager(events: &[&Event]) -> Vec<Vec<usize>> {
    let mut groups = join_violations(events, actions(events, TimeDelta::zero()), FEW_PAGES, |_| ());
    groups.iter_mut().for_each(|group| group.sort_by_key(|index| Reverse(events[*index].severity)));
    groups
}

/// Where one commit has started more than `few` violations, joins those that are alike.
fn join_violations<K: Ord>(
    events: &[&Event],
    actions: Vec<Vec<usize>>,
    few: usize,
    likeness: impl Fn(&Event) -> K,
) -> Vec<Vec<usize>> {
    let mut starts: HashMap<Time, usize> = HashMap::new();
    events
        .iter()
        .filter(|it| it.kind() == EventType::PolicyViolated)
        .for_each(|it| *starts.entry(it.timestamp).or_default() += 1);
    let mut groups: Vec<Vec<usize>> = Vec::new();
    let mut places: BTreeMap<(Time, K), usize> = BTreeMap::new();
    for action in actions {
        let first = events[action[0]];
        let is_one_of_many = first.kind() == EventType::PolicyViolated && starts[&first.timestamp] > few;
        let place = if is_one_of_many {
            *places.entry((first.timestamp, likeness(first))).or_insert(groups.len())
        } else {
            groups.len()
        };
        match groups.get_mut(place) {
            Some(group) => group.extend(action),
            None => groups.push(action),
        }
    }
    groups
}

/// The positions of the events that say the same of one principal or network in several projects, in the order of
/// each one's first. They are `within` so long of it, since the same thing at another time is another action.
fn actions(events: &[&Event], within: TimeDelta) -> Vec<Vec<usize>> {
    let (mut groups, mut alike): (Vec<Vec<usize>>, HashMap<Option<String>, Vec<usize>>) = Default::default();
    for (index, event) in events.iter().enumerate() {
        let says = content_apart_from_project(event);
        let has_subject = says.is_some();
        // An actor is often known for only some of the projects, and that alone does not make two actions.
        let actor = |index: &usize| events[*index].actor.as_ref().map(|actor| &actor.name);
        let fits = |group: &Vec<usize>| {
            event.timestamp - events[group[0]].timestamp <= within
                && group.iter().all(|other| events[*other].data.project() != event.data.project())
                && actor(&index).zip(group.iter().find_map(actor)).is_none_or(|(own, theirs)| own == theirs)
        };
        let alike = alike.entry(says).or_default();
        match alike.iter().rev().take(8).find(|group| has_subject && fits(&groups[**group])) {
            Some(group) => groups[*group].push(index),
            None => {
                alike.push(groups.len());
                groups.push(vec![index]);
            }
        }
    }
    groups
}

/// A key that is equal for events which say the same of one principal or network, each in its own project. None for an
/// event that is never gathered with others.
fn content_apart_from_project(event: &Event) -> Option<String> {
    event.data.project()?;
    let content = match &event.data {
        EventData::Access(change) => {
            let outcome = (event.data.gained(), change.transition.remaining_paths());
            let state = (&change.roles, &change.status, &change.invitation, change.expires_at, change.is_indirect);
            format!("{:?}", (change.principal.identity(), state, outcome))
        }
        EventData::UnlistedInvitation { invitee, .. } => format!("{:?}", invitee.identity()),
        EventData::Transient { principal, period, .. } => format!("{:?}", (principal.as_ref()?.identity(), period)),
        EventData::NetworkAdded { network, .. } | EventData::NetworkRemoved { network, .. } => format!("{network:?}"),
        EventData::ProjectAdded { .. }
        | EventData::ProjectRemoved { .. }
        | EventData::ProjectRenamed { .. }
        | EventData::CustomRoleChanged { .. }
        | EventData::SettingChanged { .. }
        | EventData::SecurityActivity { .. }
        | EventData::PolicyViolated(_)
        | EventData::PolicyResolved { .. }
        | EventData::Baseline { .. }
        | EventData::Narrowed { .. }
        | EventData::AuditFailing(_)
        | EventData::AuditRecovered { .. }
        | EventData::OwnSecretExpiring { .. }
        | EventData::ReviewSigned(_)
        | EventData::WebhookFailing { .. }
        | EventData::WebhookRecovered { .. }
        | EventData::WebhookDiscarded { .. }
        | EventData::WebhookTest => return None,
    };
    Some(format!("{:?}", (event.kind(), event.severity, &event.expected, content)))
}

/// What the events of one action say together.
pub fn action_text(action: &[&Event]) -> String {
    if let [first, _, ..] = action
        && first.kind() == EventType::PolicyViolated
    {
        let rules: BTreeSet<String> =
            action.iter().filter_map(|event| Some(event.data.as_violation()?.rule.to_string())).collect();
        let (count, rules) = (action.len(), text::list(rules, 3));
        return format!(
            "{count} violations of {rules}, such as: {}. List them with: atlas-audit violations",
            text::clip(&sentence(first), 400)
        );
    }
    let lead = action.iter().position(|event| event.actor.is_some()).unwrap_or(0);
    let others = action.iter().enumerate().filter(|(index, _)| *index != lead).filter_map(|(_, it)| it.data.project());
    let also = format!(
        ". Also in {}: {}",
        text::count(action.len().saturating_sub(1), "more project"),
        text::list(others.map(|it| &it.name), 12)
    );
    action.get(lead).map(|lead| sentence(lead)).unwrap_or_default() + if action.len() > 1 { &also } else { "" }
}

fn lines(events: &[&Event], now: Time) -> Vec<Line> {
    let line = |covers: Vec<usize>| {
        let action: Vec<&Event> = covers.iter().map(|index| events[*index]).collect();
        let (first, mut text) = (action[0], action_text(&action));
        if now - first.timestamp > TimeDelta::minutes(10) {
            text += &format!(" (as of {})", text::time(first.timestamp));
        }
        let link = first.link.clone().filter(|link| link.len() <= 300);
        Line { severity: first.severity, text: text::clip(&text::one_line(&text), MAX_LINE), link, covers }
    };
    let mut lines: Vec<Line> = for_chat(events).into_iter().map(line).collect();
    lines.sort_by_key(|line| Reverse(line.severity));
    lines
}

/// An event's summary, who did it, and why it was expected.
pub fn sentence(event: &Event) -> String {
    let invitation = event.data.as_access_change().and_then(|change| change.invitation.as_ref());
    let inviter = invitation.and_then(|invitation| invitation.invited_by.as_ref());
    let by = event
        .actor
        .as_ref()
        .map(|actor| format!("by {}", actor.title()))
        .or(inviter.map(|it| format!("invited by {it}")));
    let remarks: Vec<String> =
        by.into_iter().chain(event.expected.iter().map(|why| format!("expected: {why}"))).collect();
    text::one_line(&if remarks.is_empty() {
        event.summary.clone()
    } else {
        format!("{} ({})", event.summary, remarks.join("; "))
    })
}
