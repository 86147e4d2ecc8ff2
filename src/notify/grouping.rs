//! Groups the events that a person should see as one: an action that touched several projects, or a burst of
//! violations.

use std::collections::{BTreeMap, HashMap};

use chrono::TimeDelta;

use crate::model::{Event, EventData, EventType, Time};

/// In chat, events belong to one action only if they are within this long of its first. The same change at another time
/// is another action.
const MAX_CHAT_ACTION_SPAN: TimeDelta = TimeDelta::minutes(1);
/// Up to this many violations of one commit each get a line of their own in chat.
const MAX_SEPARATE_VIOLATION_LINES: usize = 10;
/// An event is compared only with this many of the latest actions that have its content, which bounds the work.
const MAX_CANDIDATE_ACTIONS: usize = 8;

/// Indexes into a batch of events. A group is never empty.
pub type Group = Vec<usize>;

/// Returns a group for each line of a chat message. A burst of violations gives one line for each rule and severity.
pub fn for_chat(events: &[&Event]) -> Vec<Group> {
    let actions = group_by_action(events, MAX_CHAT_ACTION_SPAN);
    merge_violation_bursts(events, actions)
}

/// Returns a group for each action. Only events of one commit are grouped, so a retry groups the same ones.
pub fn for_pager(events: &[&Event]) -> Vec<Group> {
    group_by_action(events, TimeDelta::zero())
}

/// Where one commit started many violations, merges those that have the same rule and severity. The events of one
/// commit are recognized by their common timestamp.
fn merge_violation_bursts(events: &[&Event], actions: Vec<Group>) -> Vec<Group> {
    let mut violation_counts: HashMap<Time, usize> = HashMap::new();
    for event in events {
        if event.kind() == EventType::PolicyViolated {
            *violation_counts.entry(event.timestamp).or_default() += 1;
        }
    }

    let mut groups: Vec<Group> = Vec::new();
    let mut group_index_by_burst: BTreeMap<_, usize> = BTreeMap::new();
    for action in actions {
        let first_event = events[action[0]];
        let is_in_burst = first_event.kind() == EventType::PolicyViolated
            && violation_counts[&first_event.timestamp] > MAX_SEPARATE_VIOLATION_LINES;
        if !is_in_burst {
            groups.push(action);
            continue;
        }

        let rule = first_event.data.as_violation().map(|violation| violation.rule);
        let burst = (first_event.timestamp, rule, first_event.severity);
        if let Some(&group_index) = group_index_by_burst.get(&burst) {
            groups[group_index].extend(action);
        } else {
            group_index_by_burst.insert(burst, groups.len());
            groups.push(action);
        }
    }
    groups
}

/// Groups the events that report the same change to one principal or network in several projects. The groups are in
/// the order of their first events.
fn group_by_action(events: &[&Event], max_span: TimeDelta) -> Vec<Group> {
    let mut actions: Vec<Group> = Vec::new();
    let mut action_indexes_by_content: HashMap<String, Vec<usize>> = HashMap::new();

    for (index, event) in events.iter().enumerate() {
        let Some(content) = content_apart_from_project(event) else {
            actions.push(vec![index]);
            continue;
        };

        let same_content = action_indexes_by_content.entry(content).or_default();
        let mut candidates = same_content.iter().copied().rev().take(MAX_CANDIDATE_ACTIONS);
        match candidates.find(|candidate| can_join(event, &actions[*candidate], events, max_span)) {
            Some(action_index) => actions[action_index].push(index),
            None => {
                same_content.push(actions.len());
                actions.push(vec![index]);
            }
        }
    }
    actions
}

/// Whether `event` can be part of an action that has the same content.
fn can_join(event: &Event, action: &[usize], events: &[&Event], max_span: TimeDelta) -> bool {
    let first_event = events[action[0]];
    if event.timestamp - first_event.timestamp > max_span {
        return false;
    }

    let repeats_a_project = action.iter().any(|index| events[*index].data.project() == event.data.project());
    if repeats_a_project {
        return false;
    }

    // The actor is often known for only some of the projects, so only two different actors make two actions.
    let Some(actor) = &event.actor else { return true };
    let action_actor = action.iter().find_map(|index| events[*index].actor.as_ref());
    action_actor.is_none_or(|action_actor| action_actor.name == actor.name)
}

/// Returns a key that is equal for events which report the same change to one principal or network, each in its own
/// project. Returns `None` for an event that is never part of a larger action.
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
