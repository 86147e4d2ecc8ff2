//! Checks that every new privileged grant is reported: as critical (rule 1), or by a baseline (rule 3).

use serde_json::Value;

use crate::fake_atlas::{Kind, Org};
use crate::simulation::config::Watching;
use crate::simulation::oracle::event::text;
use crate::simulation::oracle::truth::{self, Grant};
use crate::simulation::oracle::{CheckResult, Event, Oracle, ProjectIds, require};
use crate::simulation::world::{Snapshot, World};

impl Oracle {
    /// Demoted credentials still see each project's flattened user list, so people's gains must still be reported.
    pub fn check_gains_after_demotion(&self, world: &World) -> CheckResult {
        let demoted = self.config().demoted(&world.org);
        self.check_gains_are_reported(world, &demoted, &self.watched_at_checkpoint().surely)
    }

    /// Checks the privileged grants in `watched` that `config` can read, and that are new since the last checkpoint.
    pub(super) fn check_gains_are_reported(
        &self,
        world: &World,
        config: &Watching,
        watched: &ProjectIds,
    ) -> CheckResult {
        let org = &world.org;
        let snapshots = self.snapshots_since_checkpoint(world);
        let old_grants = self.privileged_grants_at_checkpoint(&snapshots[0].org);

        for grant in truth::grants(config, org, watched, world.now()) {
            if !grant.is_privileged(org) {
                continue;
            }
            let was_held = old_grants.iter().any(|old| self.is_equivalent(old, &grant));
            if was_held || self.may_have_been_reported_earlier(&grant, org) {
                continue;
            }

            let is_baseline_enough = !self.must_be_critical(&grant.project, snapshots);
            let is_reported = self.events_since_checkpoint().iter().any(|event| {
                let is_severe_enough = event.is_critical() || (is_baseline_enough && event.is("audit.baseline"));
                is_severe_enough && reports_grant(event, &grant, org)
            });
            require!(is_reported, "rule 1 or 3: {grant:?} was not reported, or not as critical");
        }
        Ok(())
    }

    fn privileged_grants_at_checkpoint(&self, old_org: &Org) -> Vec<Grant> {
        let Some(checkpoint) = &self.last_checkpoint else {
            return Vec::new();
        };
        let grants = truth::grants(&self.recent_configs[0], old_org, &checkpoint.watched.possibly, checkpoint.at);
        grants.into_iter().filter(|grant| grant.is_privileged(old_org)).collect()
    }

    /// Whether `new` is no gain for someone who had `old` at the last checkpoint.
    fn is_equivalent(&self, old: &Grant, new: &Grant) -> bool {
        let is_same_holder =
            old.project == new.project && old.kind == new.kind && old.name == new.name && old.status == new.status;

        // The same grant can show with another path under another config, or after a demotion.
        let are_paths_comparable = self.is_config_unchanged() && !self.was_demoted() && new.path != "indirect";
        let is_same_path = old.path == new.path || (old.path == "ORG_OWNER" && new.is_through_org_role());

        // A database role that is limited to some clusters starts with the name of the unlimited role.
        let includes_role = old.role == "GROUP_OWNER" || new.role.starts_with(&old.role);

        is_same_holder && includes_role && (is_same_path || !are_paths_comparable)
    }

    /// Whether a grant in a newly watched project may have been reported before the last checkpoint.
    fn may_have_been_reported_earlier(&self, grant: &Grant, org: &Org) -> bool {
        if self.watched_at_checkpoint().surely.contains(&grant.project) {
            return false;
        }

        // An organization role is reported once. It reaches the projects that come later without another event.
        let is_known_org_owner = grant.path == "indirect"
            && self.recent_configs[0].can_read_organization()
            && is_org_owner(org, &grant.name);

        grant.is_through_org_role() || is_known_org_owner || self.ever_watched.contains(&grant.project)
    }

    /// Whether a gain in a project must be critical. That is so if the project has been watched since the last
    /// checkpoint, or since its creation.
    fn must_be_critical(&self, project: &str, snapshots: &[Snapshot]) -> bool {
        if !self.is_config_unchanged() {
            return false;
        }
        let watched_before = self.watched_at_checkpoint().surely;
        if watched_before.contains(project) {
            return true;
        }

        let is_new = !snapshots[0].org.projects.contains_key(project) && !watched_before.is_empty();
        let mut names = snapshots.iter().filter_map(|snapshot| snapshot.org.projects.get(project));
        is_new && names.all(|name| self.config().selects(project, name))
    }
}

fn is_org_owner(org: &Org, name: &str) -> bool {
    let person = org.members.get(&(Kind::User, name.to_owned()));
    person.is_some_and(|person| person.org_roles.iter().any(|role| role == "ORG_OWNER"))
}

/// Whether an event names the project of a grant, and either its holder and path or the team that it comes from.
fn reports_grant(event: &Event, grant: &Grant, org: &Org) -> bool {
    if !event.names_project(&grant.project) {
        return false;
    }

    // A first read lists the holders in `members`.
    let mut members = event.list("/data/members").iter().map(|member| &member["principal"]);
    if members.any(|principal| is_holder(principal, grant) || is_granting_team(principal, grant, org)) {
        return true;
    }

    let principal = event.principal();
    is_granting_team(principal, grant, org) || (is_holder(principal, grant) && names_path(event, grant, org))
}

fn names_path(event: &Event, grant: &Grant, org: &Org) -> bool {
    match grant.path.as_str() {
        "direct" => event.data()["project"].is_object(),
        "indirect" => true,
        org_role if grant.is_through_org_role() => {
            let roles = event.strings("/data/roles/after");
            roles.contains(org_role) || roles.contains("ORG_OWNER")
        }
        team => {
            is_granting_team(&event.data()["team"], grant, org)
                || event.list("/data/paths").iter().any(|path| text(path, "/name") == team)
        }
    }
}

fn is_holder(principal: &Value, grant: &Grant) -> bool {
    principal["name"] == grant.name && principal["kind"] == grant.kind
}

/// Whether `principal` is the team that a grant comes from. An indirect grant can come from any team.
fn is_granting_team(principal: &Value, grant: &Grant, org: &Org) -> bool {
    org.all(Kind::Team)
        .any(|(name, team)| principal["id"] == team.id && (grant.path == name || grant.path == "indirect"))
}
