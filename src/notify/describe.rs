//! Describes an event, or a group of events, in one line of text.

use std::collections::BTreeSet;

use crate::model::{Event, EventType, text};

const MAX_LISTED_RULES: usize = 3;
const MAX_LISTED_PROJECTS: usize = 12;
const MAX_EXAMPLE_BYTES: usize = 400;

/// Returns the event's summary, followed by who did it and why it was expected, where those are known.
pub fn describe_event(event: &Event) -> String {
    let mut remarks = Vec::new();
    if let Some(actor) = &event.actor {
        remarks.push(format!("by {}", actor.title()));
    } else if let Some(change) = event.data.as_access_change()
        && let Some(invitation) = &change.invitation
        && let Some(inviter) = &invitation.invited_by
    {
        remarks.push(format!("invited by {inviter}"));
    }
    if let Some(reason) = &event.expected {
        remarks.push(format!("expected: {reason}"));
    }

    if remarks.is_empty() {
        return text::one_line(&event.summary);
    }
    text::one_line(&format!("{} ({})", event.summary, remarks.join("; ")))
}

/// Describes the events of one group from `grouping` together.
pub fn describe_group(group: &[&Event]) -> String {
    match group {
        [] => String::new(),
        [event] => describe_event(event),
        [first, ..] if first.kind() == EventType::PolicyViolated => describe_violations(group, first),
        _ => describe_action(group),
    }
}

fn describe_violations(violations: &[&Event], example: &Event) -> String {
    let rules: BTreeSet<String> = violations
        .iter()
        .filter_map(|event| event.data.as_violation())
        .map(|violation| violation.rule.to_string())
        .collect();

    let count = violations.len();
    let rules = text::list(rules, MAX_LISTED_RULES);
    let example = text::clip(&describe_event(example), MAX_EXAMPLE_BYTES);
    format!("{count} violations of {rules}, such as: {example}. List them with: atlas-audit violations")
}

/// Describes one event of an action in full, and lists the projects of the others. The action must have several events.
fn describe_action(action: &[&Event]) -> String {
    // An event that names the actor says the most.
    let lead_index = action.iter().position(|event| event.actor.is_some()).unwrap_or(0);
    let mut other_events = action.to_vec();
    let lead_event = other_events.remove(lead_index);

    let other_projects = other_events.iter().filter_map(|event| event.data.project()).map(|project| &project.name);
    format!(
        "{}. Also in {}: {}",
        describe_event(lead_event),
        text::count(other_events.len(), "more project"),
        text::list(other_projects, MAX_LISTED_PROJECTS)
    )
}
