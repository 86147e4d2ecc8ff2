//! Predicts `setting.changed`, which reports a changed setting of the organization or a feed entry about security.

use std::collections::BTreeSet;

use super::actions::Actions;
use super::{EventOutline, Interval, Prediction};
use crate::simulation::changes::OPEN_NETWORK;
use crate::simulation::world::FeedEntry;

/// A security setting that is on or off, with the types of the feed entries that switch it.
struct Switch {
    setting: &'static str,
    on_entry: &'static str,
    off_entry: &'static str,
}

const SWITCHES: [Switch; 2] = [
    Switch {
        setting: "multiFactorAuthRequired",
        on_entry: "ORG_TWO_FACTOR_AUTH_REQUIRED",
        off_entry: "ORG_TWO_FACTOR_AUTH_OPTIONAL",
    },
    Switch {
        setting: "apiAccessListRequired",
        on_entry: "ORG_PUBLIC_API_ACCESS_LIST_REQUIRED",
        off_entry: "ORG_PUBLIC_API_ACCESS_LIST_NOT_REQUIRED",
    },
];

impl Interval<'_> {
    pub(super) fn predict_settings(&self, prediction: &mut Prediction) {
        let mut explaining_types = self.predict_switches(prediction);
        for entry in &self.entries {
            // The first entry of such a type explains the changed setting, and has no event of its own.
            if !explaining_types.remove(entry.type_name()) {
                self.predict_security_entry(entry, prediction);
            }
        }
    }

    /// Predicts an event for each setting that differs between the polls. Returns the types of the feed entries that
    /// explain those differences.
    fn predict_switches(&self, prediction: &mut Prediction) -> BTreeSet<&'static str> {
        let mut explaining_types = BTreeSet::new();
        if !self.config.can_read_organization() || self.is_first_read(None) {
            return explaining_types;
        }

        for Switch { setting, on_entry, off_entry } in SWITCHES {
            let is_on = self.after.org.settings[setting] == true;
            if self.before.org.settings[setting] == is_on {
                continue;
            }

            let entry_type = if is_on { on_entry } else { off_entry };
            let severity = if is_on { "info" } else { "critical" };
            let actor = Actions::with_type_prefix(&self.entries, None, entry_type).common_actor();
            let changed = EventOutline::new("setting.changed", severity, setting).by(&actor);
            prediction.required.push(changed.affecting(self.after.watched.clone()));
            explaining_types.insert(entry_type);
        }
        explaining_types
    }

    fn predict_security_entry(&self, entry: &FeedEntry, prediction: &mut Prediction) {
        let Some(severity) = severity_of(entry) else {
            return;
        };
        let changed = EventOutline::new("setting.changed", severity, entry.type_name()).by(&entry.actor());

        let Some(project) = entry.project_id() else {
            prediction.required.push(changed.affecting(self.after.watched.clone()));
            return;
        };
        if self.after.watched.contains(project) && self.follows_feed_of(Some(project)) {
            prediction.required.push(changed.in_project(project));
        }
    }
}

/// Returns the severity of a feed entry that is reported by itself, or `None` if it is not about security.
fn severity_of(entry: &FeedEntry) -> Option<&'static str> {
    let opens_access_list =
        entry.type_name().ends_with("ACCESS_LIST_ENTRY_ADDED") && entry.json["whitelistEntry"] == OPEN_NETWORK;

    match entry.type_name() {
        "EMPLOYEE_ACCESS_GRANTED" => Some("critical"),
        "ROLE_MAPPING_CREATED" | "ORG_SETTINGS_UPDATED" | "PEER_CREATED" => Some("warning"),
        name if SWITCHES.iter().any(|switch| switch.off_entry == name) => Some("critical"),
        name if SWITCHES.iter().any(|switch| switch.on_entry == name) => Some("info"),
        _ if opens_access_list => Some("critical"),
        name if name.contains("ACCESS_LIST_ENTRY") => Some("warning"),
        _ => None,
    }
}
