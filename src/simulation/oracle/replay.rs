//! Replaying the events onto the last settled truth, each `before` matching, gives the new truth.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::truth::status;
use super::{Ids, Moment, Oracle, Time, Told, Verdict, Watching, require};
use crate::fake_atlas::{Kind, Org};

/// By scope, which is empty for the organization, and thing. What is absent has no key.
type State = BTreeMap<(String, String), Value>;

/// A seat. An invitation that has ended is none, and so is the plain membership that comes with any project.
fn seat(is_in_org: bool, status: &Value, roles: &Value) -> Value {
    let is_plain = is_in_org && roles.as_array().is_some_and(|roles| roles.iter().all(|role| role == "ORG_MEMBER"));
    if is_plain || status != "active" && status != "pending" { Value::Null } else { json!([status, roles]) }
}

fn truth(config: &Watching, org: &Org, projects: &Ids, now: Time) -> State {
    let mut state = State::new();
    for (key, it) in config.seats(org, projects, now) {
        let scope = key.project.clone().unwrap_or_default();
        // An API key that is made again under its name is another.
        let id = if key.kind == Kind::Key { it.member.id.as_str() } else { "" };
        let value = seat(scope.is_empty(), &json!(it.status), &json!(it.roles));
        for team in it.member.teams.iter().filter(|_| scope.is_empty()) {
            state.insert((String::new(), format!("{} in {team}", key.principal())), json!(true));
        }
        state.insert((scope, format!("{}{id}", key.principal())), value);
    }
    for id in projects {
        state.insert((id.clone(), "name".to_owned()), json!(org.projects[id]));
    }
    if !config.has_users_only {
        state.extend(org.networks.iter().map(|network| (network.clone(), json!(true))));
        for (key, roles) in &org.custom_roles {
            let in_full = |role: &String| if role.contains('@') { role.clone() } else { format!("{role}@admin") };
            state.insert(key.clone(), json!(roles.iter().map(in_full).collect::<Ids>()));
        }
    }
    if config.sees_organization() {
        let settings = org.settings.as_object().unwrap().iter();
        state.extend(settings.map(|(name, value)| ((String::new(), name.clone()), value.clone())));
    }
    state.retain(|(scope, _), value| !value.is_null() && (scope.is_empty() || projects.contains(scope)));
    state
}

/// The thing that an event moves, from what and to what.
fn step(told: &Told) -> Option<(String, Value, Value)> {
    let data = told.data();
    let presence = |is_there: bool| if is_there { (Value::Null, json!(true)) } else { (json!(true), Value::Null) };
    let (thing, (before, after)) = match told.text("/type") {
        _ if !data["via"].is_null() => return None,
        "invitation.created" if data["roles"].is_null() => return None,
        "project.renamed" => ("name".to_owned(), (data["previous_name"].clone(), data["project"]["name"].clone())),
        "network.added" | "network.removed" => {
            (told.text("/data/network/entry").to_owned(), presence(told.is("network.added")))
        }
        "role.changed" => {
            let side =
                |side: &str| Some(&data["roles"][side]).filter(|it| **it != json!([])).cloned().unwrap_or_default();
            (told.text("/data/detail").to_owned(), (side("before"), side("after")))
        }
        "setting.changed" if !data["setting"]["after"].is_null() => (
            told.text("/data/setting/name").to_owned(),
            (data["setting"]["before"].clone(), data["setting"]["after"].clone()),
        ),
        "team.member_added" | "team.member_removed" => {
            (format!("{} in {}", told.principal(), told.text("/data/team/id")), presence(told.is("team.member_added")))
        }
        "member.credential_changed" | "invitation.expiring" => return None,
        kind if kind.starts_with("member.") || kind.starts_with("invitation.") => {
            let id = if data["principal"]["kind"] == "api_key" { told.text("/data/principal/id") } else { "" };
            let side = |side: &str| seat(data["project"].is_null(), &data["status"][side], &data["roles"][side]);
            (format!("{}{id}", told.principal()), (side("before"), side("after")))
        }
        _ => return None,
    };
    Some((thing, before, after))
}

impl Oracle {
    /// For the organization, and for the projects that were watched all along.
    pub(super) fn replay(&self, past: &[Moment], watched: &Ids, now: Time) -> Verdict {
        let Some(settled) = self.settled.as_ref().filter(|it| self.is_unchanged() && !it.watched.surely.is_empty())
        else {
            return Ok(());
        };
        let (moments, projects) = (self.since_settled(past), watched & &settled.watched.surely);
        // An invitation takes its teams with it when it ends, and a custom role is told only once it has a holder.
        let is_left_out = |(scope, thing): &(String, String)| {
            let was_invited = |moment: &Moment| {
                let mut invited = moment.org.all(Kind::User).filter(|(_, it)| status(it, moment.at) != "active");
                invited.any(|(name, _)| thing.starts_with(&format!("user {name} in ")))
            };
            let is_new_role =
                thing == "reporting" && !moments[0].org.custom_roles.contains_key(&(scope.clone(), thing.clone()));
            !scope.is_empty() && !projects.contains(scope) || is_new_role || moments.iter().any(was_invited)
        };

        let (mut state, mut last_moves) =
            (truth(self.config(), &moments[0].org, &projects, settled.at), BTreeMap::new());
        for (told, (thing, before, after)) in self.recent().iter().filter_map(|told| Some((told, step(told)?))) {
            let key = (told.text("/data/project/id").to_owned(), thing);
            let believed = state.remove(&key).unwrap_or_default();
            // Two events can tell of one change, as an acceptance and a new role do.
            let this_move = (told.at, before.clone(), after.clone());
            let is_same_change = last_moves.insert(key.clone(), this_move.clone()) == Some(this_move);
            require!(
                believed == before || is_same_change || is_left_out(&key),
                "replay: {key:?} was {believed}, and {} starts from {before}",
                told.text("/type")
            );
            state.extend((!after.is_null()).then_some((key, after)));
        }
        let wanted = truth(self.config(), &moments.last().unwrap().org, &projects, now);
        for key in state.keys().chain(wanted.keys()).filter(|key| !is_left_out(key)) {
            require!(
                state.get(key) == wanted.get(key),
                "replay: {key:?} is {:?}, not {:?}",
                wanted.get(key),
                state.get(key)
            );
        }
        Ok(())
    }
}
