//! Changes who belongs to a simulated organization: roles, invitations and teams.

use std::mem;

use chrono::TimeDelta;

use super::org::{Kind, Org, Status, owned_strings};

const INVITATION_LIFETIME: TimeDelta = TimeDelta::days(30);

/// The types of feed entry that Atlas writes when a member is added, has its roles changed, or is removed.
struct RoleEvents {
    added: &'static str,
    changed: &'static str,
    removed: &'static str,
}

impl RoleEvents {
    fn in_project(kind: Kind, status: Status) -> Self {
        match kind {
            Kind::User if status != Status::Active => Self {
                added: "INVITED_TO_GROUP",
                changed: "USER_ROLES_CHANGED_AUDIT",
                removed: "GROUP_INVITATION_DELETED",
            },
            Kind::User => {
                Self { added: "JOINED_GROUP", changed: "USER_ROLES_CHANGED_AUDIT", removed: "REMOVED_FROM_GROUP" }
            }
            Kind::Key => Self {
                added: "API_KEY_ADDED_TO_GROUP",
                changed: "API_KEY_ROLES_CHANGED",
                removed: "API_KEY_REMOVED_FROM_GROUP",
            },
            Kind::Account => Self {
                added: "SERVICE_ACCOUNT_ADDED_TO_GROUP",
                changed: "SERVICE_ACCOUNT_ROLES_CHANGED",
                removed: "SERVICE_ACCOUNT_REMOVED_FROM_GROUP",
            },
            Kind::DatabaseUser => {
                Self { added: "MONGODB_USER_ADDED", changed: "MONGODB_USER_UPDATED", removed: "MONGODB_USER_DELETED" }
            }
            Kind::Team => Self {
                added: "TEAM_ADDED_TO_GROUP",
                changed: "TEAM_ROLES_MODIFIED",
                removed: "TEAM_REMOVED_FROM_GROUP",
            },
        }
    }

    fn in_organization(kind: Kind) -> Self {
        match kind {
            Kind::User => {
                Self { added: "JOINED_ORG", changed: "USER_ROLES_CHANGED_AUDIT", removed: "REMOVED_FROM_ORG" }
            }
            Kind::Key => {
                Self { added: "API_KEY_CREATED", changed: "API_KEY_ROLES_CHANGED", removed: "API_KEY_DELETED" }
            }
            Kind::Account => Self {
                added: "SERVICE_ACCOUNT_CREATED",
                changed: "SERVICE_ACCOUNT_ROLES_CHANGED",
                removed: "SERVICE_ACCOUNT_DELETED",
            },
            Kind::Team | Kind::DatabaseUser => {
                Self { added: "TEAM_CREATED", changed: "TEAM_NAME_CHANGED", removed: "TEAM_DELETED" }
            }
        }
    }
}

impl Org {
    /// Sets a member's roles in a project. An empty `roles` removes the member from the project.
    ///
    /// A new member joins the organization first, unless it is a database user, which exists only in projects.
    pub fn grant(&mut self, project: &str, kind: Kind, name: &str, roles: &[&str]) {
        let is_new = self.find_member(kind, name).is_none();
        if is_new && !roles.is_empty() && kind != Kind::DatabaseUser {
            self.grant_org(kind, name, &["ORG_MEMBER"]);
        }

        let project_id = self.project_id(project);
        let member = self.member(kind, name);
        let old_roles = if roles.is_empty() {
            member.roles.remove(&project_id)
        } else {
            member.roles.insert(project_id.clone(), owned_strings(roles))
        };

        let events = RoleEvents::in_project(kind, member.status);
        let event = match old_roles {
            None if roles.is_empty() => return,
            None => events.added,
            Some(old_roles) if old_roles == roles => return,
            Some(_) if roles.is_empty() => events.removed,
            Some(_) => events.changed,
        };
        self.log(event, Some(&project_id), Some((kind, name)));
    }

    /// Sets a member's organization roles. An empty `roles` removes the member from the organization and its projects.
    pub fn grant_org(&mut self, kind: Kind, name: &str, roles: &[&str]) {
        if roles.is_empty() {
            self.remove_member(kind, name);
            return;
        }

        let is_new = self.find_member(kind, name).is_none();
        let member = self.member(kind, name);
        let old_roles = mem::replace(&mut member.org_roles, owned_strings(roles));

        let events = RoleEvents::in_organization(kind);
        if is_new {
            self.log(events.added, None, Some((kind, name)));
        } else if old_roles != roles {
            self.log(events.changed, None, Some((kind, name)));
        }
    }

    fn remove_member(&mut self, kind: Kind, name: &str) {
        let Some(member) = self.find_member(kind, name) else { return };
        let id = member.id.clone();

        // The entry is written first, because `log` would create a missing team or service account again.
        self.log(RoleEvents::in_organization(kind).removed, None, Some((kind, name)));
        self.members.remove(&(kind, name.to_owned()));

        // If the member was a team, its users leave it.
        for user in self.members.values_mut() {
            user.teams.remove(&id);
        }
    }

    /// Invites a user to a project for 30 days. A user who is already active in the organization joins at once.
    pub fn invite(&mut self, project: &str, name: &str, roles: &[&str]) {
        let status = self.find_member(Kind::User, name).map(|user| self.status(user));
        match status {
            Some(Status::Active | Status::Pending) => {}
            Some(Status::Expired | Status::Rejected) | None => self.invite_to_organization(name),
        }
        self.grant(project, Kind::User, name, roles);
    }

    fn invite_to_organization(&mut self, name: &str) {
        let now = self.timestamp();
        let inviter = self.actor.clone();

        let user = self.member(Kind::User, name);
        user.status = Status::Pending;
        user.last_auth = None;
        user.invited = Some((now, inviter));
        user.expires = Some(now + INVITATION_LIFETIME);

        self.log("INVITED_TO_ORG", None, Some((Kind::User, name)));
    }

    /// Accepts or rejects a user's invitation. A user who accepts gets a new id, as may happen in Atlas.
    pub fn answer(&mut self, name: &str, accept: bool) {
        let new_id = self.new_id();
        let now = self.timestamp();

        let user = self.member(Kind::User, name);
        user.expires = None;
        if !accept {
            user.status = Status::Rejected;
            return;
        }

        user.id = new_id;
        user.status = Status::Active;
        user.invited = None;
        user.legacy = false;
        user.last_auth = Some(now);
        let project_ids: Vec<String> = user.roles.keys().cloned().collect();

        // The feed names the user, not the inviter, as the actor of the joins.
        let previous_actor = mem::replace(&mut self.actor, name.to_owned());
        self.log("JOINED_ORG", None, Some((Kind::User, name)));
        for project_id in &project_ids {
            self.log("JOINED_GROUP", Some(project_id), Some((Kind::User, name)));
        }
        self.actor = previous_actor;
    }

    /// Adds a user to a team, or removes them from it.
    pub fn set_team(&mut self, team: &str, name: &str, is_member: bool) {
        let team_id = self.member(Kind::Team, team).id.clone();
        let teams = &mut self.member(Kind::User, name).teams;
        let has_changed = if is_member { teams.insert(team_id) } else { teams.remove(&team_id) };

        if has_changed {
            let event = if is_member { "JOINED_TEAM" } else { "REMOVED_FROM_TEAM" };
            self.log(event, None, Some((Kind::User, name)));
        }
    }
}
