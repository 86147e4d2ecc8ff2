//! What must have been told by the time that a poll has read everything.

use std::collections::BTreeSet;

use serde_json::Value;

use super::truth::Right;
use super::{Moment, Oracle, Settled, Time, Told, Verdict, require, text};
use crate::simulator::{Kind, Org};

impl Oracle {
    pub fn settle(&mut self, past: &[Moment], now: Time, (watched, rows): (BTreeSet<String>, Vec<Value>)) -> Verdict {
        let org = &past.last().unwrap().org;
        self.check_watching(past, &watched)?;
        let rights = self.config().rights(org, &watched, now);
        let [truth, answer] = [rights.iter().map(Right::row).collect::<Vec<_>>(), rows.iter().map(Right::of).collect()]
            .map(|rows| BTreeSet::from_iter(rows.iter().map(Value::to_string)));
        require!(truth == answer, "`access` lacks {:?} and invents {:?}", &truth - &answer, &answer - &truth);
        self.check_gains(past, &rights, &watched)?;
        self.check_security(past, &watched, now)?;

        let violations = self.config().violations(org, &watched, now);
        for (rule, projects) in &violations {
            let open = self.open.get(&format!("policy:{}:{rule}", org.id));
            require!(
                open.is_some_and(|open| projects.iter().all(|id| open.names(id))),
                "rule 5: {rule} is not open for {projects:?}"
            );
        }
        for (key, open) in &self.open {
            let is_in_trouble =
                watched.is_empty() || self.config().credentials.len() > 1 || open.event["data"]["flapping"] == true;
            let may_be_open = if key.starts_with("audit:") {
                is_in_trouble
            } else {
                watched.is_empty() || violations.iter().any(|(rule, _)| key.ends_with(rule))
            };
            require!(may_be_open, "rule 5: {key} is still open");
        }
        self.settled = Some(Settled { moment: past.len() - 1, at: now, events: self.events.len(), watched });
        self.configs.drain(..self.configs.len() - 1);
        Ok(())
    }

    /// After three polls, an open alarm must name each watched project that could not be read.
    pub fn expect_alarm(&self, broken: &[String], watched: &BTreeSet<String>) -> Verdict {
        let alarms = || self.open.values().filter(|open| open.is("audit.failing"));
        for project in watched.iter().filter(|id| broken.last().is_some_and(|path| path.starts_with(*id))) {
            require!(
                alarms().any(|it| it.names(project) || it.projects().next().is_none()),
                "rule 5: no alarm names {project}"
            );
        }
        Ok(())
    }

    fn recent(&self) -> &[Told] {
        &self.events[self.settled.as_ref().map_or(0, |settled| settled.events)..]
    }

    fn is_unchanged(&self) -> bool {
        self.configs.iter().all(|config| config.watches_like(self.config()))
    }

    fn check_watching(&self, past: &[Moment], watched: &BTreeSet<String>) -> Verdict {
        let (config, org) = (self.config(), &past.last().unwrap().org);
        let before = self.settled.as_ref().map(|settled| settled.watched.clone()).unwrap_or_default();
        for (id, name) in &org.projects {
            let must = config.selects(name) && config.reaches(id) || before.contains(id) && self.is_unchanged();
            let may = config.reaches(id)
                && past.iter().filter_map(|it| it.org.projects.get(id)).any(|name| config.selects(name));
            require!(if watched.contains(id) { may } else { !must }, "rule 4: whether {name} is watched is wrong");
            let is_told =
                |kinds: &[&str]| self.recent().iter().any(|it| it.names(id) && kinds.contains(&it.text("/type")));
            match (before.contains(id), watched.contains(id)) {
                (false, true) => require!(
                    is_told(&["project.added", "audit.baseline"]),
                    "rule 3: the first read of {name} was not told"
                ),
                (true, false) => {
                    require!(is_told(&["audit.narrowed"]), "rule 4: nothing says that {name} is no longer watched")
                }
                _ => {}
            }
        }
        for id in before.iter().chain(watched).filter(|id| !org.projects.contains_key(*id)) {
            let is_told =
                self.recent().iter().any(|it| it.names(id) && (it.is("project.removed") || it.is("audit.narrowed")));
            require!(is_told && !watched.contains(id), "the end of {id} was not told");
        }
        Ok(())
    }

    fn check_gains(&self, past: &[Moment], rights: &BTreeSet<Right>, watched: &BTreeSet<String>) -> Verdict {
        let org = &past.last().unwrap().org;
        let (then, none) = (self.settled.as_ref().map(|settled| (&past[settled.moment].org, settled)), BTreeSet::new());
        let before =
            then.map(|(org, settled)| self.configs[0].rights(org, &settled.watched, settled.at)).unwrap_or_default();
        let was_watched = then.map_or(&none, |(_, settled)| &settled.watched);
        for right in rights.iter().filter(|right| right.is_privileged(org)) {
            // Under another config the same right may have gone by another path.
            let is_like = |old: &&Right| {
                (&old.project, &old.name, old.kind, old.status)
                    == (&right.project, &right.name, right.kind, right.status)
                    && (old.path == right.path
                        || old.path == "ORG_OWNER" && right.path.starts_with("ORG_")
                        || !self.is_unchanged()
                        || right.path == "indirect")
                    && (old.role == "GROUP_OWNER" || right.role.starts_with(&old.role))
            };
            let had_it = before.iter().filter(is_like).any(|old| old.is_privileged(then.unwrap().0));
            // An organization role is told once, and reaches a project that comes later without a word.
            if had_it || right.path.starts_with("ORG_") && !was_watched.contains(&right.project) {
                continue;
            }
            let is_new =
                then.is_some_and(|(then, _)| !then.projects.contains_key(&right.project)) && !was_watched.is_empty();
            let names = || past.iter().filter_map(|it| it.org.projects.get(&right.project));
            let was_in_sight = self.configs.iter().all(|it| {
                it.reaches(&right.project)
                    && names().all(|name| it.selects(name))
                    && it.credentials == self.config().credentials
                    && it.has_users_only == self.config().has_users_only
            });
            let must_be_critical = was_watched.contains(&right.project) && self.is_unchanged()
                || is_new && was_in_sight && self.stayed_in_the_organization();
            let tells = |told: &&Told| told.names(&right.project) && tells_of(told, right, org);
            let is_enough =
                |told: &Told| told.text("/severity") == "critical" || !must_be_critical && told.is("audit.baseline");
            require!(
                self.recent().iter().filter(tells).any(is_enough),
                "rule 1 or 3: {right:?} was not told, or not as critical"
            );
        }
        for (project, _) in
            org.networks.iter().filter(|it| it.1 == "0.0.0.0/0" && self.is_unchanged() && !self.config().has_users_only)
        {
            let is_new = was_watched.contains(project)
                && watched.contains(project)
                && then.is_some_and(|(then, _)| !then.networks.contains(&(project.clone(), "0.0.0.0/0".to_owned())));
            let is_told = self
                .recent()
                .iter()
                .any(|it| it.is("network.added") && it.names(project) && it.text("/severity") == "critical");
            require!(!is_new || is_told, "rule 1: the open network of {project} was not told");
        }
        Ok(())
    }

    fn stayed_in_the_organization(&self) -> bool {
        !self.recent().iter().any(|told| told.text("/summary").starts_with("No longer auditing organization"))
    }

    /// Each security entry that the feed showed is told, and a second secret is.
    fn check_security(&self, past: &[Moment], watched: &BTreeSet<String>, now: Time) -> Verdict {
        let is_due = |it: &&Settled| {
            self.is_unchanged()
                && self.config().sees_organization()
                && !it.watched.is_empty()
                && (now - it.at).num_days() < 7
        };
        let Some(settled) = self.settled.as_ref().filter(is_due) else { return Ok(()) };
        let entries = || {
            past[settled.moment + 1..].iter().flat_map(|moment| &moment.entries).filter(|entry| entry["lost"] != true)
        };
        let is_watched =
            |it: &&Value| it["groupId"].as_str().is_none_or(|id| settled.watched.contains(id) && watched.contains(id));
        for name in ["ROLE_MAPPING_CREATED", "EMPLOYEE_ACCESS_GRANTED"] {
            let happened = entries().filter(is_watched).filter(|entry| entry["eventTypeName"] == name).count();
            require!(
                self.recent().iter().filter(|it| it.text("/data/setting/name") == name).count() >= happened,
                "{name} was not told"
            );
        }
        let (then, org) = (&past[settled.moment].org, &past.last().unwrap().org);
        let [old, new] =
            [then, org].map(|org| org.all(Kind::Account).next().map(|(_, it)| (it.id.clone(), it.secrets.len())));
        let has_new_secret = old.zip(new).is_some_and(|(old, new)| old.0 == new.0 && old.1 < new.1);
        require!(
            !has_new_secret || self.recent().iter().any(|it| it.is("member.credential_changed")),
            "the new secret was not told"
        );
        let is_off =
            then.settings["multiFactorAuthRequired"] == true && org.settings["multiFactorAuthRequired"] == false;
        require!(
            !is_off || self.recent().iter().any(|it| it.is("setting.changed") && it.text("/severity") == "critical"),
            "MFA was not told"
        );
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
        "direct" | "indirect" => data["project"].is_object(),
        role if role.starts_with("ORG_") => {
            told.list("/data/roles/after").iter().any(|it| it == role || it == "ORG_OWNER")
        }
        team => is_their_team(&data["team"]) || told.list("/data/paths").iter().any(|it| text(it, "/name") == team),
    };
    is_them(&data["principal"]) && names_the_path || is_their_team(&data["principal"])
}
