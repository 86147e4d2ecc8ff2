//! Builds the rows of each endpoint, in the shapes that Atlas answers with.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::access::DIRECT_PATH;
use super::database::{self, Privilege};
use super::http::Request;
use super::org::{Kind, Member, Org, Status};

/// What a request lists the contents of.
#[derive(Clone, Copy)]
pub(super) enum Scope<'a> {
    Organization,
    /// The project with this id.
    Project(&'a str),
}

impl Scope<'_> {
    /// Returns the roles that a member holds directly in this scope, or `None` if it is not listed there.
    fn roles_of(self, member: &Member) -> Option<&Vec<String>> {
        match self {
            Scope::Organization => Some(&member.org_roles),
            Scope::Project(id) => member.roles.get(id),
        }
    }
}

pub(super) fn organization(org: &Org) -> Value {
    json!({"id": org.id, "name": org.name, "isDeleted": false})
}

pub(super) fn project(org: &Org, project_id: &str) -> Value {
    json!({
        "id": project_id,
        "name": org.projects.get(project_id),
        "orgId": org.id,
        "created": org.created.get(project_id),
        "clusterCount": 1,
        "tags": [],
    })
}

pub(super) fn users(org: &Org, scope: Scope, request: &Request) -> Vec<Value> {
    let query = UserQuery::from_request(request);

    let mut rows = Vec::new();
    for (name, user) in org.all(Kind::User) {
        let status = membership_status(org.status(user));
        if user.legacy || !query.statuses.iter().any(|wanted| wanted == status) {
            continue;
        }

        let mut row = user_details(user);
        row["id"] = json!(user.id);
        row["username"] = json!(name);
        row["orgMembershipStatus"] = json!(status);

        match scope {
            Scope::Organization => {
                row["roles"] = all_user_roles(user);
                row["teamIds"] = json!(user.teams);
            }
            Scope::Project(project_id) => {
                let roles = query.project_roles(org, user, project_id);
                if roles.is_empty() {
                    continue;
                }
                row["roles"] = json!(roles);
            }
        }
        rows.push(row);
    }
    rows
}

/// The query parameters of a list of users.
struct UserQuery {
    statuses: Vec<String>,
    /// Whether a project's list includes the roles that users get from their teams.
    flatten_teams: bool,
    /// Whether a project's list includes the roles that users get from their organization roles.
    include_org_users: bool,
}

impl UserQuery {
    fn from_request(request: &Request) -> Self {
        let mut statuses = request.values("orgMembershipStatuses");
        if statuses.is_empty() {
            statuses = vec!["ACTIVE".to_owned(), "PENDING".to_owned()];
        }
        Self {
            statuses,
            flatten_teams: request.value("flattenTeams").as_deref() == Some("true"),
            include_org_users: request.value("includeOrgUsers").as_deref() == Some("true"),
        }
    }

    /// Returns the roles that a user has in a project by the paths that the query asks for.
    fn project_roles(&self, org: &Org, user: &Member, project_id: &str) -> BTreeSet<String> {
        let paths = org.paths(user, project_id);
        paths.into_iter().filter(|(_, path)| self.includes_path(path)).map(|(role, _)| role).collect()
    }

    fn includes_path(&self, path: &str) -> bool {
        if path == DIRECT_PATH {
            true
        } else if path.starts_with("ORG_") {
            self.include_org_users
        } else {
            self.flatten_teams
        }
    }
}

fn membership_status(status: Status) -> &'static str {
    match status {
        Status::Active => "ACTIVE",
        Status::Pending => "PENDING",
        Status::Expired => "INVITATION_EXPIRED",
        Status::Rejected => "INVITATION_REJECTED",
    }
}

/// Returns the fields of a user's invitation, or those of their profile if they have joined.
fn user_details(user: &Member) -> Value {
    match &user.invited {
        Some((invited_at, inviter)) => json!({
            "invitationCreatedAt": invited_at,
            "invitationExpiresAt": user.expires,
            "inviterUsername": inviter,
        }),
        None => json!({
            "country": "IE",
            "createdAt": "2020-02-18T10:58:47Z",
            "firstName": "Sim",
            "lastName": "Ulated",
            "lastAuth": user.last_auth,
            "mobileNumber": "+353000000000",
        }),
    }
}

/// Returns a user's organization roles and their direct roles in every project.
fn all_user_roles(user: &Member) -> Value {
    let assignments: Vec<Value> =
        user.roles.iter().map(|(project_id, roles)| json!({"groupId": project_id, "groupRoles": roles})).collect();
    json!({"groupRoleAssignments": assignments, "orgRoles": user.org_roles})
}

/// Returns a project's pending legacy invitations as a bare array, since this endpoint has no pages.
pub(super) fn legacy_invitations(org: &Org, project_id: &str) -> Value {
    let mut rows = Vec::new();
    for (name, user) in org.all(Kind::User) {
        if !user.legacy || org.status(user) != Status::Pending {
            continue;
        }
        let Some((invited_at, inviter)) = &user.invited else { continue };
        let Some(roles) = user.roles.get(project_id) else { continue };

        rows.push(json!({
            "id": user.id,
            "username": name,
            "groupId": project_id,
            "roles": roles,
            "createdAt": invited_at,
            "expiresAt": user.expires,
            "inviterUsername": inviter,
        }));
    }
    Value::Array(rows)
}

pub(super) fn teams(org: &Org, scope: Scope) -> Vec<Value> {
    let mut rows = Vec::new();
    for (name, team) in org.all(Kind::Team) {
        let Some(roles) = scope.roles_of(team) else { continue };
        rows.push(match scope {
            Scope::Organization => json!({"id": team.id, "name": name}),
            Scope::Project(_) => json!({"teamId": team.id, "roleNames": roles}),
        });
    }
    rows
}

pub(super) fn api_keys(org: &Org, scope: Scope) -> Vec<Value> {
    org.all(Kind::Key)
        .filter(|(_, key)| scope.roles_of(key).is_some())
        .map(|(public_key, key)| api_key(org, public_key, key))
        .collect()
}

/// Returns a key's row. It has all of the key's roles, even in the list of a single project.
fn api_key(org: &Org, public_key: &str, key: &Member) -> Value {
    let mut roles = Vec::new();
    for (project_id, project_roles) in &key.roles {
        for role in project_roles {
            roles.push(json!({"groupId": project_id, "roleName": role}));
        }
    }
    for role in &key.org_roles {
        roles.push(json!({"orgId": org.id, "roleName": role}));
    }

    json!({
        "id": key.id,
        "desc": key.description.as_deref().unwrap_or("automation"),
        "publicKey": public_key,
        "privateKey": "********-****-****-000000000000",
        "roles": roles,
    })
}

pub(super) fn service_accounts(org: &Org, scope: Scope, request: &Request) -> Vec<Value> {
    let includes_system_managed = request.value("includeSystemManaged").is_some();

    let mut rows = Vec::new();
    for (name, account) in org.all(Kind::Account) {
        if account.is_special && !includes_system_managed {
            continue;
        }
        let Some(roles) = scope.roles_of(account) else { continue };

        let secret_count = account.secrets.len().max(1);
        let secrets: Vec<Value> = (0..secret_count).map(|index| secret(account, index)).collect();
        rows.push(json!({
            "clientId": account.id,
            "name": name,
            "description": "automation",
            "roles": roles,
            "secrets": secrets,
        }));
    }
    rows
}

/// Returns one secret of a service account. Only the first has an expiry and a time of last use.
fn secret(account: &Member, index: usize) -> Value {
    let expires_at = if index == 0 { account.expires } else { None };
    let last_used_at = if index == 0 { account.last_auth } else { None };
    json!({
        "id": index.to_string(),
        "createdAt": account.secrets.get(index),
        "expiresAt": expires_at,
        "lastUsedAt": last_used_at,
        "maskedSecretValue": "mdb_sa_sk_...mAsK",
    })
}

/// Returns the IP access list of an API key or service account. Atlas names the dates differently for the two.
pub(super) fn credential_access_list(kind: Kind, credential: &Member) -> Vec<Value> {
    let created_field = if kind == Kind::Key { "created" } else { "createdAt" };
    let last_used_field = if kind == Kind::Key { "lastUsed" } else { "lastUsedAt" };

    let mut rows = Vec::new();
    for (block, added_at) in &credential.access_list {
        let mut row = json!({"cidrBlock": block, created_field: added_at});
        if let Some(last_used_at) = credential.last_auth {
            row[last_used_field] = json!(last_used_at);
        }
        rows.push(row);
    }
    rows
}

pub(super) fn database_users(org: &Org, project_id: &str) -> Vec<Value> {
    let mut rows = Vec::new();
    for (name, user) in org.all(Kind::DatabaseUser) {
        let Some(roles) = user.roles.get(project_id) else { continue };

        let roles: Vec<Value> = roles.iter().map(|role| database_user_role(role)).collect();
        let labels = match &user.description {
            Some(description) => json!([{"key": "note", "value": description}]),
            None => json!([]),
        };
        let mut row = json!({
            "databaseName": "admin",
            "groupId": project_id,
            "username": name,
            "roles": roles,
            "scopes": database::scopes(user),
            "labels": labels,
            "oidcAuthType": if user.is_special { "IDP_GROUP" } else { "NONE" },
        });
        if let Some(expiry) = user.expires {
            row["deleteAfterDate"] = json!(expiry);
        }
        rows.push(row);
    }
    rows
}

fn database_user_role(role: &str) -> Value {
    let role = Privilege::parse(role);
    json!({"databaseName": role.database, "collectionName": role.collection, "roleName": role.name})
}

/// Returns a project's custom database roles as a bare array, since this endpoint has no pages.
pub(super) fn custom_roles(org: &Org, project_id: &str) -> Value {
    org.custom_roles
        .iter()
        .filter(|((role_project_id, _), _)| role_project_id == project_id)
        .map(|((_, name), privileges)| custom_role(name, privileges))
        .collect()
}

fn custom_role(name: &str, privileges: &[String]) -> Value {
    let mut actions = Vec::new();
    let mut inherited_roles = Vec::new();
    for privilege in privileges {
        let privilege = Privilege::parse(privilege);
        if privilege.is_action() {
            let resource = json!({"db": privilege.database, "collection": privilege.collection});
            actions.push(json!({"action": privilege.name, "resources": [resource]}));
        } else {
            inherited_roles.push(json!({"db": privilege.database, "role": privilege.name}));
        }
    }
    json!({"roleName": name, "actions": actions, "inheritedRoles": inherited_roles})
}

/// Returns the one cluster that every project has.
pub(super) fn cluster(org: &Org, project_id: &str) -> Value {
    let mut cluster = json!({"id": project_id, "name": "Cluster0"});
    if let Some(expiry) = org.staff_grants.get(project_id) {
        cluster["mongoDBEmployeeAccessGrant"] =
            json!({"grantType": "CLUSTER_INFRASTRUCTURE", "expirationTime": expiry});
    }
    cluster
}

pub(super) fn project_access_list(org: &Org, project_id: &str) -> Vec<Value> {
    org.networks
        .iter()
        .filter(|(network_project_id, _)| network_project_id == project_id)
        .map(|(_, block)| json!({"cidrBlock": block, "groupId": project_id}))
        .collect()
}

/// Returns the entries of a scope's activity feed that the query asks for, newest first.
pub(super) fn events(org: &Org, scope: Scope, request: &Request) -> Vec<Value> {
    let query = EventQuery::from_request(request);

    let mut rows = Vec::new();
    for (entry, is_on_org_feed, is_on_project_feed) in org.feed.iter().rev() {
        let is_in_scope = match scope {
            Scope::Organization => *is_on_org_feed,
            Scope::Project(id) => *is_on_project_feed && entry["groupId"] == id,
        };
        if is_in_scope && query.matches(entry) {
            rows.push(entry.clone());
        }
    }
    rows
}

/// The query parameters of an activity feed.
struct EventQuery {
    /// The types of entry to return. If it is empty, all types are returned.
    types: Vec<String>,
    min_date: String,
    max_date: Option<String>,
}

impl EventQuery {
    fn from_request(request: &Request) -> Self {
        Self {
            types: request.values("eventType"),
            min_date: request.value("minDate").unwrap_or_default(),
            max_date: request.value("maxDate"),
        }
    }

    fn matches(&self, entry: &Value) -> bool {
        // The dates are compared as text, which works because they are all RFC 3339 in UTC.
        let Some(created) = entry["created"].as_str() else { return false };
        if created < self.min_date.as_str() || self.max_date.as_deref().is_some_and(|max_date| created > max_date) {
            return false;
        }
        self.types.is_empty() || self.types.iter().any(|wanted| entry["eventTypeName"] == *wanted)
    }
}
