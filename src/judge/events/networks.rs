//! The event for a change to a project's IP access list.

use crate::judge::change::Change;
use crate::model::{Event, EventData, Location, Severity, Time, text};
use crate::sources::network_access;

/// None for an edit that gives no more access, such as a new comment.
pub fn event(change: &Change, location: Location, now: Time) -> Option<Event> {
    let entry = change.entry()?;
    let name = text::described(&entry.name, entry.detail().description.as_deref());
    let place = location.describe();
    let network = network_access::network(entry);

    let mut summary = match (&change.before, &change.after) {
        (_, None) => {
            let summary = format!("{name} was taken off the IP access list of {place}");
            return Some(Event::new(EventData::NetworkRemoved { location, network }, Severity::Info, &summary, now));
        }
        (None, Some(_)) => format!("{name} was put on the IP access list of {place}"),
        (Some(before), Some(after)) if before.detail().ends_before(after.detail()) => {
            format!("{name} stays on the IP access list of {place} beyond its earlier end")
        }
        (Some(_), Some(_)) => return None,
    };
    let mut severity = Severity::Warning;
    if network_access::is_open(&entry.name) {
        severity = Severity::Critical;
        summary += ", which opens it to the internet";
    }
    Some(Event::new(EventData::NetworkAdded { location, network }, severity, &summary, now))
}
