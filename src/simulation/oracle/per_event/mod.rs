//! Checks each event by itself: that it is not invented, and that everything it says is true.
//!
//! These checks hold whatever faults there have been. `Oracle::check_content` chooses the check for each type of event.

mod conditions;
mod members;
mod routing;
mod state_changes;
mod transients;

use chrono::TimeDelta;
use serde_json::json;
pub use state_changes::LastReport;

use super::{CheckResult, Event, Oracle, Time, feed, require, snapshots_since, snapshots_until};
use crate::fake_atlas::Org;
use crate::simulation::config::EXPIRY_WARNING;
use crate::simulation::world::{Snapshot, World};

/// A warning of expiry may come this much early. It covers the largest skew between the two clocks.
const EXPIRY_WARNING_TOLERANCE: TimeDelta = TimeDelta::hours(3);

impl Oracle {
    /// Runs every check that applies to a single event. The event is not in `self.events` yet.
    pub(super) fn check_event(&mut self, event: &Event, world: &World) -> CheckResult {
        // An event cannot know of changes that came after it.
        let snapshots = snapshots_until(&world.snapshots, event.at);

        self.check_expected_flag(event)?;
        self.check_webhooks(event)?;
        if event.is("audit.failing") {
            self.check_alarm_is_justified(event, world)?;
        }
        self.check_content(event, snapshots)?;
        self.check_still_has_access(event, snapshots_since(snapshots, self.step_started_at))
    }

    fn check_content(&mut self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        match event.event_type() {
            "project.added" => self.check_project_added(event, snapshots),
            "project.removed" => check_project_removed(event, snapshots),
            "project.renamed" => self.check_project_renamed(event, snapshots),
            "network.added" | "network.removed" => self.check_network_change(event, snapshots),
            "role.changed" => self.check_custom_role_change(event, snapshots),
            "setting.changed" => self.check_setting_change(event, snapshots),
            "member.credential_changed" => self.check_credential_change(event, snapshots),
            "member.extended" => self.check_extension(event, snapshots),
            "access.transient" => transients::check(event, snapshots),
            "audit.baseline" => Ok(()),
            "audit.narrowed" => {
                require!(!self.is_config_unchanged(), "rule 4: the config did not change");
                Ok(())
            }
            "policy.violated" | "policy.resolved" | "audit.failing" | "audit.recovered" => {
                self.check_condition(event, snapshots_since(snapshots, self.step_started_at))
            }
            "invitation.expiring" => check_expiry_warning(event),
            _ if event.is_unlisted_invitation() => members::check_unlisted_invitation(event, snapshots),
            _ if event.data()["team"]["id"].is_string() => self.check_team_change(event, snapshots),
            _ => self.check_membership_change(event, snapshots),
        }
    }

    fn check_project_added(&self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let project = event.project_id().unwrap();
        require!(!snapshots[0].org.projects.contains_key(project), "rule 3: it was there from the start");

        let was_watched = self.watched_at_checkpoint().surely.contains(project);
        let was_reported =
            self.events.iter().any(|earlier| earlier.is("project.added") && earlier.names_project(project));
        require!(!was_watched && !was_reported, "rule 3: it was known already");
        Ok(())
    }

    fn check_project_renamed(&mut self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let project = event.project_id().unwrap();
        let reported_name = event.data()["project"]["name"].clone();
        let true_name = |org: &Org, _| vec![json!(org.projects.get(project))];
        self.check_state_change(event, snapshots, "name", reported_name, true_name)
    }

    fn check_network_change(&mut self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let block = event.text("/data/network/entry");
        let key = (event.scope().to_owned(), block.to_owned());
        let is_listed = |org: &Org, _| vec![json!(org.networks.contains(&key))];
        self.check_state_change(event, snapshots, block, json!(event.is("network.added")), is_listed)
    }

    /// The definitions of the custom role in the histories differ in their length, so only that is compared here.
    fn check_custom_role_change(&mut self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let role = event.text("/data/detail");
        let key = (event.scope().to_owned(), role.to_owned());
        let reported_length = json!(event.list("/data/roles/after").len());
        let true_length = |org: &Org, _| vec![json!(org.custom_roles.get(&key).map_or(0, Vec::len))];
        self.check_state_change(event, snapshots, role, reported_length, true_length)
    }

    fn check_setting_change(&mut self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let name = event.text("/data/setting/name");
        let new_value = &event.data()["setting"]["after"];
        if !new_value.is_null() {
            let true_value = |org: &Org, _| vec![org.settings[name].clone()];
            return self.check_state_change(event, snapshots, name, new_value.clone(), true_value);
        }

        // An event without a value reports a feed entry, and `name` is the type of that entry.
        let earlier_reports = self.events.iter().filter(|earlier| earlier.text("/data/setting/name") == name).count();
        let occurrences = count_entries(snapshots, name);
        require!(earlier_reports < occurrences, "invented: {name} is reported more often than it happened");
        Ok(())
    }
}

fn check_project_removed(event: &Event, snapshots: &[Snapshot]) -> CheckResult {
    let org = &snapshots.last().unwrap().org;
    require!(!org.projects.contains_key(event.scope()), "invented: it still exists");
    Ok(())
}

fn check_expiry_warning(event: &Event) -> CheckResult {
    let expiry: Time = event.text("/data/invitation/expires_at").parse().unwrap();
    let time_left = expiry - event.at;
    require!(time_left < EXPIRY_WARNING + EXPIRY_WARNING_TOLERANCE, "invented: it has {time_left} left");
    Ok(())
}

fn count_entries(snapshots: &[Snapshot], type_name: &str) -> usize {
    feed::entries(snapshots).filter(|entry| entry.type_name() == type_name).count()
}
