//! Open alarms name the scopes and sources that are broken, and no others.

use chrono::TimeDelta;

use super::super::world::{Resource, World};
use super::{Oracle, Told, Verdict, require};
use crate::fake_atlas::Permit;

const ROSTER_ALARM: &str = "audit:[roster]:roster";

/// The source that reads a resource.
fn source((scope, resource): &Resource, world: &World) -> &'static str {
    match resource.as_str() {
        "users" if *scope == world.org.id => "org_users",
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
        _ if resource.ends_with("/accessList") => "credential_access_lists",
        "events" => "activity",
        _ => "",
    }
}

impl Oracle {
    /// Whatever an alarm names has failed.
    pub(super) fn check_alarm(&self, told: &Told, world: &World) -> Verdict {
        for (scope, named) in told.unreadable().into_iter().filter(|_| told.is("audit.failing")) {
            let mut failed = world.failed.iter().filter(|(own, _)| *own == scope).map(|it| source(it, world));
            // These two are believed only together with a project's users.
            let needs_users = ["legacy_invitations", "org_users"].contains(&named.as_str());
            let needs_credentials = named == "credential_access_lists";
            let has_failed = failed.any(|it| {
                it == named
                    || needs_users && it == "project_users"
                    || needs_credentials && ["api_keys", "service_accounts"].contains(&it)
            });
            require!(has_failed, "the alarm names {named} of {scope}, which has not failed");
        }
        Ok(())
    }

    /// After three polls, an open alarm names each thing that is watched and broken.
    pub fn expect_alarms(&self, world: &World) -> Verdict {
        let Some(settled) = self.settled.as_ref().filter(|_| self.is_unchanged() && !world.is_demoted) else {
            return Ok(());
        };
        let config = self.config();
        for broken @ (scope, _) in &world.broken {
            let source = source(broken, world);
            let is_read = match source {
                _ if *scope == world.org.id => config.sees_organization() && !settled.watched.surely.is_empty(),
                _ if !settled.watched.surely.contains(scope) || !world.org.projects.contains_key(scope) => false,
                "project_users" => true,
                "legacy_invitations" => config.sees_legacy(),
                _ => !config.has_users_only,
            };
            let pair = (scope.clone(), source.to_owned());
            let is_named = self.open.values().any(|alarm| alarm.unreadable().contains(&pair));
            require!(is_named || !is_read, "rule 5: no alarm names {source} of {scope}");
        }
        Ok(())
    }

    pub fn expect_roster_alarm(&self, is_broken: bool) -> Verdict {
        let is_due = is_broken && self.alerting.has_roster;
        require!(!is_due || self.open.contains_key(ROSTER_ALARM), "rule 5: no alarm names the roster");
        Ok(())
    }

    /// With nothing broken, an alarm stays open only for a credential that the config asks too much of, or while it
    /// comes and goes.
    pub(super) fn check_alarms_are_over(&self, world: &World) -> Verdict {
        let (config, projects) = (self.config(), &world.org.projects);
        for (key, alarm) in self.open.iter().filter(|(key, _)| key.starts_with("audit:")) {
            let is_its =
                |(index, _): &(usize, _)| key.split(':').nth(1).is_some_and(|it| it.ends_with(&format!("-{index}")));
            let permit = config.credentials.iter().enumerate().find(is_its).map(|(_, (_, permit))| permit);
            let reaches = |id: &String| !matches!(permit, Some(Permit::Projects(own)) if !own.contains(id));
            let is_idle = !projects.iter().any(|(id, name)| reaches(id) && config.selects(id, name));
            let lacks_one = config.project_ids().any(|id| !reaches(id) || !projects.contains_key(id));

            let same = || self.events.iter().filter(|it| it.text("/data/condition") == key);
            let came_back = same().zip(same().skip(1)).any(|(end, start)| {
                end.is("audit.recovered") && start.at - end.at < TimeDelta::hours(1) && start.at <= alarm.at
            });
            let last_trouble = self.last_trouble.max(alarm.at);
            let is_flapping = came_back && world.now() - last_trouble < TimeDelta::minutes(61);
            require!(permit.is_some() && (is_idle || lacks_one) || is_flapping, "rule 5: {key} is still open");
        }
        Ok(())
    }
}
