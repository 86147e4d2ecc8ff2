//! Checks which webhooks get an event, and whether it is marked as expected. A rename in Atlas must mute nothing.

use crate::simulation::oracle::event::text;
use crate::simulation::oracle::projects::NamesByProject;
use crate::simulation::oracle::truth::matches_glob;
use crate::simulation::oracle::{CheckResult, Event, Oracle, require};

impl Oracle {
    /// Checks the event against the `[[expected]]` rule, which covers the database users of the muted project.
    pub(super) fn check_expected_flag(&self, event: &Event) -> CheckResult {
        let names = &self.project_names;
        let project = event.scope();
        let project_name = event.text("/data/project/name");
        let matches_rule = self.alerting.muting.is_some()
            && event.principal_kind() == "database_user"
            && !event.event_type().starts_with("policy.")
            && !event.is_critical();

        if is_expected(event) {
            // After a fault, the audit may have applied the rule to an older name of the project.
            let may_have_stale_name = !self.is_fault_free() && !names.is_pinned(project);
            let may_be_muted = names.is_possibly_muted(project, project_name) || may_have_stale_name;
            require!(matches_rule && may_be_muted, "rule 4: it is wrongly marked as expected");
        } else {
            let must_be_expected = matches_rule && names.is_surely_muted(project, project_name);
            require!(!must_be_expected, "rule 4: it is not marked as expected");
        }
        Ok(())
    }

    pub(super) fn check_webhooks(&self, event: &Event) -> CheckResult {
        let is_pager_correct = if event.webhooks.contains("pager") {
            self.goes_to_pager(event, &self.project_names.possibly_seen)
        } else {
            !self.goes_to_pager(event, &self.project_names.surely_seen)
        };
        require!(event.webhooks.contains("all") && is_pager_correct, "the webhooks are wrong");
        Ok(())
    }

    /// Whether the webhook "pager" gets an event, provided that the audit knows the projects by `former_names`.
    fn goes_to_pager(&self, event: &Event, former_names: &NamesByProject) -> bool {
        // The end of a condition goes to every webhook that got its start.
        let is_end = event.data()["resolution"].is_string();
        let start = self.open_conditions.get(event.condition());
        if is_end && start.is_some_and(|start| start.webhooks.contains("pager")) {
            return true;
        }

        if is_expected(event) || event.severity() == "info" {
            return false;
        }

        // An event that names neither a project nor a principal concerns every project.
        let projects = event.projects();
        if projects.is_empty() && event.principal().is_null() {
            return true;
        }

        // The feed names no roles, so what it alone shows in the organization may concern any project.
        let is_unlisted_invitation = event.event_type() == "invitation.created" && event.data()["roles"].is_null();
        if projects.is_empty() && (event.event_type() == "access.transient" || is_unlisted_invitation) {
            return true;
        }

        projects.iter().any(|project| {
            let mut names = former_names.of(text(project, "/id"));
            names.push(text(project, "/name"));
            names.iter().any(|name| matches_glob(self.alerting.pager_projects, name))
        })
    }
}

fn is_expected(event: &Event) -> bool {
    event.data()["expected"].is_string()
}
