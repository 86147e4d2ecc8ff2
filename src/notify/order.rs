//! Keeps what a chat says about one subject in the order in which it happened, so that the last word on it is true.
//!
//! Chat shows the most severe lines first, merges events into one line, leaves lines out, and lets critical events pass
//! those that wait for a digest. Each of these could otherwise end on a statement that no longer holds.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};

use super::grouping::Group;
use crate::model::{Event, EventData, PrincipalKind, ScopeId, Severity};

/// What an event is about. A later event about the same subject can make an earlier one untrue.
#[derive(PartialEq, Eq, Hash)]
struct Subject<'a> {
    /// The project, or else the organization. A condition has neither, because its key is unique.
    scope: Option<&'a ScopeId>,
    item: Item<'a>,
}

#[derive(PartialEq, Eq, Hash)]
enum Item<'a> {
    Condition(&'a str),
    /// The name is in lower case. A principal that is deleted and made again keeps its name, but not its id.
    Principal(PrincipalKind, String),
    Network(&'a str),
    Setting(&'a str),
    CustomRole(&'a str),
    /// The project or organization itself, and how much of it is watched.
    Scope,
}

fn subject(event: &Event) -> Option<Subject<'_>> {
    let data = &event.data;
    let item = match data {
        EventData::PolicyViolated(_)
        | EventData::PolicyResolved { .. }
        | EventData::AuditFailing(_)
        | EventData::AuditRecovered { .. }
        | EventData::WebhookFailing { .. }
        | EventData::WebhookRecovered { .. } => {
            return Some(Subject { scope: None, item: Item::Condition(data.condition()?) });
        }
        EventData::Access(_) | EventData::UnlistedInvitation { .. } | EventData::Transient { .. } => {
            let principal = data.principal()?;
            Item::Principal(principal.kind, principal.name.to_lowercase())
        }
        EventData::NetworkAdded { network, .. } | EventData::NetworkRemoved { network, .. } => {
            Item::Network(&network.entry)
        }
        EventData::SettingChanged { setting, .. } => Item::Setting(&setting.name),
        // The feed has one type of entry for switching something on, and another for switching it off.
        EventData::SecurityActivity { activity_type, .. } => {
            Item::Setting(activity_type.trim_end_matches("_ENABLED").trim_end_matches("_DISABLED"))
        }
        EventData::CustomRoleChanged { name, .. } => Item::CustomRole(name),
        EventData::ProjectAdded { .. }
        | EventData::ProjectRemoved { .. }
        | EventData::ProjectRenamed { .. }
        | EventData::Baseline { .. }
        | EventData::Narrowed { .. } => Item::Scope,
        EventData::OwnSecretExpiring { .. }
        | EventData::ReviewSigned(_)
        | EventData::WebhookDiscarded { .. }
        | EventData::WebhookTest => return None,
    };
    Some(Subject { scope: data.project().or(data.organization()).map(|scope| &scope.id), item })
}

/// Returns the indexes of the critical events, and of the earlier events about their subjects, in ascending order. If
/// those were left to wait for a digest, the digest would contradict the critical event.
pub fn urgent_with_predecessors(events: &[&Event]) -> BTreeSet<usize> {
    let mut indexes = BTreeSet::new();
    let mut urgent_subjects = HashSet::new();
    for (index, event) in events.iter().enumerate().rev() {
        let subject = subject(event);
        if event.severity == Severity::Critical {
            indexes.insert(index);
            urgent_subjects.extend(subject);
        } else if subject.is_some_and(|subject| urgent_subjects.contains(&subject)) {
            indexes.insert(index);
        }
    }
    indexes
}

/// A line of a chat message, with what decides its position.
pub struct OrderedGroup {
    pub group: Group,
    /// The severity that it is sorted by, which is the highest of its own and those of the later lines on its subjects.
    rank: Severity,
    /// The severity by which it gets room, which is the highest of its own and those of the lines that need it.
    pub priority: Severity,
    /// If only some lines are shown, they must be those for which this is lowest. A line then never appears without
    /// the last line on each of its subjects.
    pub selection_index: usize,
}

/// Returns the groups with the most severe first, as far as the order within each subject allows.
pub fn arrange(events: &[&Event], groups: &[Group]) -> Vec<OrderedGroup> {
    let subjects: Vec<Option<Subject>> = events.iter().map(|event| subject(event)).collect();
    let mut lines = Vec::new();
    for group in split_out_of_order(groups, &subjects) {
        let severity = events[group[0]].severity;
        lines.push(OrderedGroup { group, rank: severity, priority: severity, selection_index: 0 });
    }

    select(&mut lines, &subjects);

    let mut later_ranks: HashMap<&Subject, Severity> = HashMap::new();
    for line in lines.iter_mut().rev() {
        for subject in subjects_of(&line.group, &subjects) {
            line.rank = line.rank.max(later_ranks.get(subject).copied().unwrap_or(Severity::Info));
        }
        for subject in subjects_of(&line.group, &subjects) {
            later_ranks.insert(subject, line.rank);
        }
    }
    lines.sort_by_key(|line| Reverse(line.rank));
    lines
}

fn subjects_of<'a>(group: &Group, subjects: &'a [Option<Subject<'a>>]) -> Vec<&'a Subject<'a>> {
    group.iter().filter_map(|index| subjects[*index].as_ref()).collect()
}

/// A group stands at the position of its first event. Where that would put one of its events ahead of an earlier event
/// about the same subject, this moves the event to a new group at the end.
fn split_out_of_order(groups: &[Group], subjects: &[Option<Subject>]) -> Vec<Group> {
    let mut group_of_event = vec![0; subjects.len()];
    for (group_index, group) in groups.iter().enumerate() {
        for event_index in group {
            group_of_event[*event_index] = group_index;
        }
    }

    let mut new_groups: Vec<Group> = Vec::new();
    let mut position_by_group: HashMap<usize, usize> = HashMap::new();
    let mut last_position_by_subject: HashMap<&Subject, usize> = HashMap::new();
    for (event_index, subject) in subjects.iter().enumerate() {
        let group_index = group_of_event[event_index];
        let earliest_position = subject.as_ref().and_then(|subject| last_position_by_subject.get(subject));
        let position = match position_by_group.get(&group_index) {
            Some(position) if earliest_position.is_none_or(|earliest| earliest <= position) => *position,
            Some(_) | None => {
                new_groups.push(Group::new());
                new_groups.len() - 1
            }
        };

        new_groups[position].push(event_index);
        position_by_group.insert(group_index, position);
        if let Some(subject) = subject {
            last_position_by_subject.insert(subject, position);
        }
    }
    new_groups
}

/// Sets `priority` and `selection_index`. The lines must be in the order in which they happened, and ranked by their
/// own severities.
fn select(lines: &mut [OrderedGroup], subjects: &[Option<Subject>]) {
    let mut last_line_by_subject: HashMap<&Subject, usize> = HashMap::new();
    for (line_index, line) in lines.iter().enumerate() {
        for subject in subjects_of(&line.group, subjects) {
            last_line_by_subject.insert(subject, line_index);
        }
    }

    let mut by_severity: Vec<usize> = (0..lines.len()).collect();
    by_severity.sort_by_key(|line_index| Reverse(lines[*line_index].rank));

    let mut selected = HashSet::new();
    for wanted_line in by_severity {
        // A line needs the last lines on its subjects, and those may have further subjects.
        let mut needed_lines = BTreeSet::new();
        let mut to_visit = vec![wanted_line];
        while let Some(line_index) = to_visit.pop() {
            if !selected.contains(&line_index) && needed_lines.insert(line_index) {
                let line_subjects = subjects_of(&lines[line_index].group, subjects);
                to_visit.extend(line_subjects.iter().filter_map(|subject| last_line_by_subject.get(subject)));
            }
        }

        for line_index in needed_lines.into_iter().rev() {
            lines[line_index].priority = lines[wanted_line].rank;
            lines[line_index].selection_index = selected.len();
            selected.insert(line_index);
        }
    }
}
