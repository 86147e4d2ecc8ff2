//! Reads from the feed what was done to one item between two polls, and by whom.

use crate::fake_atlas::Kind;
use crate::simulation::oracle::truth::MembershipKey;
use crate::simulation::world::FeedEntry;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ActionKind {
    Invited,
    Added,
    Edited,
    Removed,
    /// A project's member was removed from the organization, and thereby from the project.
    RemovedWithOrg,
    JoinedTeam,
    LeftTeam,
    AddedSecret,
}

impl ActionKind {
    fn of(entry: &FeedEntry) -> Self {
        match entry.type_name() {
            "JOINED_TEAM" => Self::JoinedTeam,
            "REMOVED_FROM_TEAM" => Self::LeftTeam,
            "SERVICE_ACCOUNT_SECRET_ADDED" => Self::AddedSecret,
            name if name.contains("INVITED") => Self::Invited,
            _ if entry.is_removal() => Self::Removed,
            _ if entry.type_contains_any(&["CHANGED", "MODIFIED", "UPDATED"]) => Self::Edited,
            _ => Self::Added,
        }
    }
}

/// What one feed entry says.
#[derive(Clone)]
pub struct Action {
    pub kind: ActionKind,
    pub actor: String,
}

impl Action {
    fn of(entry: &FeedEntry) -> Self {
        Self { kind: ActionKind::of(entry), actor: entry.actor() }
    }
}

/// The actions on one item, oldest first.
#[derive(Clone)]
pub struct Actions(pub Vec<Action>);

/// Returns the field in which a feed entry names a principal of this kind.
pub fn target_field(kind: Kind) -> &'static str {
    match kind {
        Kind::User => "targetUsername",
        Kind::Key => "targetPublicKey",
        Kind::Account => "clientId",
        Kind::DatabaseUser => "dbUserUsername",
        Kind::Team => "teamId",
    }
}

impl Actions {
    pub fn on_membership(entries: &[&FeedEntry], key: &MembershipKey) -> Self {
        let mut actions = Vec::new();
        for entry in entries {
            let names_principal = entry.json[target_field(key.kind)] == key.name;
            let is_about_access_list = !entry.json["whitelistEntry"].is_null();
            if !names_principal || is_about_access_list {
                continue;
            }

            let action = Action::of(entry);
            let is_removal_from_org = entry.project_id().is_none() && action.kind == ActionKind::Removed;
            if entry.project_id() == key.project() {
                actions.push(action);
            } else if is_removal_from_org && key.kind != Kind::Team {
                actions.push(Action { kind: ActionKind::RemovedWithOrg, ..action });
            }
        }
        Self(actions)
    }

    /// Reads the entries about a project or, for `None`, about the organization, whose type starts with `prefix`.
    pub fn with_type_prefix(entries: &[&FeedEntry], project: Option<&str>, prefix: &str) -> Self {
        let matching =
            entries.iter().filter(|entry| entry.project_id() == project && entry.type_name().starts_with(prefix));
        Self(matching.map(|entry| Action::of(entry)).collect())
    }

    pub fn only(&self, kinds: &[ActionKind]) -> Self {
        Self(self.0.iter().filter(|action| kinds.contains(&action.kind)).cloned().collect())
    }

    pub fn kinds(&self) -> Vec<ActionKind> {
        self.0.iter().map(|action| action.kind).collect()
    }

    pub fn count(&self, kinds: &[ActionKind]) -> usize {
        self.0.iter().filter(|action| kinds.contains(&action.kind)).count()
    }

    pub fn has(&self, kind: ActionKind) -> bool {
        self.count(&[kind]) > 0
    }

    /// Returns who performed all the actions of these kinds, or an empty string if nobody or several people did.
    pub fn sole_actor(&self, kinds: &[ActionKind]) -> String {
        self.only(kinds).common_actor()
    }

    /// Returns who performed all the actions, or an empty string if nobody or several people did.
    pub fn common_actor(&self) -> String {
        match self.0.split_first() {
            Some((first, others)) if others.iter().all(|other| other.actor == first.actor) => first.actor.clone(),
            _ => String::new(),
        }
    }

    /// Returns who granted each membership that both began and ended within these actions. If the feed shows both an
    /// invitation and a join, the actor is taken from the join.
    pub fn actors_of_transient_memberships(&self) -> Vec<String> {
        let mut actors = Vec::new();
        let mut arrivals: Vec<&Action> = Vec::new();
        for action in &self.0 {
            match action.kind {
                ActionKind::Invited | ActionKind::Added => arrivals.push(action),
                ActionKind::Removed | ActionKind::RemovedWithOrg => {
                    let join = arrivals.iter().find(|arrival| arrival.kind == ActionKind::Added);
                    if let Some(arrival) = join.or(arrivals.first()) {
                        actors.push(arrival.actor.clone());
                    }
                    arrivals.clear();
                }
                ActionKind::Edited | ActionKind::JoinedTeam | ActionKind::LeftTeam | ActionKind::AddedSecret => {}
            }
        }
        actors
    }
}
