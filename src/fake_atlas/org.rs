//! A simulated organization, and what its administrators can do to it. Everything is addressed by name.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use serde_json::{Value, json};

pub type Time = DateTime<Utc>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    User,
    Key,
    Account,
    DatabaseUser,
    Team,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Status {
    #[default]
    Active,
    Pending,
    Expired,
    Rejected,
}

#[derive(Clone, Debug, Default)]
pub struct Member {
    pub id: String,
    pub status: Status,
    pub invited: Option<(Time, String)>,
    /// Of the invitation, of a service account's first secret, or of a temporary database user.
    pub expires: Option<Time>,
    /// Invited through the legacy endpoint, and so missing from the user lists.
    pub legacy: bool,
    pub last_auth: Option<Time>,
    pub org_roles: Vec<String>,
    /// By project id.
    pub roles: BTreeMap<String, Vec<String>>,
    pub teams: BTreeSet<String>,
    /// When each of a service account's secrets was made, if that is to be said.
    pub secrets: Vec<Time>,
    /// A service account that Atlas manages, or a database user that stands for a directory group.
    pub is_special: bool,
    /// The clusters that a database user is limited to. "stream:eu" is a scope of another type.
    pub clusters: Vec<String>,
    pub description: Option<String>,
    /// A key's or an account's, with when each block was added.
    pub access_list: BTreeMap<String, Time>,
}

/// What the organization's credential may read.
#[derive(Clone, Debug, PartialEq)]
pub enum Permit {
    OrgOwner,
    OrgReadOnly,
    /// Project Read Only on these ids, and nothing of the organization.
    Projects(Vec<String>),
}

/// Project, principal, role, path and status.
pub type Access = [String; 5];

#[derive(Clone, Debug)]
pub struct Org {
    pub id: String,
    pub name: String,
    /// Names by id.
    pub projects: BTreeMap<String, String>,
    pub members: BTreeMap<(Kind, String), Member>,
    /// Oldest first, each with whether it is on the organization's feed and on its project's.
    pub feed: Vec<(Value, bool, bool)>,
    pub created: BTreeMap<String, Time>,
    /// The ids of projects that are now another organization's.
    pub moved: BTreeSet<String>,
    /// By project id and name: the roles that it inherits, and its actions in capitals.
    pub custom_roles: BTreeMap<(String, String), Vec<String>>,
    /// Project id and CIDR block.
    pub networks: BTreeSet<(String, String)>,
    pub settings: Value,
    /// By project id: until when MongoDB's staff have access to its one cluster.
    pub staff_grants: BTreeMap<String, Time>,
    /// It is not known which feed tells of a service account's projects.
    pub tells_of_accounts_on_org_feed: bool,
    pub permit: Permit,
    /// Who makes the next changes: an address, a public key, or `STAFF`.
    pub actor: String,
    /// How far Atlas's clock is ahead of this machine's.
    pub clock: TimeDelta,
    /// In place of this machine's clock.
    pub frozen: Option<Time>,
    number: usize,
    ids: u64,
}

pub const STAFF: &str = "staff";

pub(super) fn strings(roles: &[&str]) -> Vec<String> {
    roles.iter().map(|role| (*role).to_owned()).collect()
}

impl Member {
    /// `read` or `read@sales.orders`, with its database and the user's clusters.
    pub fn database_role(&self, role: &str) -> String {
        let on = if self.clusters.is_empty() { String::new() } else { format!(" on {}", self.clusters.join(",")) };
        format!("{role}{}{on}", if role.contains('@') { "" } else { "@admin" })
    }
}

impl Org {
    /// `number` is its place among the simulator's organizations.
    pub fn new(number: usize, name: &str) -> Self {
        let (projects, members, feed, created, moved, custom_roles, networks) = Default::default();
        let (id, actor) = (format!("a{number:023x}"), "admin@example.com".to_owned());
        Self {
            id,
            name: name.to_owned(),
            projects,
            members,
            feed,
            created,
            moved,
            custom_roles,
            networks,
            staff_grants: BTreeMap::new(),
            settings: json!({"multiFactorAuthRequired": true, "apiAccessListRequired": true, "restrictEmployeeAccess": false}),
            tells_of_accounts_on_org_feed: true,
            frozen: None,
            permit: Permit::OrgOwner,
            actor,
            clock: TimeDelta::zero(),
            number,
            ids: 0,
        }
    }

    pub fn now(&self) -> Time {
        self.frozen.unwrap_or_else(Utc::now) + self.clock
    }

    pub fn new_id(&mut self) -> String {
        self.ids += 1;
        format!("5f{:06x}{:016x}", self.number, self.ids)
    }

    pub fn project_id(&self, name: &str) -> String {
        self.projects.iter().find(|(_, known)| *known == name).map(|(id, _)| id.clone()).unwrap_or_default()
    }

    /// Creates it, silently, if it is new.
    pub fn member(&mut self, kind: Kind, name: &str) -> &mut Member {
        let (id, now) = (self.new_id(), self.now().trunc_subsecs(0));
        self.members.entry((kind, name.to_owned())).or_insert_with(|| Member {
            id: if kind == Kind::Account { format!("mdb_sa_id_{id}") } else { id },
            last_auth: Some(now),
            org_roles: strings(&["ORG_MEMBER"]),
            ..Member::default()
        })
    }

    pub fn status(&self, member: &Member) -> Status {
        let lapsed = member.status == Status::Pending && member.expires.is_some_and(|at| at <= self.now());
        if lapsed { Status::Expired } else { member.status }
    }

    /// Writes an entry to the feed on which Atlas was seen to put its kind.
    pub fn log(&mut self, event: &str, project: Option<&str>, subject: Option<(Kind, &str)>) {
        let created = self.now().trunc_subsecs(0);
        let mut entry = json!({"id": self.new_id(), "created": created, "eventTypeName": event, "orgId": self.id, "isGlobalAdmin": self.actor == STAFF});
        if self.actor != STAFF {
            entry[if self.actor.contains('@') { "username" } else { "publicKey" }] = json!(self.actor);
            entry["remoteAddress"] = json!("203.0.113.7");
        }
        if let Some(project) = project {
            entry["groupId"] = json!(project);
        }
        match subject {
            Some((Kind::User, name)) => entry["targetUsername"] = json!(name),
            Some((Kind::Key, name)) => entry["targetPublicKey"] = json!(name),
            Some((Kind::DatabaseUser, name)) => entry["dbUserUsername"] = json!(name),
            Some((Kind::Team, name)) => entry["teamId"] = json!(self.member(Kind::Team, name).id),
            Some((Kind::Account, name)) => entry["clientId"] = json!(self.member(Kind::Account, name).id),
            None => {}
        }
        let is_on_org_feed = match subject {
            _ if project.is_none() => true,
            Some((Kind::Account, _)) => self.tells_of_accounts_on_org_feed,
            Some((kind, _)) => kind == Kind::Team,
            None => ["GROUP_CREATED", "GROUP_DELETED", "GROUP_MOVED_FROM_ORG"].contains(&event),
        };
        self.feed.push((entry, is_on_org_feed, !is_on_org_feed));
    }

    /// Makes what there is so far look as if it had been there for a month.
    pub fn age(&mut self) {
        self.feed.clear();
        self.created.values_mut().for_each(|created| *created -= TimeDelta::days(30));
    }

    pub fn add_project(&mut self, name: &str) -> String {
        let id = self.new_id();
        self.projects.insert(id.clone(), name.to_owned());
        self.created.insert(id.clone(), self.now().trunc_subsecs(0));
        self.log("GROUP_CREATED", Some(&id), None);
        id
    }

    pub fn rename_project(&mut self, name: &str, new: &str) {
        let id = self.project_id(name);
        self.projects.insert(id.clone(), new.to_owned());
        self.log("GROUP_NAME_CHANGED", Some(&id), None);
    }

    pub fn delete_project(&mut self, name: &str) {
        self.end_project(name, "GROUP_DELETED");
    }

    /// To another organization.
    pub fn move_project(&mut self, name: &str) {
        self.moved.insert(self.project_id(name));
        self.end_project(name, "GROUP_MOVED_FROM_ORG");
    }

    fn end_project(&mut self, name: &str, event: &str) {
        let id = self.project_id(name);
        self.projects.remove(&id);
        self.members.values_mut().for_each(|member| drop(member.roles.remove(&id)));
        self.log(event, Some(&id), None);
    }

    /// Sets a principal's roles in a project. No roles takes them out of it.
    pub fn grant(&mut self, project: &str, kind: Kind, name: &str, roles: &[&str]) {
        if !self.members.contains_key(&(kind, name.to_owned())) && !roles.is_empty() && kind != Kind::DatabaseUser {
            self.grant_org(kind, name, &["ORG_MEMBER"]);
        }
        let id = self.project_id(project);
        let member = self.member(kind, name);
        let had =
            if roles.is_empty() { member.roles.remove(&id) } else { member.roles.insert(id.clone(), strings(roles)) };
        let invited = member.status != Status::Active;
        if had.as_deref() == Some(&strings(roles)) {
            return;
        }
        let [added, changed, removed] = match kind {
            Kind::User if invited => ["INVITED_TO_GROUP", "USER_ROLES_CHANGED_AUDIT", "GROUP_INVITATION_DELETED"],
            Kind::User => ["JOINED_GROUP", "USER_ROLES_CHANGED_AUDIT", "REMOVED_FROM_GROUP"],
            Kind::Key => ["API_KEY_ADDED_TO_GROUP", "API_KEY_ROLES_CHANGED", "API_KEY_REMOVED_FROM_GROUP"],
            Kind::Account => [
                "SERVICE_ACCOUNT_ADDED_TO_GROUP",
                "SERVICE_ACCOUNT_ROLES_CHANGED",
                "SERVICE_ACCOUNT_REMOVED_FROM_GROUP",
            ],
            Kind::DatabaseUser => ["MONGODB_USER_ADDED", "MONGODB_USER_UPDATED", "MONGODB_USER_DELETED"],
            Kind::Team => ["TEAM_ADDED_TO_GROUP", "TEAM_ROLES_MODIFIED", "TEAM_REMOVED_FROM_GROUP"],
        };
        match (had.is_some(), roles.is_empty()) {
            (false, true) => {}
            (had, gone) => self.log(
                if gone {
                    removed
                } else if had {
                    changed
                } else {
                    added
                },
                Some(&id),
                Some((kind, name)),
            ),
        }
    }

    /// Sets a principal's organization roles. No roles removes them from everything.
    pub fn grant_org(&mut self, kind: Kind, name: &str, roles: &[&str]) {
        let [added, changed, removed] = match kind {
            Kind::User => ["JOINED_ORG", "USER_ROLES_CHANGED_AUDIT", "REMOVED_FROM_ORG"],
            Kind::Key => ["API_KEY_CREATED", "API_KEY_ROLES_CHANGED", "API_KEY_DELETED"],
            Kind::Account => ["SERVICE_ACCOUNT_CREATED", "SERVICE_ACCOUNT_ROLES_CHANGED", "SERVICE_ACCOUNT_DELETED"],
            Kind::Team | Kind::DatabaseUser => ["TEAM_CREATED", "TEAM_NAME_CHANGED", "TEAM_DELETED"],
        };
        let key = (kind, name.to_owned());
        let existed = self.members.contains_key(&key);
        if !roles.is_empty() {
            if std::mem::replace(&mut self.member(kind, name).org_roles, strings(roles)) != roles || !existed {
                self.log(if existed { changed } else { added }, None, Some((kind, name)));
            }
        } else if existed {
            self.log(removed, None, Some((kind, name)));
            let id = self.members.remove(&key).map(|member| member.id).unwrap_or_default();
            self.members.values_mut().for_each(|member| member.teams.retain(|team| *team != id));
        }
    }

    /// Invites someone for 30 days. Whoever is already in the organization joins at once.
    pub fn invite(&mut self, project: &str, name: &str, roles: &[&str]) {
        let known = self.members.get(&(Kind::User, name.to_owned())).map(|member| self.status(member));
        if !matches!(known, Some(Status::Active | Status::Pending)) {
            let (now, inviter) = (self.now().trunc_subsecs(0), self.actor.clone());
            let member = self.member(Kind::User, name);
            (member.status, member.last_auth) = (Status::Pending, None);
            (member.invited, member.expires) = (Some((now, inviter)), Some(now + TimeDelta::days(30)));
            self.log("INVITED_TO_ORG", None, Some((Kind::User, name)));
        }
        self.grant(project, Kind::User, name, roles);
    }

    /// Accepting gives a new id, which Atlas may do.
    pub fn answer(&mut self, name: &str, accept: bool) {
        let (id, now) = (self.new_id(), self.now().trunc_subsecs(0));
        let member = self.member(Kind::User, name);
        member.expires = None;
        if !accept {
            member.status = Status::Rejected;
            return;
        }
        *member =
            Member { id, status: Status::Active, invited: None, legacy: false, last_auth: Some(now), ..member.clone() };
        let projects: Vec<String> = member.roles.keys().cloned().collect();
        let admin = std::mem::replace(&mut self.actor, name.to_owned());
        self.log("JOINED_ORG", None, Some((Kind::User, name)));
        projects.iter().for_each(|project| self.log("JOINED_GROUP", Some(project), Some((Kind::User, name))));
        self.actor = admin;
    }

    pub fn set_team(&mut self, team: &str, name: &str, is_member: bool) {
        let id = self.member(Kind::Team, team).id.clone();
        let teams = &mut self.member(Kind::User, name).teams;
        if if is_member { teams.insert(id) } else { teams.remove(&id) } {
            self.log(if is_member { "JOINED_TEAM" } else { "REMOVED_FROM_TEAM" }, None, Some((Kind::User, name)));
        }
    }

    pub fn all(&self, kind: Kind) -> impl Iterator<Item = (&str, &Member)> {
        self.members.iter().filter(move |((is, _), _)| *is == kind).map(|((_, name), member)| (name.as_str(), member))
    }

    /// Each role that a member has in a project, with its path.
    pub fn paths(&self, member: &Member, project: &str) -> Vec<(String, String)> {
        let along = |holder: &Member, path: &str| {
            Vec::from_iter(holder.roles.get(project).into_iter().flatten().map(|role| (role.clone(), path.to_owned())))
        };
        let mut paths = along(member, "direct");
        if !member.legacy {
            let teams = self
                .all(Kind::Team)
                .take_while(|_| !member.teams.is_empty())
                .filter(|(_, team)| member.teams.contains(&team.id));
            paths.extend(teams.flat_map(|(name, team)| along(team, name)));
            let inherited = [
                ("ORG_OWNER", "GROUP_OWNER"),
                ("ORG_READ_ONLY", "GROUP_READ_ONLY"),
                ("ORG_STREAM_PROCESSING_ADMIN", "GROUP_STREAM_PROCESSING_OWNER"),
            ];
            let held =
                inherited.into_iter().filter(|(org_role, _)| member.org_roles.iter().any(|role| role == org_role));
            paths.extend(held.map(|(org_role, role)| (role.to_owned(), org_role.to_owned())));
        }
        paths
    }

    /// The truth that the audit should arrive at.
    pub fn access(&self) -> BTreeSet<Access> {
        let mut rows = BTreeSet::new();
        for ((kind, name), member) in self.members.iter().filter(|((kind, _), _)| *kind != Kind::Team) {
            let status = match self.status(member) {
                Status::Active => "active",
                Status::Pending => "pending",
                Status::Expired | Status::Rejected => continue,
            };
            for (id, project) in &self.projects {
                let role = |role: String| if *kind == Kind::DatabaseUser { member.database_role(&role) } else { role };
                rows.extend(
                    self.paths(member, id)
                        .into_iter()
                        .map(|(r, path)| [project.clone(), name.clone(), role(r), path, status.to_owned()]),
                );
            }
        }
        rows
    }
}
