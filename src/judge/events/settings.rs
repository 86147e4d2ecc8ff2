//! The event for a change to an organization's settings.
//!
//! Atlas sometimes leaves a setting out of its reply. That is no change, but the last value is noted, so that the
//! setting can be compared with it when it comes back.

use serde_json::Value;

use crate::judge::change::{Change, Reporting};
use crate::judge::stored::{NotLoaded, Stored};
use crate::model::{
    Activity, Detail, Effect, Entry, Event, EventData, ListingKind, Location, NoteKey, Notes, Setting, Switch, Time,
};
use crate::sources::org_settings;

/// If the change is only that a setting was left out or came back, the key of the note with its last value.
pub fn last_value_key(change: &Change) -> Option<NoteKey> {
    let (org, kind) = &change.listing;
    let name = &change.entry()?.name;
    let is_gap = *kind == ListingKind::OrgSettings
        && (change.before.is_none() || change.after.is_none())
        && !org_settings::MAY_BE_UNSET.contains(&name.as_str());
    is_gap.then(|| NoteKey::LastSetting { org: org.clone(), name: name.clone() })
}

/// Notes the value of a setting that was left out, and compares one that came back with its noted value.
pub fn restore_last_value(change: &mut Change, stored: &Stored, notes: &mut Notes) -> Result<(), NotLoaded> {
    let Some(key) = last_value_key(change) else { return Ok(()) };
    if let Some(after) = &change.after
        && let Some(last_value) = stored.note(&key)?
        && after.detail().value.as_deref() != Some(last_value)
    {
        let detail = Detail { value: Some(last_value.to_owned()), ..Detail::default() };
        change.before = Some(Entry::new(&after.id, &after.name).with(detail));
        return Ok(());
    }

    if let Some(before) = &change.before {
        notes.insert(key, before.value().to_string());
    }
    // No change is known, so any feed entry about the setting must be left to be reported by itself.
    change.reporting = Reporting::Silent;
    change.action = None;
    Ok(())
}

/// Notes the value that a reported feed entry gave a setting, so that its return with that value is not reported again.
pub fn note_feed_entry(entry: &Activity, notes: &mut Notes) {
    if let Effect::Set(name, switch @ (Switch::On | Switch::Off)) = entry.effect {
        let key = NoteKey::LastSetting { org: entry.scope.clone(), name: name.to_owned() };
        notes.insert(key, (switch == Switch::On).to_string());
    }
}

pub fn event(change: &Change, location: Location, now: Time) -> Option<Event> {
    let name = change.entry()?.name.clone();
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
