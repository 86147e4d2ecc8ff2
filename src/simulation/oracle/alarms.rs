//! Checks that open alarms (`audit.failing`) name the scopes and sources that are broken, and no others.

use chrono::TimeDelta;

use super::event::Unreadable;
use super::{CheckResult, Event, Oracle, ProjectIds, Time, require};
use crate::fake_atlas::Org;
use crate::simulation::world::{Resource, World};

const ROSTER_ALARM: &str = "audit:[roster]:roster";

/// An alarm that starts again within this time of its end is flapping.
const FLAPPING_WINDOW: TimeDelta = TimeDelta::hours(1);

/// A flapping alarm stays open until nothing has failed for an hour. The oracle allows one more minute.
const MAX_FLAPPING_HOLD: TimeDelta = TimeDelta::minutes(61);

impl Oracle {
    /// Checks that each source that a new alarm names has had a failed request.
    pub(super) fn check_alarm_is_justified(&self, alarm: &Event, world: &World) -> CheckResult {
        for Unreadable { scope, source } in alarm.unreadable() {
            let mut failed_in_scope = world.failed.iter().filter(|resource| resource.scope == scope);
            let has_failed = failed_in_scope.any(|resource| depends_on(&source, source_of(resource, &world.org)));
            require!(has_failed, "the alarm names {source} of {scope}, which has not failed");
        }
        Ok(())
    }

    /// Checks, after three polls in an outage, that an open alarm names each broken resource that is watched.
    pub fn check_outages_have_alarms(&self, world: &World) -> CheckResult {
        let Some(checkpoint) = &self.last_checkpoint else {
            return Ok(());
        };
        if !self.is_config_unchanged() || world.is_demoted {
            return Ok(());
        }

        for resource in &world.broken {
            if !self.is_surely_read(resource, &world.org, &checkpoint.watched.surely) {
                continue;
            }
            let source = source_of(resource, &world.org);
            let expected = Unreadable { scope: resource.scope.clone(), source: source.to_owned() };
            let is_named = self.open_conditions.values().any(|alarm| alarm.unreadable().contains(&expected));
            require!(is_named, "rule 5: no alarm names {source} of {}", resource.scope);
        }
        Ok(())
    }

    pub fn check_broken_roster_has_alarm(&self) -> CheckResult {
        if self.alerting.has_roster {
            require!(self.open_conditions.contains_key(ROSTER_ALARM), "rule 5: no alarm names the roster");
        }
        Ok(())
    }

    /// Checks at a checkpoint that every alarm has ended, unless it is flapping or the config is at fault.
    pub(super) fn check_alarms_have_ended(&self, world: &World) -> CheckResult {
        for (key, alarm) in self.open_conditions.iter().filter(|(key, _)| key.starts_with("audit:")) {
            let may_stay_open =
                self.is_credential_misconfigured(key, &world.org) || self.is_flapping(alarm, world.now());
            require!(may_stay_open, "rule 5: {key} is still open");
        }
        Ok(())
    }

    /// Whether a poll must request a resource.
    fn is_surely_read(&self, resource: &Resource, org: &Org, watched: &ProjectIds) -> bool {
        let config = self.config();
        if resource.scope == org.id {
            return config.can_read_organization() && !watched.is_empty();
        }
        if !watched.contains(&resource.scope) || !org.projects.contains_key(&resource.scope) {
            return false;
        }
        match source_of(resource, org) {
            "project_users" => true,
            "legacy_invitations" => config.can_read_legacy_invitations(),
            _ => !config.has_users_only,
        }
    }

    /// Whether an alarm is about a credential that watches no project, or that cannot read one which the config names.
    fn is_credential_misconfigured(&self, alarm_key: &str, org: &Org) -> bool {
        let config = self.config();

        // The key is `audit:{credential}:...`, and a credential's name ends with its index.
        let name = alarm_key.split(':').nth(1).unwrap_or_default();
        let Some(index) = (0..config.credentials.len()).find(|index| name.ends_with(&format!("-{index}"))) else {
            return false;
        };
        let credential = &config.credentials[index];

        let watches_a_project =
            org.projects.iter().any(|(id, name)| credential.can_read_project(id) && config.selects(id, name));
        let lacks_a_named_project =
            config.named_project_ids().any(|id| !credential.can_read_project(id) || !org.projects.contains_key(id));
        !watches_a_project || lacks_a_named_project
    }

    /// Whether an alarm has come back soon after it ended, and something may have failed within the last hour.
    fn is_flapping(&self, alarm: &Event, now: Time) -> bool {
        let events: Vec<&Event> = self.events.iter().filter(|event| event.condition() == alarm.condition()).collect();
        let has_come_back = events.array_windows().any(|[end, start]| {
            end.is("audit.recovered") && start.at - end.at < FLAPPING_WINDOW && start.at <= alarm.at
        });

        let last_failure = self.last_possible_failure.max(alarm.at);
        has_come_back && now - last_failure < MAX_FLAPPING_HOLD
    }
}

/// Returns the name of the source that reads a resource, or an empty string if no source does.
fn source_of(resource: &Resource, org: &Org) -> &'static str {
    match resource.path.as_str() {
        "users" if resource.scope == org.id => "org_users",
        "users" => "project_users",
        "teams" => "teams",
        "apiKeys" => "api_keys",
        "serviceAccounts" => "service_accounts",
        "databaseUsers" => "database_users",
        "invites" => "legacy_invitations",
        "customDBRoles/roles" => "custom_roles",
        "accessList" => "network_access",
        "settings" => "org_settings",
        "clusters" => "clusters",
        "events" => "activity",
        path if path.ends_with("/accessList") => "credential_access_lists",
        _ => "",
    }
}

/// Whether `source` counts as unreadable when a request of `failed_source` fails in the same scope.
fn depends_on(source: &str, failed_source: &str) -> bool {
    if source == failed_source {
        return true;
    }
    match source {
        // The audit trusts these two only together with a project's users.
        "legacy_invitations" | "org_users" => failed_source == "project_users",
        "credential_access_lists" => matches!(failed_source, "api_keys" | "service_accounts"),
        _ => false,
    }
}
