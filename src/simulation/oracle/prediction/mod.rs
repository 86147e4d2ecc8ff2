//! With no fault between two polls, every event is known in full: no more, and no fewer.

mod gist;
mod moves;
mod seats;
mod things;

use std::collections::{BTreeMap, BTreeSet};

use gist::Gist;
use serde_json::Value;

use super::stories::{Deed, Story};
use super::truth::is_privileged;
use super::violations::Scene;
use super::{Ids, Moment, Oracle, Time, Told, Verdict, Watched, Watching, World, require};
use crate::fake_atlas::{Kind, Org};

/// Two polls, and what happened between them.
struct Interval<'a> {
    config: &'a Watching,
    then: (&'a Org, Time, &'a Ids),
    now: (&'a Org, Time, &'a Ids),
    /// Those that the credentials may read.
    entries: Vec<&'a Value>,
    /// The expiry warnings and expiries that have been told, which are told once.
    told_once: BTreeSet<(String, String, String, Time)>,
    required: Vec<Gist>,
    /// What the feed cannot tell from something else. The manual names each case.
    allowed: Vec<Gist>,
}

impl<'a> Interval<'a> {
    fn is_new(&self, project: &str) -> bool {
        !self.then.0.projects.contains_key(project)
    }

    fn is_first_read(&self, project: Option<&str>) -> bool {
        project.map_or(self.then.2.is_empty(), |id| !self.then.2.contains(id))
    }

    /// The watched projects in which a team has roles, and those roles.
    fn team_reach(&self, org: &'a Org, team: &str) -> (Ids, Vec<&'a String>) {
        let teams = org.all(Kind::Team).filter(|(_, it)| it.id == team);
        let held = Vec::from_iter(teams.flat_map(|(_, it)| &it.roles).filter(|(id, _)| self.now.2.contains(*id)));
        (held.iter().map(|(id, _)| (*id).clone()).collect(), held.into_iter().flat_map(|(_, roles)| roles).collect())
    }

    fn projects(&mut self) {
        let (then, (org, at, watched)) = (self.then.0, self.now);
        let by = |id: &str, start: &str, deed| Story::of_type(&self.entries, id, start).sole_actor(&[deed]);
        for id in self.then.2 - watched {
            self.required.push(Gist::new("project.removed", "info", "").in_scope(Some(&id)).by(by(
                &id,
                "GROUP_DELETED",
                Deed::Removed,
            )));
        }
        for id in (self.then.2 & watched).iter().filter(|id| then.projects[*id] != org.projects[*id]) {
            self.required.push(Gist::new("project.renamed", "info", "").in_scope(Some(id)).by(by(
                id,
                "GROUP_NAME",
                Deed::Edited,
            )));
        }
        let (new, begun): (Ids, Ids) = (watched - self.then.2).into_iter().partition(|id| self.is_new(id));
        if !begun.is_empty() {
            self.required.push(Gist { projects: begun, ..Gist::new("audit.baseline", "info", "") });
        }
        for id in &new {
            let only = Ids::from([id.clone()]);
            let seats = self.config.seats(org, &only, at);
            let live = Vec::from_iter(seats.iter().filter(|(key, seat)| key.project.is_some() && seat.is_live()));
            let is_open = !self.config.has_users_only && org.networks.contains(&(id.clone(), "0.0.0.0/0".to_owned()));
            let has_owner =
                live.iter().flat_map(|(_, seat)| &seat.roles).any(|role| is_privileged(role, org, Some(id)));
            let severity = if is_open || has_owner {
                "critical"
            } else if live.is_empty() {
                "info"
            } else {
                "warning"
            };
            self.required.push(Gist::new("project.added", severity, "").in_scope(Some(id)).by(by(
                id,
                "GROUP_CREATED",
                Deed::Added,
            )));
        }
    }
}

impl Oracle {
    /// None where a fault, an edit of what is watched or an earlier doubt leaves more than one right answer.
    fn interval<'a>(&'a self, past: &'a [Moment], watched: &'a Watched, now: Time) -> Option<Interval<'a>> {
        static NOTHING: Ids = Ids::new();
        let (config, moments) = (self.config(), self.since_settled(past));
        let (last, changes) = (moments.last().unwrap(), if self.settled.is_some() { &moments[1..] } else { &[] });
        let then = match &self.settled {
            Some(it) if it.watched.surely.is_empty() || it.watched.surely != it.watched.possibly => return None,
            Some(settled) => (&moments[0].org, settled.at, &settled.watched.surely),
            None => (&last.org, now, &NOTHING),
        };
        let is_resumed = (&watched.surely - then.2).iter().any(|id| self.ever_watched.contains(id));
        let has_old_entries = changes.iter().any(|it| !it.entries.is_empty() && (now - it.at).num_days() >= 7);
        let is_sure =
            watched.surely == watched.possibly && !watched.surely.is_empty() && self.out_of_reach().is_empty();
        if !self.is_calm() || !is_sure || is_resumed || has_old_entries {
            return None;
        }
        let is_readable =
            |it: &&Value| if it["on_org_feed"] == true { config.sees_organization() } else { !config.has_users_only };
        let once = self.events[..self.events.len() - self.recent().len()].iter().filter_map(|told| {
            let expiry = told
                .text("/data/invitation/expires_at")
                .parse()
                .ok()
                .filter(|_| told.text("/type").starts_with("invitation.expir"))?;
            Some((told.text("/type").to_owned(), told.text("/data/project/id").to_owned(), told.principal(), expiry))
        });
        let mut interval = Interval {
            config,
            then,
            now: (&last.org, now, &watched.surely),
            entries: changes.iter().flat_map(|moment| &moment.entries).filter(is_readable).collect(),
            told_once: once.collect(),
            required: Vec::new(),
            allowed: Vec::new(),
        };
        interval.projects();
        interval.seats();
        interval.things();
        interval.security();
        Some(interval)
    }

    /// The starts and ends of violations. None while it is in doubt which projects have exceptions.
    fn policy_events(&self, moment: &Moment, watched: &Ids, now: Time) -> Option<Vec<Gist>> {
        let [excepted, possibly] = self.excepted(&moment.org);
        let scene = Scene {
            config: self.config(),
            has_roster: self.alerting.has_roster,
            has_preset: self.alerting.has_preset,
            watched,
            excepted: &excepted,
        };
        let (broken, but_for_exceptions) =
            (scene.violations(moment, now), Scene { excepted: &Ids::new(), ..scene }.violations(moment, now));
        let prefix = format!("policy:{}:", moment.org.id);
        let open: BTreeMap<&str, &Told> =
            self.open_when_settled.iter().filter_map(|(key, it)| Some((key.strip_prefix(&prefix)?, it))).collect();
        let mut gists = Vec::new();
        for (rule, violation) in &broken {
            let has_spread = |open: &&Told| {
                violation.is_about_a_principal && !violation.projects.is_subset(&open.project_ids())
                    || violation.is_critical && open.text("/severity") != "critical"
            };
            if open.get(rule.as_str()).is_none_or(has_spread) {
                let severity = if violation.is_critical { "critical" } else { "warning" };
                gists.push(Gist {
                    projects: violation.projects.clone(),
                    ..Gist::new("policy.violated", severity, rule)
                });
            }
        }
        for rule in open.keys().filter(|rule| !broken.contains_key(**rule)) {
            let resolution = match () {
                () if rule.starts_with("roster") && !self.alerting.has_roster => "rule_removed",
                () if but_for_exceptions.contains_key(*rule) => "excepted",
                () => "fixed",
            };
            gists.push(Gist::new("policy.resolved", "info", &format!("{rule} {resolution}")));
        }
        (excepted == possibly).then_some(gists)
    }

    /// Gives the number of events that it predicted.
    pub(super) fn expect_exactly(&self, past: &[Moment], watched: &Watched, now: Time) -> Result<usize, String> {
        let policy = self.policy_events(past.last().unwrap(), &watched.surely, now);
        let Some((interval, policy)) = self.interval(past, watched, now).zip(policy) else { return Ok(0) };
        // Alarms have their own check. The flattened list names no path, and is held to `check_gains` and `claims`.
        let is_predicted =
            |it: &&Told| !it.is("audit.failing") && !it.is("audit.recovered") && it.data()["via"].is_null();
        let (mut missing, mut allowed) = ([interval.required, policy].concat(), interval.allowed);
        let (predicted, mut unforeseen) = (missing.len(), Vec::new());
        for gist in self.recent().iter().filter(is_predicted).map(Gist::of) {
            if !take(&mut missing, &gist) && !take(&mut allowed, &gist) {
                unforeseen.push(gist);
            }
        }
        require!(missing.is_empty() && unforeseen.is_empty(), "not told: {missing:?}\nnot foreseen: {unforeseen:?}");
        Ok(predicted)
    }

    /// By now the fast lane has told the one change since the last settled poll, if the manual calls it fast.
    pub fn expect_fast_lane(&mut self, world: &World) -> Verdict {
        let (watched, at) = (self.watched(&world.past), self.settled.as_ref().unwrap().at);
        let interval = self.interval(&world.past, &watched, at).filter(|_| self.config().sees_organization());
        let mut told: Vec<Gist> = self.recent().iter().map(Gist::of).collect();
        for gist in interval.into_iter().flat_map(|interval| interval.required).filter(|gist| is_fast(gist, world)) {
            require!(take(&mut told, &gist), "the fast lane has not told {gist:?}");
        }
        self.note_fault();
        Ok(())
    }
}

/// A legacy invitation can end without an entry in any feed, and one to the organization waits for the projects' word.
fn is_fast(gist: &Gist, world: &World) -> bool {
    let mut people = world.past.iter().flat_map(|it| it.org.all(Kind::User));
    let is_legacy = people.any(|(name, user)| user.legacy && gist.subject.ends_with(name));
    !["access.transient", "audit.baseline", "invitation.expiring"].contains(&gist.kind.as_str())
        && !(is_legacy && (gist.kind == "invitation.revoked" || gist.scope.is_empty()))
}

fn take(gists: &mut Vec<Gist>, gist: &Gist) -> bool {
    gists.iter().position(|other| other == gist).map(|index| gists.remove(index)).is_some()
}
