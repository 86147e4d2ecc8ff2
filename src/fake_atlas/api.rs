//! The endpoints, in the shapes that Atlas answers with.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::http::{Answer, Request};
use super::org::{Kind, Member, Org, Permit, Status};

pub fn error(status: u16, code: &str, detail: &str) -> Answer {
    let body = json!({"error": status, "errorCode": code, "detail": detail, "parameters": []});
    Answer::with(status, body.to_string()).header("content-type", "application/json")
}

fn ok(body: &Value) -> Answer {
    Answer::with(200, body.to_string()).header("content-type", "application/vnd.atlas.2025-02-19+json;charset=utf-8")
}

pub fn get(org: &Org, permit: &Permit, request: &Request) -> Answer {
    let denied = || error(401, "USER_UNAUTHORIZED", "Current user is not authorized to perform this action.");
    let sees = |id: &str| !matches!(permit, Permit::Projects(ids) if !ids.iter().any(|own| own == id));
    let project = |id: &str| json!({"id": id, "name": org.projects.get(id), "orgId": org.id, "created": org.created.get(id), "clusterCount": 1, "tags": []});
    let path: Vec<&str> = request.path().trim_start_matches("/api/atlas/v2/").split('/').collect();
    let rows = match path[..] {
        ["orgs"] => Some(vec![json!({"id": org.id, "name": org.name, "isDeleted": false})]),
        ["eventTypes"] => Some(Vec::new()),
        ["groups"] => Some(org.projects.keys().filter(|id| sees(id)).map(|id| project(id)).collect()),
        ["orgs", id, ..] if id != org.id || matches!(permit, Permit::Projects(_)) => return denied(),
        ["orgs", _, "settings"] => return ok(&org.settings),
        ["orgs", _, "apiKeys", id, "accessList"] => access_list(org, Kind::Key, id, ["created", "lastUsed"]),
        ["orgs", _, "serviceAccounts", id, "accessList"] => {
            access_list(org, Kind::Account, id, ["createdAt", "lastUsedAt"])
        }
        ["groups", id, ..] if org.moved.contains(id) => return denied(),
        ["orgs", _, resource] => rows(org, None, resource, request),
        ["groups", id, ..] if !org.projects.contains_key(id) => {
            return error(404, "GROUP_NOT_FOUND", &format!("No group with ID {id} exists."));
        }
        ["groups", id, ..] if !sees(id) => return denied(),
        ["groups", id] => return ok(&project(id)),
        ["groups", _, "invites"] if *permit != Permit::OrgOwner => return denied(),
        ["groups", id, "invites"] => {
            return ok(&legacy_invitations(org, id)).header("sunset", "Thu, 1 Jul 2027 00:00:00 GMT");
        }
        ["groups", id, "customDBRoles", "roles"] => return ok(&custom_roles(org, id)),
        ["groups", id, resource] => rows(org, Some(id), resource, request),
        _ => None,
    };
    rows.map_or_else(|| error(404, "RESOURCE_NOT_FOUND", "Cannot find resource."), |rows| page(rows, request))
}

fn page(rows: Vec<Value>, request: &Request) -> Answer {
    let number = |name, default: usize| request.value(name).and_then(|text| text.parse().ok()).unwrap_or(default);
    let (page, size, total) = (number("pageNum", 1).max(1), number("itemsPerPage", 100).clamp(1, 500), rows.len());
    let link = |rel, page| json!({"rel": rel, "href": format!("http://localhost:8080{}?pageNum={page}&itemsPerPage={size}", request.path())});
    let is_counted = request.value("includeCount").is_none_or(|value| value != "false");
    let total = if is_counted { total } else { 0 };
    let links =
        Vec::from_iter([link("self", page)].into_iter().chain((page * size < total).then(|| link("next", page + 1))));
    ok(
        &json!({"links": links, "results": Vec::from_iter(rows.into_iter().skip((page - 1) * size).take(size)), "totalCount": total}),
    )
}

/// A list of a project, or else of the organization.
fn rows(org: &Org, project: Option<&str>, resource: &str, request: &Request) -> Option<Vec<Value>> {
    let each = |kind, row: &dyn Fn(&str, &Member, &[String]) -> Value| {
        let is_hidden = |member: &Member| {
            kind == Kind::Account && member.is_special && request.value("includeSystemManaged").is_none()
        };
        let listed = org
            .all(kind)
            .filter(|(_, member)| !is_hidden(member))
            .filter_map(|(name, m)| Some((name, m, project.map_or(Some(&m.org_roles), |id| m.roles.get(id))?)));
        listed.map(|(name, member, roles)| row(name, member, roles)).collect()
    };
    Some(match (resource, project) {
        ("users", _) => users(org, project, request),
        ("events", _) => feed(org, project, request),
        ("teams", None) => each(Kind::Team, &|name, team, _| json!({"id": team.id, "name": name})),
        ("teams", Some(_)) => each(Kind::Team, &|_, team, roles| json!({"teamId": team.id, "roleNames": roles})),
        ("apiKeys", _) => each(Kind::Key, &|name, key, _| {
            let in_projects = key
                .roles
                .iter()
                .flat_map(|(id, roles)| roles.iter().map(move |role| json!({"groupId": id, "roleName": role})));
            let roles = Vec::from_iter(
                in_projects.chain(key.org_roles.iter().map(|role| json!({"orgId": org.id, "roleName": role}))),
            );
            json!({"id": key.id, "desc": key.description.as_deref().unwrap_or("automation"), "publicKey": name, "privateKey": "********-****-****-000000000000", "roles": roles})
        }),
        ("serviceAccounts", _) => each(Kind::Account, &|name, account, roles| {
            let secret = |n: usize| {
                let (expires, used) = if n == 0 { (account.expires, account.last_auth) } else { (None, None) };
                json!({"id": n.to_string(), "createdAt": account.secrets.get(n), "expiresAt": expires, "lastUsedAt": used, "maskedSecretValue": "mdb_sa_sk_...mAsK"})
            };
            let secrets = Vec::from_iter((0..account.secrets.len().max(1)).map(secret));
            json!({"clientId": account.id, "name": name, "description": "automation", "roles": roles, "secrets": secrets})
        }),
        ("databaseUsers", Some(id)) => each(Kind::DatabaseUser, &|name, user, roles| {
            let roles = Vec::from_iter(roles.iter().map(|role| {
                let (role, database, collection) = parts(role);
                json!({"databaseName": database, "collectionName": collection, "roleName": role})
            }));
            let scopes = Vec::from_iter(user.clusters.iter().map(|scope| {
                let (kind, name) = scope.split_once(':').unwrap_or(("cluster", scope));
                json!({"name": name, "type": kind.to_uppercase()})
            }));
            let labels = Vec::from_iter(user.description.iter().map(|text| json!({"key": "note", "value": text})));
            let oidc = if user.is_special { "IDP_GROUP" } else { "NONE" };
            let mut row = json!({"databaseName": "admin", "groupId": id, "username": name, "roles": roles, "scopes": scopes, "labels": labels, "oidcAuthType": oidc});
            user.expires.iter().for_each(|at| row["deleteAfterDate"] = json!(at));
            row
        }),
        ("clusters", Some(id)) => {
            let mut cluster = json!({"id": id, "name": "Cluster0"});
            if let Some(until) = org.staff_grants.get(id) {
                cluster["mongoDBEmployeeAccessGrant"] =
                    json!({"grantType": "CLUSTER_INFRASTRUCTURE", "expirationTime": until});
            }
            vec![cluster]
        }
        ("accessList", Some(id)) => {
            let own = org.networks.iter().filter(|(project, _)| project == id);
            own.map(|(_, block)| json!({"cidrBlock": block, "groupId": id})).collect()
        }
        _ => return None,
    })
}

fn access_list(org: &Org, kind: Kind, id: &str, [created, used]: [&str; 2]) -> Option<Vec<Value>> {
    let (_, credential) = org.all(kind).find(|(_, credential)| credential.id == id)?;
    let row = |(block, at)| {
        let mut row = json!({"cidrBlock": block, created: at});
        credential.last_auth.iter().for_each(|at| row[used] = json!(at));
        row
    };
    Some(credential.access_list.iter().map(row).collect())
}

/// The name, database and collection of `read@sales.orders`.
pub(super) fn parts(role: &str) -> (&str, &str, Option<&str>) {
    let (name, place) = role.split_once('@').unwrap_or((role, "admin"));
    place.split_once('.').map_or((name, place, None), |(database, collection)| (name, database, Some(collection)))
}

fn custom_roles(org: &Org, project: &str) -> Value {
    let row = |((_, name), roles): (&(String, String), &Vec<String>)| {
        let (actions, inherited): (Vec<_>, Vec<_>) =
            roles.iter().map(|role| parts(role)).partition(|(name, ..)| *name == name.to_uppercase());
        let actions = actions.iter().map(
            |(action, db, collection)| json!({"action": action, "resources": [{"db": db, "collection": collection}]}),
        );
        let inherited = inherited.iter().map(|(role, db, _)| json!({"db": db, "role": role}));
        json!({"roleName": name, "actions": Vec::from_iter(actions), "inheritedRoles": Vec::from_iter(inherited)})
    };
    org.custom_roles.iter().filter(|((id, _), _)| id == project).map(row).collect()
}

fn users(org: &Org, project: Option<&str>, request: &Request) -> Vec<Value> {
    let mut statuses = request.values("orgMembershipStatuses");
    if statuses.is_empty() {
        statuses = vec!["ACTIVE".to_owned(), "PENDING".to_owned()];
    }
    let [teams, org_roles] =
        ["flattenTeams", "includeOrgUsers"].map(|flag| request.value(flag).is_some_and(|value| value == "true"));
    let row = |(name, user): (&str, &Member)| {
        let status = match org.status(user) {
            Status::Active => "ACTIVE",
            Status::Pending => "PENDING",
            Status::Expired => "INVITATION_EXPIRED",
            Status::Rejected => "INVITATION_REJECTED",
        };
        let mut row = match &user.invited {
            _ if user.legacy || !statuses.iter().any(|wanted| wanted == status) => return None,
            Some((at, by)) => {
                json!({"invitationCreatedAt": at, "invitationExpiresAt": user.expires, "inviterUsername": by})
            }
            None => {
                json!({"country": "IE", "createdAt": "2020-02-18T10:58:47Z", "firstName": "Sim", "lastName": "Ulated",
                           "lastAuth": user.last_auth, "mobileNumber": "+353000000000"})
            }
        };
        (row["id"], row["username"], row["orgMembershipStatus"]) = (json!(user.id), json!(name), json!(status));
        if let Some(id) = project {
            let asked_for = |path: &str| path == "direct" || if path.starts_with("ORG_") { org_roles } else { teams };
            let roles: BTreeSet<String> =
                org.paths(user, id).into_iter().filter(|(_, path)| asked_for(path)).map(|(role, _)| role).collect();
            row["roles"] = json!(Some(roles).filter(|roles| !roles.is_empty())?);
        } else {
            let assignments =
                Vec::from_iter(user.roles.iter().map(|(id, roles)| json!({"groupId": id, "groupRoles": roles})));
            (row["roles"], row["teamIds"]) =
                (json!({"groupRoleAssignments": assignments, "orgRoles": user.org_roles}), json!(user.teams));
        }
        Some(row)
    };
    org.all(Kind::User).filter_map(row).collect()
}

fn legacy_invitations(org: &Org, project: &str) -> Value {
    let row = |(name, user): (&str, &Member)| {
        let ((at, by), roles) = (user.invited.as_ref()?, user.roles.get(project)?);
        let row = json!({"id": user.id, "username": name, "groupId": project, "roles": roles, "createdAt": at, "expiresAt": user.expires, "inviterUsername": by});
        Some(row).filter(|_| user.legacy && org.status(user) == Status::Pending)
    };
    org.all(Kind::User).filter_map(row).collect()
}

fn feed(org: &Org, project: Option<&str>, request: &Request) -> Vec<Value> {
    let (types, since) = (request.values("eventType"), request.value("minDate").unwrap_or_default());
    let until = request.value("maxDate");
    let is_here = |(entry, on_org, on_project): &&(Value, bool, bool)| {
        project.map_or(*on_org, |id| *on_project && entry["groupId"] == id)
    };
    let is_wanted = |entry: &&Value| {
        entry["created"].as_str() >= Some(&since)
            && until.as_ref().is_none_or(|until| entry["created"].as_str() <= Some(until))
            && (types.is_empty() || types.iter().any(|t| entry["eventTypeName"] == *t))
    };
    org.feed.iter().rev().filter(is_here).map(|(entry, ..)| entry).filter(is_wanted).cloned().collect()
}
