//! With no fault between two polls, every event is known in full: no more, and no fewer.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use serde_json::Value;

use super::stories::{Deed, Story, actor};
use super::truth::{Seat, SeatKey, is_privileged, kind_name};
use super::violations::Scene;
use super::{Ids, Moment, Oracle, Time, Told, Verdict, Watched, Watching, World, require, text};
use crate::fake_atlas::{Kind, Org};

const REACH_EVERY_PROJECT: [&str; 3] = ["ORG_OWNER", "ORG_READ_ONLY", "ORG_STREAM_PROCESSING_ADMIN"];

/// All that is predicted of an event. `routing` works out its webhooks from this.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Gist {
    kind: String,
    severity: String,
    subject: String,
    /// Empty for the organization.
    scope: String,
    projects: Ids,
    actor: String,
    still_has_access: Option<bool>,
}

impl Gist {
    fn new(kind: &str, severity: &str, subject: &str) -> Self {
        Self { kind: kind.to_owned(), severity: severity.to_owned(), subject: subject.to_owned(), ..Self::default() }
    }

    fn of(told: &Told) -> Self {
        let data = told.data();
        let subject = match told.text("/type") {
            "policy.violated" => told.text("/data/condition").splitn(3, ':').last().unwrap().to_owned(),
            "policy.resolved" => {
                let rule = told.text("/data/condition").splitn(3, ':').last().unwrap();
                format!("{rule} {}", told.text("/data/resolution").replace("unwatched", "fixed"))
            }
            "access.transient" if data["principal"].is_null() => told.text("/data/transient").to_owned(),
            "access.transient" => format!("{} {}", told.principal(), told.text("/data/transient")),
            _ if data["principal"].is_object() => format!("{}{}", told.principal(), told.text("/data/team/id")),
            _ => [told.text("/data/network/entry"), told.text("/data/setting/name")].concat(),
        };
        Self {
            scope: if told.text("/type").starts_with("policy.") { "" } else { told.text("/data/project/id") }
                .to_owned(),
            projects: if told.is("policy.resolved") { Ids::new() } else { told.project_ids() },
            actor: told.text("/data/actor/name").to_owned(),
            still_has_access: data["still_has_access"].as_bool(),
            ..Self::new(told.text("/type"), told.text("/severity"), &subject)
        }
    }

    fn in_scope(self, project: Option<&str>) -> Self {
        Self {
            scope: project.unwrap_or_default().to_owned(),
            projects: project.map(str::to_owned).into_iter().collect(),
            ..self
        }
    }

    fn by(self, actor: String) -> Self {
        Self { actor, ..self }
    }
}

/// One event's worth of a seat's change.
struct Move<'a> {
    kind: &'static str,
    before: Option<&'a Seat<'a>>,
    after: Option<&'a Seat<'a>>,
    team: Option<&'a String>,
}

impl Move<'_> {
    /// The deeds that bring it about.
    fn causes(&self) -> &'static [Deed] {
        match self.kind {
            "member.added" => &[Deed::Invited, Deed::Added],
            "invitation.created" | "invitation.renewed" => &[Deed::Invited],
            "invitation.accepted" => &[Deed::Added],
            "member.roles_changed" | "member.extended" | "edit" => &[Deed::Edited],
            "member.removed" | "invitation.revoked" => &[Deed::Removed],
            "member.credential_changed" => &[Deed::GotSecret],
            "team.member_added" => &[Deed::JoinedTeam],
            "team.member_removed" => &[Deed::LeftTeam],
            _ => &[],
        }
    }

    fn is_loss(&self) -> bool {
        ["member.removed", "invitation.revoked", "team.member_removed"].contains(&self.kind)
    }
}

/// The manual's table of types. An "edit" is a change that raises no event.
fn moves<'a>(kind: Kind, before: Option<&'a Seat<'a>>, after: Option<&'a Seat<'a>>, now: Time) -> Vec<Move<'a>> {
    if let (Some(old), Some(new)) = (before, after)
        && (new.member.legacy && !old.member.legacy
            || old.status == "active"
                && (new.status != "active" || old.member.id != new.member.id && kind != Kind::DatabaseUser))
    {
        return [moves(kind, before, None, now), moves(kind, None, after, now)].into_iter().flatten().collect();
    }
    let [old_end, new_end] = [before, after].map(|seat| seat.and_then(|it| it.member.expires));
    let mut kinds = Vec::from_iter(match (before.map_or("", |it| it.status), after.map_or("", |it| it.status)) {
        ("", "active") => Some("member.added"),
        ("active", "") => Some("member.removed"),
        ("", "pending") => Some("invitation.created"),
        ("pending" | "expired" | "rejected", "active") => Some("invitation.accepted"),
        ("rejected", "pending") => Some("invitation.renewed"),
        ("pending" | "expired", "pending") if new_end > old_end => Some("invitation.renewed"),
        ("" | "pending", "expired") => Some("invitation.expired"),
        ("expired", "expired") if new_end > old_end => Some("invitation.expired"),
        ("" | "pending" | "expired", "rejected") => Some("invitation.rejected"),
        ("pending", "") if old_end <= Some(now) => Some("invitation.expired"),
        ("pending", "") => Some("invitation.revoked"),
        _ => None,
    });
    if let (Some(old), Some(new)) = (before, after) {
        kinds.extend((old.roles != new.roles).then_some(if new.is_live() { "member.roles_changed" } else { "edit" }));
        kinds.extend((new.member.secrets.len() > old.member.secrets.len()).then_some("member.credential_changed"));
        let lasts_longer = old_end.is_some() && (new_end.is_none() || new_end > old_end);
        let end = if lasts_longer { "member.extended" } else { "edit" };
        kinds.extend((kind == Kind::DatabaseUser && old_end != new_end).then_some(end));
        kinds.extend((old.member.description != new.member.description).then_some("edit"));
    }
    let mut moves: Vec<Move> = kinds.into_iter().map(|kind| Move { kind, before, after, team: None }).collect();
    if after.map_or(before.is_some_and(|old| old.status == "active"), Seat::is_live) {
        let teams = |seat: Option<&'a Seat>| seat.into_iter().flat_map(|it| &it.member.teams).collect::<BTreeSet<_>>();
        for (kind, from, to) in [("team.member_removed", before, after), ("team.member_added", after, before)] {
            moves.extend((&teams(from) - &teams(to)).into_iter().map(|team| Move {
                kind,
                before,
                after,
                team: Some(team),
            }));
        }
    }
    moves
}

/// Whether a role that was held makes a new one no gain. It knows the roles that the histories use.
fn covers(old: &str, new: &str, is_old_kept: bool) -> bool {
    let parts = |role: &'_ str| {
        let scope = role.split_once(" on ").map(|(_, scope)| scope.to_owned());
        role.split_once('@').map(|(name, _)| (name.to_owned(), scope))
    };
    match (parts(old), parts(new)) {
        (Some((old, old_scope)), Some((new, new_scope))) => {
            (old == new || old == "atlasAdmin" && new == "read") && (old_scope.is_none() || old_scope == new_scope)
        }
        _ => {
            let is_weaker = ["GROUP_READ_ONLY", "ORG_MEMBER"].contains(&new)
                || old == "ORG_OWNER"
                || (old, new) == ("ORG_STREAM_PROCESSING_ADMIN", "ORG_READ_ONLY");
            is_weaker && !is_old_kept
        }
    }
}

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

    fn seats(&mut self) {
        let before = self.config.seats(self.then.0, &(self.then.2 & self.now.2), self.then.1);
        let after = self.config.seats(self.now.0, self.now.2, self.now.1);
        let mut keys: BTreeSet<SeatKey> = before.keys().chain(after.keys()).cloned().collect();
        keys.extend(self.entries.iter().filter_map(|entry| self.seat_of(entry)));
        for key in &keys {
            let (old, new, project) = (before.get(key), after.get(key), key.project.as_deref());
            let mut moves = moves(key.kind, old, new, self.now.1);
            moves.retain(|it| it.team.is_none() || project.is_none());
            let is_due = |seat: &&Seat, at: Time| {
                seat.status == "pending" && seat.member.expires <= Some(at + TimeDelta::days(7))
            };
            let was_due =
                old.filter(|old| !self.is_first_read(project) && is_due(old, self.then.1)).map(|it| it.member.expires);
            let expiring = new.filter(|new| is_due(new, self.now.1) && was_due != Some(new.member.expires));
            let warning = expiring.map(|_| Move { kind: "invitation.expiring", before: new, after: new, team: None });

            let story = Story::of_seat(&self.entries, key);
            let is_in_a_project = |it: &Move| {
                let id = it.after.or(it.before).map(|seat| &seat.member.id);
                before.iter().filter(|(_, seat)| seat.is_live()).chain(&after).any(|(other, seat)| {
                    other.project.is_some()
                        && other.principal() == key.principal()
                        && (key.kind == Kind::User || Some(&seat.member.id) == id)
                })
            };
            let told = moves.iter().filter(|it| !self.is_first_read(project) && it.kind != "edit");
            let gists = told.chain(&warning).filter_map(|it| self.gist(key, it, &moves, &story, is_in_a_project(it)));
            self.required.extend(Vec::from_iter(gists));
            if !self.is_first_read(project) || project.is_some_and(|id| self.is_new(id)) {
                self.unseen(key, new, &moves, &story);
            }
        }
    }

    /// The seat that a feed entry is about.
    fn seat_of(&self, entry: &Value) -> Option<SeatKey> {
        let fields = [
            ("targetUsername", Kind::User),
            ("targetPublicKey", Kind::Key),
            ("clientId", Kind::Account),
            ("dbUserUsername", Kind::DatabaseUser),
            ("teamId", Kind::Team),
        ];
        let (name, kind) =
            fields.into_iter().find_map(|(field, kind)| Some((entry[field].as_str()?.to_owned(), kind)))?;
        let project = entry["groupId"].as_str().map(str::to_owned);
        project.as_ref().map_or(kind != Kind::Team, |id| self.now.2.contains(id)).then_some(SeatKey {
            project,
            kind,
            name,
        })
    }

    /// None if it is told by another event.
    fn gist(&self, key: &SeatKey, it: &Move, all: &[Move], story: &Story, is_in_a_project: bool) -> Option<Gist> {
        let ((org, _, watched), project, none) = (self.now, key.project.as_deref(), BTreeSet::new());
        let seat = it.after.or(it.before)?;
        let [old, new] = [it.before, it.after].map(|seat| seat.map_or(&none, |seat| &seat.roles));
        let once = (
            it.kind.to_owned(),
            project.unwrap_or_default().to_owned(),
            key.principal(),
            seat.member.expires.unwrap_or_default(),
        );
        let is_secret = it.kind == "member.credential_changed";
        if self.told_once.contains(&once)
            || is_secret && key.kind == Kind::Account && project.is_some() && self.config.sees_organization()
        {
            return None;
        }

        let mut gained: Option<Vec<&String>> = match it.kind {
            "member.roles_changed" => {
                let is_gain = |role: &&String| !old.iter().any(|held| covers(held, role, new.contains(held)));
                Some(new.difference(old).filter(is_gain).collect()).filter(|gained: &Vec<_>| !gained.is_empty())
            }
            "invitation.renewed" if it.before?.is_live() => None,
            "member.added" | "member.extended" | "member.credential_changed" => Some(new.iter().collect()),
            "invitation.created" | "invitation.accepted" | "invitation.renewed" => Some(new.iter().collect()),
            _ => None,
        };
        let mut projects: Ids = project.map(str::to_owned).into_iter().collect();
        if let Some(team) = it.team {
            let roles;
            (projects, roles) = self.team_reach(if it.is_loss() { self.then.0 } else { org }, team);
            gained = (!it.is_loss()).then_some(roles);
        } else if project.is_none() {
            for team in seat.member.teams.iter().filter(|_| it.kind != "member.roles_changed") {
                let (reached, roles) = self.team_reach(org, team);
                projects.extend(reached);
                if it.before.is_some_and(|old| old.member.teams.contains(team)) {
                    gained.iter_mut().for_each(|gained| gained.extend(&roles));
                }
            }
            for (id, roles) in seat.member.roles.iter().filter(|(id, _)| is_secret && watched.contains(*id)) {
                projects.insert(id.clone());
                gained.iter_mut().for_each(|gained| gained.extend(roles));
            }
            let moved = if it.kind == "member.roles_changed" { old ^ new } else { old | new };
            if moved.iter().any(|role| REACH_EVERY_PROJECT.contains(&role.as_str())) {
                projects.clone_from(watched);
            }
            let is_plain = it.before.iter().chain(&it.after).all(|seat| seat.is_plain_member())
                && gained.iter().flatten().all(|role| *role == "ORG_MEMBER");
            if is_plain && !is_secret && is_in_a_project {
                return None;
            }
        }
        let severity = match gained {
            Some(gained) if gained.iter().any(|role| is_privileged(role, org, project)) => "critical",
            Some(_) => "warning",
            None if it.kind == "invitation.expiring" => "warning",
            None => "info",
        };

        let loses_org_role = it.kind == "member.roles_changed"
            && (old - new).iter().any(|role| REACH_EVERY_PROJECT.contains(&role.as_str()));
        let still_has_access =
            if it.is_loss() || loses_org_role { self.still_has_access(key, seat, &projects) } else { None };
        let subject = format!("{}{}", key.principal(), it.team.map_or("", String::as_str));
        let gist = Gist::new(it.kind, severity, &subject).in_scope(project).by(who_did(it, all, story, &key.name));
        Some(Gist { projects, still_has_access, ..gist })
    }

    fn still_has_access(&self, key: &SeatKey, seat: &Seat, projects: &Ids) -> Option<bool> {
        let (org, now, _) = self.now;
        let same = org
            .all(key.kind)
            .find(|(name, it)| if key.kind == Kind::User { *name == key.name } else { it.id == seat.member.id });
        let rights = self.config.rights(org, projects, now);
        let has_path =
            rights.iter().any(|it| it.kind == kind_name(key.kind) && same.is_some_and(|(name, _)| it.name == name));
        let sees_every_path = self.config.sees_organization() || key.kind == Kind::User && !self.config.has_users_only;
        let has_paths = !matches!(key.kind, Kind::Team | Kind::DatabaseUser) && !projects.is_empty();
        (has_paths && (has_path || sees_every_path)).then_some(has_path)
    }

    /// What happened to a seat that neither poll shows.
    fn unseen(&mut self, key: &SeatKey, seat: Option<&Seat>, moves: &[Move], story: &Story) {
        let project = key.project.as_deref();
        let transient = |sort: &str| {
            Gist::new("access.transient", "warning", &format!("{} {sort}", key.principal())).in_scope(project)
        };
        let is_in_projects = self
            .entries
            .iter()
            .filter_map(|it| self.seat_of(it))
            .any(|it| it.project.is_some() && it.principal() == key.principal());
        // A stay in the organization is left to the project that it came with, if there was one at the time.
        let stays = story.stays().into_iter().map(|actor| transient("membership").by(actor));
        // One that only the organization's feed ends is not looked for once they are told to be back.
        if project.is_none() && is_in_projects || seat.is_some() && story.count(Deed::Departed) > 0 {
            self.allowed.extend(stays)
        } else {
            self.required.extend(stays)
        }

        let comings = story.only(&[Deed::Invited, Deed::Added, Deed::Removed, Deed::Departed]);
        match comings.0.last().filter(|_| seat.is_none()) {
            // They left in a way that has no entry, or none that the audit may read.
            Some((last @ (Deed::Invited | Deed::Added), _))
                if *last == Deed::Added || project.is_some() && self.config.sees_legacy() =>
            {
                let ended = Story([comings.0.clone(), vec![(Deed::Removed, String::new())]].concat());
                self.required.extend(ended.stays().pop().map(|actor| transient("membership").by(actor)));
            }
            Some((Deed::Invited, actor)) => {
                let invitation =
                    Gist::new("invitation.created", "warning", &key.principal()).in_scope(project).by(actor.clone());
                if project.is_none() && is_in_projects {
                    self.allowed.push(invitation)
                } else {
                    self.required.push(invitation)
                }
            }
            _ => {}
        }

        let has_arrived = moves.iter().any(|it| it.before.is_none());
        let edits = story.only(&[Deed::Edited]);
        if let Some(seat) = seat.filter(|_| !has_arrived && matches!(key.kind, Kind::DatabaseUser)) {
            let renewal = Move { kind: "member.credential_changed", before: Some(seat), after: Some(seat), team: None };
            let gist = self.gist(key, &renewal, &[], &Story::default(), true).unwrap();
            if let Some((_, actor)) = comings.0.last() {
                self.required.push(gist.clone().by(actor.clone()));
            }
            for (_, actor) in edits.0.iter().skip(moves.len()) {
                self.required.push(gist.clone().by(if moves.is_empty() {
                    actor.clone()
                } else {
                    edits.sole_actor(&[Deed::Edited])
                }));
            }
        }
        let is_as_before =
            moves.iter().all(|it| it.team.is_some() || it.kind == "member.credential_changed") && comings.0.is_empty();
        if key.kind != Kind::DatabaseUser && edits.0.len() > 1 && is_as_before && seat.is_some_and(Seat::is_live) {
            self.required.push(transient("roles").by(edits.sole_actor(&[Deed::Edited])));
        }

        // The feed names no team, so only the simplest stay is sure to show.
        let teams = story.only(&[Deed::JoinedTeam, Deed::LeftTeam, Deed::Removed]);
        match &teams.0[..] {
            [(Deed::JoinedTeam, actor), (Deed::LeftTeam, _)] if moves.is_empty() && seat.is_some_and(Seat::is_live) => {
                self.required.push(transient("team").by(actor.clone()));
            }
            all if all.len() > 1 => {
                let actors = teams.only(&[Deed::JoinedTeam]).0.into_iter().map(|(_, actor)| actor);
                self.allowed.extend(actors.chain([String::new()]).map(|actor| transient("team").by(actor)));
            }
            _ => {}
        }
    }

    /// Networks and custom roles.
    fn things(&mut self) {
        let (then, (org, at, watched)) = (self.then.0, self.now);
        let compared = Vec::from_iter(watched.iter().filter(|id| !self.is_first_read(Some(id)) || self.is_new(id)));
        for id in compared.into_iter().filter(|_| !self.config.has_users_only) {
            let story = Story::of_type(&self.entries, id, "NETWORK");
            let blocks = |org: &Org| {
                Ids::from_iter(org.networks.iter().filter(|(own, _)| own == id).map(|(_, block)| block.clone()))
            };
            let (added, removed) = (&blocks(org) - &blocks(then), &blocks(then) - &blocks(org));
            let mut gists = Vec::new();
            for block in &added {
                let severity = if block == "0.0.0.0/0" { "critical" } else { "warning" };
                gists.push(Gist::new("network.added", severity, block).by(story.sole_actor(&[Deed::Added])));
            }
            gists.extend(
                removed
                    .iter()
                    .map(|block| Gist::new("network.removed", "info", block).by(story.sole_actor(&[Deed::Removed]))),
            );
            let visit = Gist::new("access.transient", "warning", "network")
                .in_scope(Some(id))
                .by(story.sole_actor(&[Deed::Added]));
            match &story.0[..] {
                [(Deed::Added, _), (Deed::Removed, _)] if gists.is_empty() => self.required.push(visit),
                _ if story.count(Deed::Added) > added.len() => self.allowed.push(visit),
                _ => {}
            }

            let (story, key) =
                (Story::of_type(&self.entries, id, "MONGODB_ROLE"), (id.clone(), "reporting".to_owned()));
            let (old, new) = (then.custom_roles.get(&key), org.custom_roles.get(&key));
            let seats = self.config.seats(org, &Ids::from([id.clone()]), at);
            let is_held = seats.values().flat_map(|seat| &seat.roles).any(|role| role.starts_with("reporting@"));
            if old != new && (is_held || old.is_some()) {
                let [was_admin, is_admin] = [old, new].map(|roles| roles.is_some_and(|roles| roles.len() > 1));
                let severity = if !is_held || was_admin {
                    "info"
                } else if is_admin {
                    "critical"
                } else {
                    "warning"
                };
                gists.push(Gist::new("role.changed", severity, "").by(story.sole_actor(&[Deed::Added, Deed::Edited])));
            } else if old == new && !story.0.is_empty() {
                let visit =
                    Gist::new("access.transient", "warning", "custom_role").by(story.sole_actor(&[Deed::Edited]));
                self.required.push(visit.in_scope(Some(id)));
            }
            if !self.is_new(id) {
                self.required.extend(gists.into_iter().map(|gist| gist.in_scope(Some(id))));
            }
        }
    }

    /// Settings, and the entries that are told by themselves.
    fn security(&mut self) {
        const SWITCHES: [(&str, [&str; 2]); 2] = [
            ("multiFactorAuthRequired", ["ORG_TWO_FACTOR_AUTH_OPTIONAL", "ORG_TWO_FACTOR_AUTH_REQUIRED"]),
            (
                "apiAccessListRequired",
                ["ORG_PUBLIC_API_ACCESS_LIST_NOT_REQUIRED", "ORG_PUBLIC_API_ACCESS_LIST_REQUIRED"],
            ),
        ];
        let watched = self.now.2;
        let in_org = |gist: Gist| Gist { projects: watched.clone(), ..gist };
        // The first entry of each of these types explains a change.
        let mut explaining = BTreeSet::new();
        for (setting, names) in SWITCHES.into_iter().filter(|_| self.config.sees_organization()) {
            let is_on = self.now.0.settings[setting] == true;
            let switches = self.entries.iter().filter(|it| it["eventTypeName"] == names[usize::from(is_on)]);
            let by = Story(switches.map(|it| (Deed::Edited, actor(it))).collect()).sole_actor(&[Deed::Edited]);
            if !self.is_first_read(None) && self.then.0.settings[setting] != is_on {
                self.required.push(in_org(
                    Gist::new("setting.changed", if is_on { "info" } else { "critical" }, setting).by(by),
                ));
                explaining.insert(names[usize::from(is_on)]);
            }
        }
        for entry in &self.entries {
            let (name, project) = (text(entry, "/eventTypeName"), entry["groupId"].as_str());
            let severity = match name {
                _ if explaining.remove(name) => continue,
                _ if SWITCHES.iter().any(|(_, [off, _])| *off == name) || name == "EMPLOYEE_ACCESS_GRANTED" => {
                    "critical"
                }
                _ if SWITCHES.iter().any(|(_, [_, on])| *on == name) => "info",
                _ if name.ends_with("ACCESS_LIST_ENTRY_ADDED") && entry["whitelistEntry"] == "0.0.0.0/0" => "critical",
                _ if name.contains("ACCESS_LIST_ENTRY") => "warning",
                "ROLE_MAPPING_CREATED" | "ORG_SETTINGS_UPDATED" | "PEER_CREATED" => "warning",
                _ => continue,
            };
            let gist = Gist::new("setting.changed", severity, name).by(actor(entry));
            match project {
                None => self.required.push(in_org(gist)),
                Some(id) if watched.contains(id) && (!self.is_first_read(project) || self.is_new(id)) => {
                    self.required.push(gist.in_scope(project));
                }
                Some(_) => {}
            }
        }
    }
}

/// The actor of a move: whoever did all that can have brought it about.
fn who_did(it: &Move, all: &[Move], story: &Story, name: &str) -> String {
    let (causes, rivals) = (it.causes(), all.iter().filter(|other| other.kind == it.kind).count());
    let found = story.only(causes).0.len();
    let departure = if it.team.is_some() { Deed::Removed } else { Deed::Departed };
    let mut up_to_the_last_cause = story.0.iter().rev().skip_while(|(deed, _)| !causes.contains(deed));
    if it.is_loss() && (found < rivals || up_to_the_last_cause.any(|(deed, _)| *deed == departure)) {
        return if story.count(departure) > 0 { story.sole_actor(&[departure, causes[0]]) } else { String::new() };
    }
    // Giving or changing roles had a hand in a gain, unless it explains a change of its own.
    let is_unclaimed = |deed: &Deed| all.iter().all(|other| !other.causes().contains(deed));
    let is_about_roles =
        !it.is_loss() && it.team.is_none() && it.kind != "member.credential_changed" && !causes.is_empty();
    let hands =
        [Deed::Invited, Deed::Added, Deed::Edited].into_iter().filter(|deed| is_about_roles && is_unclaimed(deed));
    let hands: Vec<Deed> = hands.chain(causes.iter().copied()).collect();
    let was_made_again = causes == [Deed::Edited] && !story.only(&hands).0.is_empty();
    let actor = if found >= rivals || was_made_again { story.sole_actor(&hands) } else { String::new() };
    let mut since_the_last_edit = story.0.iter().rev().take_while(|(deed, _)| *deed != Deed::Edited);
    let is_by_a_third =
        |(deed, by): &(Deed, String)| matches!(deed, Deed::Invited | Deed::Added) && by != name && *by != actor;
    if causes == [Deed::Edited] && found > 0 && since_the_last_edit.any(is_by_a_third) { String::new() } else { actor }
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
