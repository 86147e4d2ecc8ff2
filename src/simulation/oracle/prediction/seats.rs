//! The events about people, teams, keys, service accounts and database users.

use std::collections::BTreeSet;

use chrono::TimeDelta;
use serde_json::Value;

use super::moves::{Move, moves, who_did};
use super::{Gist, Interval};
use crate::fake_atlas::Kind;
use crate::simulation::oracle::stories::{Deed, Story};
use crate::simulation::oracle::truth::{Seat, SeatKey, is_privileged, kind_name};
use crate::simulation::oracle::{Ids, Time};

const REACH_EVERY_PROJECT: [&str; 3] = ["ORG_OWNER", "ORG_READ_ONLY", "ORG_STREAM_PROCESSING_ADMIN"];

impl Interval<'_> {
    pub(super) fn seats(&mut self) {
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
