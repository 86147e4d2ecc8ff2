//! The event for a change to an organization's settings.

use super::changed::Changed;
use crate::model::{Data, Entry, Event, EventType, Setting, Switch};
use crate::sources::org_settings::{MAY_BE_UNSET, describe, protection};
use serde_json::Value;

pub fn event(Changed { before, after, data, now, .. }: &Changed) -> Option<Event> {
    let (name, place) = (after.or(*before)?.name.clone(), data.place());
    if (before.is_none() || after.is_none()) && !MAY_BE_UNSET.contains(&name.as_str()) {
        return None;
    }
    let [before, after] = [before, after].map(|entry| entry.map(Entry::value).unwrap_or_default());
    let shown = |value: &Value| if value.is_null() { "not set".to_owned() } else { value.to_string() };
    let switch = match after.as_bool().filter(|_| protection(&name).is_some()) {
        Some(true) => Switch::On,
        Some(false) => Switch::Off,
        None => Switch::Other,
    };
    let (severity, words) = describe(&name, switch);
    let summary = match switch {
        Switch::Other => format!("The setting {name} of {place} went from {} to {}", shown(&before), shown(&after)),
        _ => format!("{words} in {place}"),
    };
    let data = Data { setting: Some(Setting { name, before, after }), ..data.clone() };
    Some(Event::new(EventType::SettingChanged, severity, &summary, data, *now))
}
