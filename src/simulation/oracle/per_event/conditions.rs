//! Checks the events that start and end a condition, which is a violation or an alarm (rule 5).

use serde_json::json;

use crate::simulation::config::Watching;
use crate::simulation::oracle::violations::PolicyScope;
use crate::simulation::oracle::{CheckResult, Event, Oracle, ProjectIds, require};
use crate::simulation::world::Snapshot;

impl Oracle {
    /// Checks the start or the end of a condition, and updates `open_conditions`.
    pub(super) fn check_condition(&mut self, event: &Event, step_snapshots: &[Snapshot]) -> CheckResult {
        if event.is("policy.violated") || event.is("audit.failing") {
            self.start_condition(event)?;
        } else {
            self.end_condition(event)?;
        }

        // The key of a violation's condition is `policy:{organization}:{rule}:{subject}`.
        if let Some(rest) = event.condition().strip_prefix("policy:")
            && let Some((_, violation)) = rest.split_once(':')
        {
            self.check_violation_event(event, violation, step_snapshots)?;
        }
        Ok(())
    }

    fn start_condition(&mut self, event: &Event) -> CheckResult {
        let mut start = event.clone();
        if let Some(previous) = self.open_conditions.remove(event.condition()) {
            require!(has_spread(&previous, event), "rule 5: raised again for nothing");
            start.webhooks.extend(previous.webhooks);
        }
        self.open_conditions.insert(event.condition().to_owned(), start);
        Ok(())
    }

    fn end_condition(&mut self, event: &Event) -> CheckResult {
        let Some(start) = self.open_conditions.remove(event.condition()) else {
            return Err("rule 5: it was not open".to_owned());
        };
        require!(event.webhooks.is_superset(&start.webhooks), "rule 5: the end does not reach all who got the start");
        require!(event.data()["resolution"].is_string(), "rule 5: the end does not say why");
        Ok(())
    }

    /// Checks that a rule was broken during the current step or, for an end event, that its resolution is true.
    fn check_violation_event(&self, event: &Event, violation: &str, step_snapshots: &[Snapshot]) -> CheckResult {
        match event.text("/data/resolution") {
            // A start event has no resolution.
            "" => {
                let everything = Watching::everything("");
                let was_broken =
                    step_snapshots.iter().any(|snapshot| self.is_broken(event, violation, &everything, snapshot));
                require!(was_broken, "rule 2: the rule is not broken");
            }
            "fixed" => {
                let was_fixed =
                    step_snapshots.iter().any(|snapshot| !self.is_broken(event, violation, self.config(), snapshot));
                require!(was_fixed, "rule 2: the rule is still broken");
            }
            "excepted" => require!(self.alerting.muting.is_some(), "rule 5: there is no exception"),
            "rule_removed" => {
                // `roster` is the only rule that a history switches off.
                let is_removed = violation.starts_with("roster") && !self.alerting.has_roster;
                require!(is_removed, "rule 5: the rule is there");
            }
            // The remaining resolution is "unwatched". It needs an edit of the config, except that the use of a key
            // cannot be judged once the key has lost its access list.
            _ if violation.starts_with("unused_key_after") => {}
            _ => require!(self.all_configs.len() > 1, "rule 5: nothing was narrowed"),
        }
        Ok(())
    }

    /// Whether `config` finds a violation in the projects that an event names, if exceptions are ignored.
    fn is_broken(&self, event: &Event, violation: &str, config: &Watching, snapshot: &Snapshot) -> bool {
        // The placeholder makes the organization count as watched even if the event names no project.
        let mut watched = event.project_ids();
        watched.insert("none".to_owned());

        let scope = PolicyScope {
            config,
            has_roster: true,
            has_preset: self.alerting.has_preset,
            watched: &watched,
            excepted: &ProjectIds::new(),
        };
        scope.violations(snapshot, event.at).contains_key(violation)
    }
}

/// Whether a condition covers more than at its previous start event, or has become critical.
fn has_spread(previous: &Event, event: &Event) -> bool {
    let has_new_project = !event.project_ids().is_subset(&previous.project_ids());
    let has_new_source = !event.unreadable().is_subset(&previous.unreadable());

    // `Event::unreadable` leaves out the groups that name no source.
    let previous_groups = previous.list("/data/unreadable");
    let mut groups = event.list("/data/unreadable").iter();
    let has_new_group = groups.any(|group| group["sources"] == json!([]) && !previous_groups.contains(group));

    let has_become_critical = event.is_critical() && !previous.is_critical();
    has_new_project || has_new_source || has_new_group || has_become_critical
}
