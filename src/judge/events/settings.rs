//! The event for a change to an organization's settings.

use serde_json::Value;

use crate::judge::change::Change;
use crate::model::{Entry, Event, EventData, Location, Setting, Switch, Time};
use crate::sources::org_settings;

pub fn event(change: &Change, location: Location, now: Time) -> Option<Event> {
    let name = change.entry()?.name.clone();
    let appeared_or_vanished = change.before.is_none() || change.after.is_none();
    if appeared_or_vanished && !org_settings::MAY_BE_UNSET.contains(&name.as_str()) {
        return None;
    }

    let before = change.before.as_ref().map(Entry::value).unwrap_or_default();
    let after = change.after.as_ref().map(Entry::value).unwrap_or_default();
    let is_protection = org_settings::protection(&name).is_some();
    let switch = match after.as_bool() {
        Some(true) if is_protection => Switch::On,
        Some(false) if is_protection => Switch::Off,
        _ => Switch::Other,
    };

    let place = location.describe();
    let (severity, description) = org_settings::describe(&name, switch);
    let summary = match switch {
        Switch::On | Switch::Off => format!("{description} in {place}"),
        Switch::Other => format!("The setting {name} of {place} went from {} to {}", show(&before), show(&after)),
    };
    let setting = Setting { name, before, after };
    Some(Event::new(EventData::SettingChanged { location, setting }, severity, &summary, now))
}

fn show(value: &Value) -> String {
    if value.is_null() { "not set".to_owned() } else { value.to_string() }
}
