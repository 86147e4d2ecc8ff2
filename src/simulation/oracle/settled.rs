//! What must have been told by the time that a poll has read everything.

use std::collections::BTreeSet;

use serde_json::Value;

use super::truth::Right;
use super::violations::Scene;
use super::{Disturbance, Ids, Moment, Oracle, Settled, Time, Told, Verdict, Watched, Watching, World, require, text};
use crate::fake_atlas::{Kind, Org};

impl Oracle {
    /// `access` has the rows that the command would give.
    pub fn settle(&mut self, world: &World, access: &[Value]) -> Verdict {
        let (past, now) = (&world.past, world.now());
        let watched = self.watched(past);
        self.check_access(&world.org, &watched, access, now)?;
        self.check_watching(past, &watched)?;
        self.check_gains(past, self.config(), &watched.surely, now)?;
        self.check_feed_only_changes(past, &watched.surely, now)?;
        self.replay(past, &watched.surely, now)?;
        self.check_violations(past.last().unwrap(), &watched, now)?;
        self.check_alarms_are_over(world)?;
        self.predicted += self.expect_exactly(past, &watched, now)?;

        watched.surely.iter().for_each(|id| self.names.settle(id, &world.org.projects[id]));
        self.ever_watched.extend(watched.possibly.iter().cloned());
        if !self.is_calm() {
            self.ever_watched.extend(self.since_settled(past).iter().flat_map(|it| it.org.projects.keys()).cloned());
        }
        self.settled = Some(Settled { moment: past.len() - 1, at: now, events: self.events.len(), watched });
        self.configs.drain(..self.configs.len() - 1);
        (self.disturbance, self.open_when_settled) = (Disturbance::None, self.open.clone());
        Ok(())
    }

    /// From the config and the names alone: what it selects, and what a rename must not have taken out.
    pub(super) fn watched(&self, past: &[Moment]) -> Watched {
        let (config, mut watched) = (self.config(), Watched::default());
        let before = self.settled.as_ref().map(|settled| &settled.watched);
        for (id, name) in past.last().unwrap().org.projects.iter().filter(|(id, _)| config.reaches(id)) {
            let has_stayed = self.is_unchanged() && before.is_some_and(|before| before.surely.contains(id));
            let may_have_stayed = !self.is_calm() || before.is_some_and(|before| before.possibly.contains(id));
            let mut former_names = self.names.possibly.get(id).into_iter().flatten();
            if config.selects(id, name) || has_stayed {
                watched.surely.insert(id.clone());
            } else if may_have_stayed && former_names.any(|name| config.selects(id, name)) {
                watched.possibly.insert(id.clone());
            }
        }
        watched.possibly.extend(watched.surely.iter().cloned());
        watched
    }

    /// The projects that the config names and no credential reaches. What was last read of them stands.
    pub(super) fn out_of_reach(&self) -> Ids {
        self.config().project_ids().filter(|id| !self.config().reaches(id)).cloned().collect()
    }

    fn check_access(&self, org: &Org, watched: &Watched, rows: &[Value], now: Time) -> Verdict {
        let listed: Ids = rows.iter().map(|row| text(row, "/project/id").to_owned()).collect();
        let (projects, stale) = (&watched.surely | &(&listed & &watched.possibly), self.out_of_reach());
        let rights = self.config().rights(org, &projects, now);
        let truth: BTreeSet<String> = rights.iter().map(|right| right.row().to_string()).collect();
        let fresh = rows.iter().filter(|row| !stale.contains(text(row, "/project/id")));
        let answer: BTreeSet<String> = fresh.map(|row| Right::of(row).to_string()).collect();
        require!(truth == answer, "`access` lacks {:?} and invents {:?}", &truth - &answer, &answer - &truth);
        Ok(())
    }

    /// Each start and each end of the watching is told.
    fn check_watching(&self, past: &[Moment], watched: &Watched) -> Verdict {
        let before = self.settled.as_ref().map(|settled| settled.watched.clone()).unwrap_or_default();
        let is_told =
            |id: &str, kinds: &[&str]| self.recent().iter().any(|it| it.names(id) && kinds.contains(&it.text("/type")));
        let was_blind =
            |id: &String| self.all_configs.iter().any(|it| it.project_ids().any(|own| own == id) && !it.reaches(id));
        for id in watched.surely.difference(&before.possibly).filter(|id| !was_blind(id)) {
            require!(is_told(id, &["project.added", "audit.baseline"]), "rule 3: the first read of {id} was not told");
        }
        for id in before.surely.difference(&watched.possibly).filter(|id| !self.out_of_reach().contains(*id)) {
            let is_deleted = !past.last().unwrap().org.projects.contains_key(id);
            let was_narrowed = !self.is_unchanged() && is_told(id, &["audit.narrowed"]);
            require!(
                was_narrowed || is_deleted && is_told(id, &["project.removed"]),
                "rule 4: the end of {id} was not told"
            );
        }
        Ok(())
    }

    /// After a demotion, the people are still seen through each project's flattened list.
    pub fn expect_gains_of_people(&self, world: &World) -> Verdict {
        let watched = self.settled.as_ref().map(|settled| settled.watched.surely.clone()).unwrap_or_default();
        self.check_gains(&world.past, &self.config().demoted(&world.org), &watched, world.now())
    }

    /// Each new privileged right that `sight` shows is told: as critical, or by a baseline where the watching is new.
    fn check_gains(&self, past: &[Moment], sight: &Watching, watched: &Ids, now: Time) -> Verdict {
        let (moments, none) = (self.since_settled(past), Watched::default());
        let (then, org) = (&moments[0].org, &moments.last().unwrap().org);
        let (was_watched, at) = self.settled.as_ref().map_or((&none, now), |settled| (&settled.watched, settled.at));
        let before = self.configs[0].rights(then, &was_watched.possibly, at);
        let is_same_sight = self.is_unchanged() && self.disturbance != Disturbance::Demotion;
        for right in sight.rights(org, watched, now).iter().filter(|right| right.is_privileged(org)) {
            let project = &right.project;
            // Under another config the same right may have gone by another path.
            let is_like = |old: &&Right| {
                (&old.project, &old.name, old.kind, old.status) == (project, &right.name, right.kind, right.status)
                    && (old.path == right.path
                        || old.path == "ORG_OWNER" && right.path.starts_with("ORG_")
                        || !is_same_sight
                        || right.path == "indirect")
                    && (old.role == "GROUP_OWNER" || right.role.starts_with(&old.role))
            };
            let had_it = before.iter().filter(is_like).any(|old| old.is_privileged(then));
            let was_surely_watched = was_watched.surely.contains(project);
            // An organization role is told once, and reaches a project that comes later without a word.
            let is_org_owner = || {
                org.all(Kind::User)
                    .any(|(name, it)| name == right.name && it.org_roles.iter().any(|it| it == "ORG_OWNER"))
            };
            let was_shown_as_such = self.configs[0].sees_organization() && right.path == "indirect" && is_org_owner();
            let may_be_told_earlier =
                right.path.starts_with("ORG_") || was_shown_as_such || self.ever_watched.contains(project);
            if had_it || may_be_told_earlier && !was_surely_watched {
                continue;
            }
            let is_new_project = !then.projects.contains_key(project) && !was_watched.surely.is_empty();
            let mut names = moments.iter().filter_map(|it| it.org.projects.get(project));
            let was_in_sight = names.all(|name| self.config().selects(project, name));
            let must_be_critical = self.is_unchanged() && (was_surely_watched || is_new_project && was_in_sight);
            let tells = |told: &&Told| told.names(project) && tells_of(told, right, org);
            let is_enough =
                |told: &Told| told.text("/severity") == "critical" || !must_be_critical && told.is("audit.baseline");
            require!(
                self.recent().iter().filter(tells).any(is_enough),
                "rule 1 or 3: {right:?} was not told, or not as critical"
            );
        }
        Ok(())
    }

    /// Whatever only a feed shows is told, unless its entries were lost.
    fn check_feed_only_changes(&self, past: &[Moment], watched: &Ids, now: Time) -> Verdict {
        let is_due =
            |it: &&Settled| self.is_unchanged() && !it.watched.surely.is_empty() && (now - it.at).num_days() < 7;
        let Some(settled) = self.settled.as_ref().filter(is_due) else { return Ok(()) };
        let (moments, config) = (self.since_settled(past), self.config());
        let is_seen = |entry: &&Value| {
            let is_readable =
                if entry["on_org_feed"] == true { config.sees_organization() } else { !config.has_users_only };
            let is_watched = |id: &str| settled.watched.surely.contains(id) && watched.contains(id);
            is_readable && entry["lost"] != true && entry["groupId"].as_str().is_none_or(is_watched)
        };
        let seen = || moments[1..].iter().flat_map(|moment| &moment.entries).filter(is_seen);
        for name in ["ROLE_MAPPING_CREATED", "ORG_SETTINGS_UPDATED", "EMPLOYEE_ACCESS_GRANTED", "PEER_CREATED"] {
            let happened = seen().filter(|entry| entry["eventTypeName"] == name).count();
            let told = self.recent().iter().filter(|it| it.text("/data/setting/name") == name).count();
            require!(told >= happened, "rule 6: {name} was not told");
        }

        // A database user that is there all along and looks the same, whatever was done to it, has a new password.
        for (name, user) in moments[0].org.all(Kind::DatabaseUser).filter(|(_, user)| !user.roles.is_empty()) {
            let is_the_same = |moment: &Moment| {
                let same = moment.org.members.get(&(Kind::DatabaseUser, name.to_owned()));
                same.is_some_and(|it| {
                    (&it.roles, &it.clusters, it.expires, &it.description)
                        == (&user.roles, &user.clusters, user.expires, &user.description)
                })
            };
            let was_touched = seen().any(|entry| entry["dbUserUsername"] == name);
            let is_told = self
                .recent()
                .iter()
                .any(|it| it.is("member.credential_changed") && it.data()["principal"]["name"] == name);
            require!(
                is_told || !was_touched || !moments.iter().all(is_the_same),
                "rule 6: the password of {name} was not told"
            );
        }
        let [old, new] = [&moments[0], moments.last().unwrap()]
            .map(|it| it.org.all(Kind::Account).next().map(|(_, it)| (it.id.clone(), it.secrets.len())));
        let has_new_secret =
            config.sees_organization() && old.zip(new).is_some_and(|(old, new)| old.0 == new.0 && old.1 < new.1);
        require!(
            !has_new_secret || self.recent().iter().any(|it| it.is("member.credential_changed")),
            "the new secret was not told"
        );
        Ok(())
    }

    /// The projects that are surely under the exceptions, and those that possibly are.
    pub(super) fn excepted(&self, org: &Org) -> [Ids; 2] {
        [0, 1].map(|how| {
            let muted = org.projects.iter().filter(|(id, name)| self.names.is_muted(id, name)[how]);
            muted.filter(|_| self.alerting.muting.is_some()).map(|(id, _)| id.clone()).collect()
        })
    }

    fn check_violations(&self, moment: &Moment, watched: &Watched, now: Time) -> Verdict {
        let ([surely, possibly], config, has_roster) =
            (self.excepted(&moment.org), self.config(), self.alerting.has_roster);
        let scene = |watched, excepted| {
            Scene { config, has_roster, has_preset: self.alerting.has_preset, watched, excepted }
                .violations(moment, now)
        };
        let scenes =
            [&watched.surely, &watched.possibly].map(|watched| [scene(watched, &possibly), scene(watched, &surely)]);
        let (scenes, prefix) = (scenes.as_flattened(), format!("policy:{}:", moment.org.id));
        // What is stored of a project that is out of reach can hold a violation open, or an exception in place.
        let is_all_read = self.out_of_reach().is_empty() && !watched.surely.is_empty();
        for (rule, violation) in scenes[0].iter().filter(|(rule, _)| scenes.iter().all(|it| it.contains_key(*rule))) {
            let names_all =
                |open: &Told| !violation.is_about_a_principal || violation.projects.is_subset(&open.project_ids());
            let is_open = self.open.get(&format!("{prefix}{rule}")).is_some_and(names_all);
            require!(
                is_open || !is_all_read && violation.projects.is_empty(),
                "rule 5: {rule} is not open for {violation:?}"
            );
        }
        for rule in self.open.keys().filter_map(|key| key.strip_prefix(&prefix)).filter(|_| is_all_read) {
            require!(scenes.iter().any(|it| it.contains_key(rule)), "rule 5: {rule} is still open");
        }
        Ok(())
    }
}

/// Whether an event names the holder of a right, and its path.
fn tells_of(told: &Told, right: &Right, org: &Org) -> bool {
    let data = &told.event["data"];
    let is_them = |who: &Value| who["name"] == right.name && who["kind"] == right.kind;
    let teams = org.all(Kind::Team).filter(|(name, _)| *name == right.path || right.path == "indirect");
    let team_ids: Vec<&String> = teams.map(|(_, team)| &team.id).collect();
    let is_their_team = |who: &Value| team_ids.iter().any(|id| who["id"] == **id);
    if told
        .list("/data/members")
        .iter()
        .any(|member| is_them(&member["principal"]) || is_their_team(&member["principal"]))
    {
        return true;
    }
    let names_the_path = match right.path.as_str() {
        "direct" => data["project"].is_object(),
        "indirect" => true,
        role if role.starts_with("ORG_") => {
            told.list("/data/roles/after").iter().any(|it| it == role || it == "ORG_OWNER")
        }
        team => is_their_team(&data["team"]) || told.list("/data/paths").iter().any(|it| text(it, "/name") == team),
    };
    is_them(&data["principal"]) && names_the_path || is_their_team(&data["principal"])
}
