//! Nothing is invented, and every claim is true.

use std::collections::BTreeSet;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::truth::{self, member, roles, status};
use super::violations::Scene;
use super::{Ids, Moment, Oracle, Time, Told, Verdict, Watching, require, text};
use crate::fake_atlas::{Org, STAFF};

/// The moments from the one that held at a time.
fn since(past: &[Moment], time: Time) -> &[Moment] {
    &past[past.iter().rposition(|moment| moment.at <= time).unwrap_or(0)..]
}

impl Oracle {
    pub(super) fn check_claims(&mut self, told: &Told, past: &[Moment]) -> Verdict {
        let began = self.step_began;
        let past = &past[..past.iter().take_while(|moment| moment.at <= told.at).count()];
        let (kind, project) = (told.text("/type"), told.event["data"]["project"]["id"].as_str());
        let count =
            |name: &str| past.iter().flat_map(|it| &it.entries).filter(|it| it["eventTypeName"] == name).count();
        let exists = |org: &Org| project.is_some_and(|id| org.projects.contains_key(id));
        let key = |what: &str| (project.unwrap_or_default().to_owned(), told.text(what).to_owned());
        match kind {
            "project.added" => {
                require!(!exists(&past[0].org), "rule 3: it was there from the start");
                let was_watched = self.settled.as_ref().is_some_and(|it| it.watched.surely.contains(project.unwrap()));
                let is_known = was_watched || self.events.iter().any(|it| it.is(kind) && it.names(project.unwrap()));
                require!(!is_known, "rule 3: it was known already");
            }
            "project.removed" => require!(!exists(&past.last().unwrap().org), "invented: it still exists"),
            "project.renamed" => {
                let name = |org: &Org| json!(org.projects.get(project.unwrap()));
                self.follow(told, past, "name", &told.event["data"]["project"]["name"], |org, _| vec![name(org)])?;
            }
            "network.added" | "network.removed" => {
                let key = key("/data/network/entry");
                self.follow(told, past, &key.1, &json!(kind == "network.added"), |org, _| {
                    vec![json!(org.networks.contains(&key))]
                })?;
            }
            "role.changed" => {
                let key = key("/data/detail");
                let size = |org: &Org| json!(org.custom_roles.get(&key).map_or(0, Vec::len));
                self.follow(told, past, &key.1, &json!(told.list("/data/roles/after").len()), |org, _| {
                    vec![size(org)]
                })?;
            }
            "setting.changed" => match (told.text("/data/setting/name"), &told.event["data"]["setting"]["after"]) {
                (name, Value::Null) => {
                    let before = self.events.iter().filter(|it| it.text("/data/setting/name") == name).count();
                    require!(before < count(name), "invented: {name} is told more often than it happened");
                }
                (name, after) => self.follow(told, past, name, after, |org, _| vec![org.settings[name].clone()])?,
            },
            "member.credential_changed" | "member.extended" => {
                let who = &told.event["data"]["principal"];
                let earlier = self.events.iter().filter(|it| it.is(kind) && it.event["data"]["principal"] == *who);
                let (before, happened) = match (kind, told.text("/data/principal/kind")) {
                    ("member.extended", _) => (earlier.count(), extensions(who, past)),
                    (_, "service_account") => (0, count("SERVICE_ACCOUNT_SECRET_ADDED")),
                    _ => (earlier.count(), count("MONGODB_USER_UPDATED") + count("MONGODB_USER_DELETED")),
                };
                require!(before < happened, "invented: nothing of the kind was done");
            }
            "access.transient" => transient(told, past)?,
            "audit.narrowed" => require!(!self.is_unchanged(), "rule 4: the config did not change"),
            "audit.baseline" => {}
            "invitation.expiring" => {
                let left = told.text("/data/invitation/expires_at").parse::<Time>().unwrap() - told.at;
                require!(left < TimeDelta::days(7) + TimeDelta::hours(3), "invented: it has {left} left");
            }
            "policy.violated" | "policy.resolved" | "audit.failing" | "audit.recovered" => {
                self.condition(told, since(past, began))?
            }
            "invitation.created" if told.data()["roles"].is_null() => {
                let is_theirs = |it: &&Value| {
                    it["targetUsername"] == told.text("/data/principal/name") && it["groupId"].as_str() == project
                };
                let mut theirs = past.iter().flat_map(|it| &it.entries).filter(is_theirs);
                require!(
                    theirs.any(|it| text(it, "/eventTypeName").starts_with("INVITED")),
                    "invented: nobody invited them"
                );
            }
            _ => self.membership(told, past)?,
        }
        self.remaining(told, since(past, began))
    }

    /// Moves a thing on to a moment in which it is as the event says, and checks that the actor had a hand in that.
    /// `states` gives the ways in which it can be described at a moment.
    fn follow(
        &mut self,
        told: &Told,
        past: &[Moment],
        thing: &str,
        said: &Value,
        states: impl Fn(&Org, Time) -> Vec<Value>,
    ) -> Verdict {
        let key = format!("{}/{thing}", told.text("/data/project/id"));
        let (from, last_said) = self.reached.get(&key).cloned().unwrap_or((0, json!("nothing")));
        let at = |index: usize| [past[index].at, past.get(index + 1).map_or(told.at, |next| next.at)];
        let is_so = |index: &usize| at(*index).iter().any(|time| states(&past[*index].org, *time).contains(said));
        let Some(found) = (from..past.len()).find(is_so) else {
            return Err(format!("invented: {key} was not {said} from #{from} on"));
        };
        let said = json!([told.event["type"], said]);
        let is_again =
            ["member.roles_changed", "invitation.renewed", "invitation.expired"].iter().any(|kind| told.is(kind));
        // Coming back into the organization with a project is told by the project alone, and the flattened list is not
        // read all the time.
        let may_skip_a_step =
            told.data()["project"].is_null() && told.is("member.removed") || !told.data()["via"].is_null();
        let came_back = may_skip_a_step && (from + 1..past.len()).any(|it| !is_so(&it));
        require!(
            said != last_said || (is_again || came_back) && (from + 1..past.len()).any(|it| is_so(&it)),
            "invented: it repeats the event before"
        );

        let actor = match told.text("/data/actor/name") {
            "MongoDB staff" => STAFF,
            name => name,
        };
        let touched =
            |index: usize| states(&past[index - 1].org, past[index].at) != states(&past[index].org, past[index].at);
        // The feed does not tell a new password from another update, so whoever made one cannot be ruled out.
        let touched = |index: usize| {
            touched(index)
                || past[index].entries.iter().any(|it| it["dbUserUsername"] == told.text("/data/principal/name"))
        };
        let is_by_actor = |index: usize| past[index].org.actor == actor || told.text("/data/principal/name") == actor;
        // Two events can tell of one change, as an acceptance and a new role do.
        let is_sibling = self.events.last().is_some_and(|last| last.at == told.at);
        // Entries are dated to the second, so a late one can pass for that of the change just after it.
        let is_late_and_close = |index: &usize| {
            past[from].at - past[*index].at < TimeDelta::seconds(1)
                && past[*index].entries.iter().any(|it| it["late"] == true)
        };
        let from = if is_sibling { 1 } else { (1..=from).find(is_late_and_close).unwrap_or(from + 1) };
        // While the true entry is withheld, another about the same principal or listing can pass for it.
        let about_it = |index: usize| past[index].entries.iter().filter(|entry| is_about(entry, told));
        let is_withheld = (from - 1..past.len()).any(|index| about_it(index).any(|it| it["late"] == true));
        let touched = |index: usize| touched(index) || is_withheld && about_it(index).next().is_some();
        require!(
            actor.is_empty() || (from..past.len()).any(|it| touched(it) && is_by_actor(it)),
            "rule 2: {actor} did not do it"
        );
        self.reached.insert(key, (found, said));
        Ok(())
    }

    fn membership(&mut self, told: &Told, past: &[Moment]) -> Verdict {
        let (data, who, project) =
            (&told.event["data"], &told.event["data"]["principal"], told.event["data"]["project"]["id"].as_str());
        let thing = format!(
            "{} {}{}{}",
            who["kind"],
            if who["kind"] == "team" { &who["id"] } else { &who["name"] },
            data["team"]["id"],
            data["via"]
        );
        if let Some(team) = data["team"]["id"].as_str() {
            let is_in =
                |org: &Org, _| vec![json!(member(org, who).is_some_and(|it| it.teams.contains(team) && !it.legacy))];
            // Someone who is invited again after leaving is another member, with the same address.
            self.reached.retain(|key, _| !key.ends_with(&thing));
            return self.follow(told, past, &thing, &json!(told.is("team.member_added")), is_in);
        }
        let after: BTreeSet<&str> = told.list("/data/roles/after").iter().filter_map(Value::as_str).collect();
        let said =
            if data["status"]["after"].is_null() { Value::Null } else { json!([data["status"]["after"], after]) };
        let states = |org: &Org, time: Time| {
            let Some(member) = member(org, who) else { return vec![Value::Null] };
            let held = match data["via"].is_null() {
                true => roles(member, who, project),
                false => Some(org.paths(member, project.unwrap()).into_iter().map(|(role, _)| role).collect())
                    .filter(|it: &BTreeSet<_>| !it.is_empty()),
            };
            let (status, id) = (status(member, time), &member.id);
            // A legacy invitation that has ended is no longer listed, and an account with a new id is another.
            let is_unlisted =
                held.is_none() || member.legacy && (status != "pending" || project.is_none() || !data["via"].is_null());
            let is_another = who["id"] != *id && who["kind"] != "database_user"
                || status != "active" && data["status"]["before"] == "active";
            let absent = (is_unlisted || is_another).then_some(Value::Null);
            absent.into_iter().chain(held.map(|held| json!([status, held]))).chain([json!(id)]).collect()
        };
        self.follow(told, past, &thing, &said, states)?;

        let held = |pointer| told.list(pointer).iter().filter_map(Value::as_str).collect::<Vec<_>>();
        let is_top = |role: &&str| ["GROUP_OWNER", "ORG_OWNER", "atlasAdmin@admin"].contains(role);
        let is_less = told.is("member.roles_changed")
            && held("/data/roles/removed").iter().any(is_top)
            && !held("/data/roles/added").iter().any(|it| it.starts_with("reporting") || it.starts_with("read@"));
        let is_loss = is_less || after.is_empty();
        require!(!is_loss || told.text("/severity") == "info", "rule 1: less access is told as a gain");
        Ok(())
    }

    fn remaining(&self, told: &Told, recent: &[Moment]) -> Verdict {
        let Some(claim) = told.event["data"]["still_has_access"].as_bool() else { return Ok(()) };
        let everything = Watching::everything("");
        let projects: BTreeSet<String> = told.projects().map(|it| text(it, "/id").to_owned()).collect();
        let is_true = |moment: &Moment| {
            let who = &told.event["data"]["principal"];
            let is_hidden = |it: &crate::fake_atlas::Member| {
                it.legacy && (!self.config().sees_legacy() || self.disturbance == super::Disturbance::Demotion)
                    || who["kind"] != "user" && who["id"] != it.id
            };
            // Which projects exist is settled by the survey, which comes first.
            let is_hidden = member(&moment.org, who).is_some_and(is_hidden)
                || projects.iter().any(|id| !moment.org.projects.contains_key(id));
            let rights = everything.rights(&moment.org, &projects, told.at);
            let theirs = |it: &truth::Right| {
                it.name == told.text("/data/principal/name") && it.kind == told.text("/data/principal/kind")
            };
            is_hidden || rights.iter().any(theirs) == claim
        };
        require!(recent.iter().any(is_true), "rule 2: still_has_access is not {claim}");
        Ok(())
    }

    fn condition(&mut self, told: &Told, recent: &[Moment]) -> Verdict {
        let key = told.text("/data/condition").to_owned();
        let (open, is_start) = (self.open.remove(&key), told.is("policy.violated") || told.is("audit.failing"));
        match &open {
            Some(open) if is_start => {
                let has_spread = !told.project_ids().is_subset(&open.project_ids())
                    || !told.unreadable().is_subset(&open.unreadable())
                    || told
                        .list("/data/unreadable")
                        .iter()
                        .any(|it| it["sources"] == json!([]) && !open.list("/data/unreadable").contains(it))
                    || told.text("/severity") == "critical" && open.text("/severity") != "critical";
                require!(has_spread, "rule 5: raised again for nothing");
            }
            Some(open) => {
                require!(
                    told.webhooks.is_superset(&open.webhooks),
                    "rule 5: the end does not reach all who got the start"
                );
                require!(told.event["data"]["resolution"].is_string(), "rule 5: the end does not say why");
            }
            None => require!(is_start, "rule 5: it was not open"),
        }
        if is_start {
            let webhooks = &open.map(|it| it.webhooks).unwrap_or_default() | &told.webhooks;
            self.open.insert(key.clone(), Told { webhooks, ..told.clone() });
        }

        let Some(rule) = key.strip_prefix("policy:").and_then(|rest| rest.split_once(':')).map(|(_, rule)| rule) else {
            return Ok(());
        };
        let named: Ids = told.projects().map(|it| text(it, "/id").to_owned()).chain(["none".to_owned()]).collect();
        let is_broken = |config: &Watching, moment: &Moment, excepted: &Ids| {
            Scene { config, has_roster: true, has_preset: self.alerting.has_preset, watched: &named, excepted }
                .violations(moment, told.at)
                .contains_key(rule)
        };
        let (everything, none) = (Watching::everything(""), Ids::new());
        match told.text("/data/resolution") {
            "" => require!(recent.iter().any(|it| is_broken(&everything, it, &none)), "rule 2: the rule is not broken"),
            "fixed" => {
                let is_fixed = |moment: &Moment| !is_broken(self.config(), moment, &none);
                require!(recent.iter().any(is_fixed), "rule 2: the rule is still broken");
            }
            "excepted" => require!(self.alerting.muting.is_some(), "rule 5: there is no exception"),
            "rule_removed" => {
                require!(rule.starts_with("roster") && !self.alerting.has_roster, "rule 5: the rule is there")
            }
            // A key that loses its access list can no longer be judged.
            _ if rule.starts_with("unused_key_after") => {}
            _ => require!(self.all_configs.len() > 1, "rule 5: nothing was narrowed"),
        }
        Ok(())
    }
}

fn is_about(entry: &Value, told: &Told) -> bool {
    let who = &told.data()["principal"];
    let targets =
        ["/targetUsername", "/targetPublicKey", "/dbUserUsername", "/teamId", "/clientId"].map(|it| text(entry, it));
    match who.is_object() {
        true => targets.contains(&text(who, "/name")) || targets.contains(&text(who, "/id")),
        false => told.text("/type").starts_with("network.") && text(entry, "/eventTypeName").starts_with("NETWORK"),
    }
}

/// Something was there and is no more, or was otherwise for a while.
fn transient(told: &Told, past: &[Moment]) -> Verdict {
    let (who, project) = (&told.data()["principal"], told.data()["project"]["id"].as_str());
    let count = |is_it: &dyn Fn(&Value) -> bool| {
        past.iter().flat_map(|it| &it.entries).filter(|it| it["groupId"].as_str() == project && is_it(it)).count()
    };
    let is_of_type =
        |entry: &Value, endings: &[&str]| endings.iter().any(|end| text(entry, "/eventTypeName").ends_with(end));
    let is_theirs = |entry: &Value| is_about(entry, told);
    let has_happened = match told.text("/data/transient") {
        "network" => {
            count(&|it| is_of_type(it, &["ENTRY_ADDED"])) > 0 && count(&|it| is_of_type(it, &["ENTRY_REMOVED"])) > 0
        }
        "custom_role" => count(&|it| is_of_type(it, &["ROLE_UPDATED"])) > 1,
        "roles" => {
            count(&|it| is_theirs(it) && is_of_type(it, &["ROLES_CHANGED", "ROLES_CHANGED_AUDIT", "ROLES_MODIFIED"]))
                > 1
        }
        sort => {
            // Each place, under the id that they had in it.
            let places = |moment: &Moment| -> Ids {
                let Some(member) = member(&moment.org, who) else { return Ids::new() };
                let listed = roles(member, who, project).filter(|_| status(member, moment.at) != "rejected");
                let places = if sort == "team" {
                    member.teams.clone()
                } else {
                    listed.map(|_| String::new()).into_iter().collect()
                };
                places.into_iter().map(|place| format!("{place}{}", member.id)).collect()
            };
            let all: Vec<Ids> = past.iter().map(places).collect();
            let came_and_went = |index: usize| {
                (&all[index] - &all[index - 1])
                    .iter()
                    .any(|place| all[index..].iter().any(|later| !later.contains(place)))
            };
            // One change can bring them and take them away again, and a database user keeps its id.
            let theirs = past.iter().flat_map(|it| &it.entries).filter(|it| is_theirs(it));
            let is_end =
                |it: &&Value| ["REMOVED", "DELETED"].iter().any(|word| text(it, "/eventTypeName").contains(word));
            // Within one second, two feeds have no order.
            let has_no_order = |end: &Value, start: &Value| {
                end["created"] == start["created"] && end["on_org_feed"] != start["on_org_feed"]
            };
            let (ends, starts): (Vec<&Value>, Vec<&Value>) = theirs.clone().partition(is_end);
            let is_in_the_feed = theirs.skip_while(is_end).any(|it| is_end(&it))
                || ends.iter().any(|end| starts.iter().any(|start| has_no_order(end, start)))
                    && past.iter().filter_map(|it| member(&it.org, who)).any(|it| it.legacy);
            let has_lapsed = past
                .iter()
                .filter_map(|it| member(&it.org, who))
                .any(|it| it.legacy && status(it, told.at) != "pending");
            (1..all.len()).any(came_and_went) || is_in_the_feed || has_lapsed
        }
    };
    require!(has_happened, "invented: nothing came and went");
    Ok(())
}

/// How often a database user's end moved later. One that is deleted and made again under its name is the same user.
fn extensions(who: &Value, past: &[Moment]) -> usize {
    let lives = past.iter().filter_map(|moment| truth::member(&moment.org, who)).filter(|it| !it.roles.is_empty());
    let ends: Vec<Time> = lives.map(|member| member.expires.unwrap_or(Time::MAX_UTC)).collect();
    ends.windows(2).filter(|pair| pair[0] < pair[1]).count()
}
