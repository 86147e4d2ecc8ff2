//! The event for a change to a project's IP access list.

use super::changed::Changed;
use crate::model::{Data, Event, EventType, Severity, text};
use crate::sources::network_access::{is_open, network};

pub fn event(Changed { before, after, data, now, .. }: &Changed) -> Option<Event> {
    let (entry, place) = (after.or(*before)?, data.place());
    let name = text::described(&entry.name, entry.detail().description.as_deref());
    let (kind, summary) = match (before, after) {
        (_, None) => (EventType::NetworkRemoved, format!("{name} was taken off the IP access list of {place}")),
        (None, _) => (EventType::NetworkAdded, format!("{name} was put on the IP access list of {place}")),
        (Some(old), Some(new)) if old.detail().ends_before(new.detail()) => {
            (EventType::NetworkAdded, format!("{name} stays on the IP access list of {place} beyond its earlier end"))
        }
        _ => return None,
    };
    let (severity, remark) = match kind {
        EventType::NetworkRemoved => (Severity::Info, ""),
        _ if is_open(&entry.name) => (Severity::Critical, ", which opens it to the internet"),
        _ => (Severity::Warning, ""),
    };
    Some(Event::new(kind, severity, &(summary + remark), Data { network: Some(network(entry)), ..data.clone() }, *now))
}
