//! Checks that the events add up. Applying them to the true state at the last checkpoint must give the true state at
//! this one, and the `before` of each event must match the state that the earlier events led to.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::fake_atlas::{Kind, Org};
use crate::simulation::changes::CUSTOM_ROLE;
use crate::simulation::config::Watching;
use crate::simulation::oracle::truth::{self, is_live_status, status_at};
use crate::simulation::oracle::{CheckResult, Event, Oracle, ProjectIds, Time, require};
use crate::simulation::world::{Snapshot, World};

/// Identifies a membership, a place in a team, a network, a custom role, a setting or a project's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Item {
    /// The id of a project, or an empty string for the organization.
    scope: String,
    name: String,
}

impl Item {
    fn new(scope: &str, name: &str) -> Self {
        Self { scope: scope.to_owned(), name: name.to_owned() }
    }

    fn is_in_org_or(&self, projects: &ProjectIds) -> bool {
        self.scope.is_empty() || projects.contains(&self.scope)
    }
}

/// The value of each item. An item that does not exist has no key.
type State = BTreeMap<Item, Value>;

/// What one event does to the state. A null value means that the item does not exist.
#[derive(Clone, PartialEq)]
struct Update {
    at: Time,
    item: Item,
    before: Value,
    after: Value,
}

impl Oracle {
    /// Replays the events about the organization, and about the projects that were watched at both checkpoints.
    pub(super) fn check_replay(&self, world: &World, watched: &ProjectIds) -> CheckResult {
        let Some(checkpoint) = self.comparable_checkpoint() else {
            return Ok(());
        };
        let snapshots = self.snapshots_since_checkpoint(world);
        let projects = watched & &checkpoint.watched.surely;

        let mut state = true_state(self.config(), &snapshots[0].org, &projects, checkpoint.at);
        let mut last_updates: BTreeMap<Item, Update> = BTreeMap::new();
        for event in self.events_since_checkpoint() {
            let Some(update) = update_of(event) else {
                continue;
            };
            let Update { item, before, after, .. } = update.clone();
            let current = state.remove(&item).unwrap_or_default();

            // Two events can report one change, such as an acceptance and a new role.
            let is_same_change = last_updates.get(&item) == Some(&update);
            if !is_same_change && is_compared(&item, &projects, snapshots) {
                let event_type = event.event_type();
                require!(current == before, "replay: {item:?} was {current}, and {event_type} starts from {before}");
            }

            last_updates.insert(item.clone(), update);
            if !after.is_null() {
                state.insert(item, after);
            }
        }

        let expected_state = true_state(self.config(), &world.org, &projects, world.now());
        for item in state.keys().chain(expected_state.keys()).filter(|item| is_compared(item, &projects, snapshots)) {
            let expected = expected_state.get(item);
            let replayed = state.get(item);
            require!(replayed == expected, "replay: {item:?} is {expected:?}, not {replayed:?}");
        }
        Ok(())
    }
}

/// Whether the events must account for every change of an item during `snapshots`.
fn is_compared(item: &Item, projects: &ProjectIds, snapshots: &[Snapshot]) -> bool {
    // A new custom role is reported only once someone holds it.
    let custom_role_key = (item.scope.clone(), item.name.clone());
    let is_new_custom_role = item.name == CUSTOM_ROLE && !snapshots[0].org.custom_roles.contains_key(&custom_role_key);

    // When an invitation ends, its places in teams end without events of their own.
    let is_team_of_invitee = snapshots.iter().any(|snapshot| {
        let mut invitees = snapshot.org.all(Kind::User).filter(|(_, user)| status_at(user, snapshot.at) != "active");
        invitees.any(|(name, _)| item.name.starts_with(&format!("user {name} in ")))
    });

    item.is_in_org_or(projects) && !is_new_custom_role && !is_team_of_invitee
}

/// Returns the state of the organization and of `projects`, as far as a config can read it.
fn true_state(config: &Watching, org: &Org, projects: &ProjectIds, now: Time) -> State {
    let mut state = State::new();

    for (key, membership) in truth::memberships(config, org, projects, now) {
        let scope = key.project().unwrap_or_default();
        let principal = key.principal_key();

        // An API key that is created again under the same name is a different key.
        let id = if key.kind == Kind::Key { membership.member.id.as_str() } else { "" };
        let value = membership_value(scope, &json!(membership.status), &json!(membership.roles));
        state.insert(Item::new(scope, &format!("{principal}{id}")), value);

        if key.project.is_none() {
            for team in &membership.member.teams {
                state.insert(Item::new(scope, &format!("{principal} in {team}")), json!(true));
            }
        }
    }

    for project in projects {
        state.insert(Item::new(project, "name"), json!(org.projects[project]));
    }

    if !config.has_users_only {
        for (project, block) in &org.networks {
            state.insert(Item::new(project, block), json!(true));
        }
        for ((project, name), definition) in &org.custom_roles {
            let definition: BTreeSet<String> = definition.iter().map(|role| with_database(role)).collect();
            state.insert(Item::new(project, name), json!(definition));
        }
    }

    if config.can_read_organization() {
        for (name, value) in org.settings.as_object().unwrap() {
            state.insert(Item::new("", name), value.clone());
        }
    }

    state.retain(|item, value| !value.is_null() && item.is_in_org_or(projects));
    state
}

fn with_database(role: &str) -> String {
    if role.contains('@') { role.to_owned() } else { format!("{role}@admin") }
}

/// Returns `[status, roles]`, or null for a membership whose start and end need not be reported. Those are invitations
/// that have ended, and the plain membership of the organization that comes with any project.
fn membership_value(scope: &str, status: &Value, roles: &Value) -> Value {
    let is_plain = roles.as_array().is_some_and(|roles| roles.iter().all(|role| role == "ORG_MEMBER"));
    let is_live = status.as_str().is_some_and(is_live_status);
    if !is_live || (scope.is_empty() && is_plain) { Value::Null } else { json!([status, roles]) }
}

/// Returns what an event does to the state, or `None` if it is about nothing that the state holds.
fn update_of(event: &Event) -> Option<Update> {
    if event.is_from_flattened_list() || event.is_unlisted_invitation() {
        return None;
    }

    let data = event.data();
    let scope = event.scope();
    let update = |name: &str, before, after| Some(Update { at: event.at, item: Item::new(scope, name), before, after });
    let network = event.text("/data/network/entry");
    let place_in_team = format!("{} in {}", event.principal_key(), event.text("/data/team/id"));

    match event.event_type() {
        "project.renamed" => update("name", data["previous_name"].clone(), data["project"]["name"].clone()),
        "network.added" => update(network, Value::Null, json!(true)),
        "network.removed" => update(network, json!(true), Value::Null),
        "team.member_added" => update(&place_in_team, Value::Null, json!(true)),
        "team.member_removed" => update(&place_in_team, json!(true), Value::Null),
        "role.changed" => {
            let roles = &data["roles"];
            update(event.text("/data/detail"), null_if_empty(&roles["before"]), null_if_empty(&roles["after"]))
        }
        "setting.changed" if !data["setting"]["after"].is_null() => {
            let setting = &data["setting"];
            update(event.text("/data/setting/name"), setting["before"].clone(), setting["after"].clone())
        }
        "member.credential_changed" | "invitation.expiring" => None,
        other if other.starts_with("member.") || other.starts_with("invitation.") => {
            let id = if event.principal_kind() == "api_key" { event.text("/data/principal/id") } else { "" };
            let before = membership_value(scope, &data["status"]["before"], &data["roles"]["before"]);
            let after = membership_value(scope, &data["status"]["after"], &data["roles"]["after"]);
            update(&format!("{}{id}", event.principal_key()), before, after)
        }
        _ => None,
    }
}

fn null_if_empty(list: &Value) -> Value {
    if *list == json!([]) { Value::Null } else { list.clone() }
}
