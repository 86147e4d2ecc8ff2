//! Routes a request to its endpoint, checks that the credential may read it, and pages the result.

use serde_json::{Value, json};

use super::http::{Answer, Request};
use super::org::{Kind, Org, Permit};
use super::rows::{self, Scope};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 500;

/// Answers a GET request as Atlas would for a credential with `permit`. Sign-in and rate limits are not checked.
pub fn get(org: &Org, permit: &Permit, request: &Request) -> Answer {
    let segments: Vec<&str> = request.path().trim_start_matches("/api/atlas/v2/").split('/').collect();
    match segments.as_slice() {
        ["eventTypes"] => page(Vec::new(), request),
        ["orgs"] => page(vec![rows::organization(org)], request),
        ["orgs", id, resource @ ..] => get_in_organization(org, permit, id, resource, request),
        ["groups"] => {
            let readable_ids = org.projects.keys().filter(|id| can_read_project(permit, id));
            page(readable_ids.map(|id| rows::project(org, id)).collect(), request)
        }
        ["groups", id, resource @ ..] => get_in_project(org, permit, id, resource, request),
        _ => not_found(),
    }
}

/// Answers a request under `/orgs/{org_id}`. `resource` is the rest of the path.
fn get_in_organization(org: &Org, permit: &Permit, org_id: &str, resource: &[&str], request: &Request) -> Answer {
    if org_id != org.id || matches!(permit, Permit::Projects(_)) {
        return unauthorized();
    }

    let scope = Scope::Organization;
    match resource {
        ["settings"] => ok(&org.settings),
        ["users"] => page(rows::users(org, scope, request), request),
        ["events"] => page(rows::events(org, scope, request), request),
        ["teams"] => page(rows::teams(org, scope), request),
        ["apiKeys"] => page(rows::api_keys(org, scope), request),
        ["apiKeys", id, "accessList"] => get_credential_access_list(org, Kind::Key, id, request),
        ["serviceAccounts"] => page(rows::service_accounts(org, scope, request), request),
        ["serviceAccounts", id, "accessList"] => get_credential_access_list(org, Kind::Account, id, request),
        _ => not_found(),
    }
}

fn get_credential_access_list(org: &Org, kind: Kind, id: &str, request: &Request) -> Answer {
    match org.all(kind).find(|(_, credential)| credential.id == id) {
        Some((_, credential)) => page(rows::credential_access_list(kind, credential), request),
        None => not_found(),
    }
}

/// Answers a request under `/groups/{project_id}`. `resource` is the rest of the path.
fn get_in_project(org: &Org, permit: &Permit, project_id: &str, resource: &[&str], request: &Request) -> Answer {
    // A project that moved to another organization still exists, so Atlas answers 401 and not 404.
    if org.moved.contains(project_id) {
        return unauthorized();
    }
    if !org.projects.contains_key(project_id) {
        return error(404, "GROUP_NOT_FOUND", &format!("No group with ID {project_id} exists."));
    }
    if !can_read_project(permit, project_id) {
        return unauthorized();
    }

    let scope = Scope::Project(project_id);
    match resource {
        [] => ok(&rows::project(org, project_id)),
        ["invites"] if *permit != Permit::OrgOwner => unauthorized(),
        ["invites"] => ok(&rows::legacy_invitations(org, project_id)).header("sunset", "Thu, 1 Jul 2027 00:00:00 GMT"),
        ["customDBRoles", "roles"] => ok(&rows::custom_roles(org, project_id)),
        ["users"] => page(rows::users(org, scope, request), request),
        ["events"] => page(rows::events(org, scope, request), request),
        ["teams"] => page(rows::teams(org, scope), request),
        ["apiKeys"] => page(rows::api_keys(org, scope), request),
        ["serviceAccounts"] => page(rows::service_accounts(org, scope, request), request),
        ["databaseUsers"] => page(rows::database_users(org, project_id), request),
        ["clusters"] => page(vec![rows::cluster(org, project_id)], request),
        ["accessList"] => page(rows::project_access_list(org, project_id), request),
        _ => not_found(),
    }
}

fn can_read_project(permit: &Permit, project_id: &str) -> bool {
    match permit {
        Permit::OrgOwner | Permit::OrgReadOnly => true,
        Permit::Projects(ids) => ids.iter().any(|id| id == project_id),
    }
}

/// Answers with the page of `rows` that the request asks for.
fn page(rows: Vec<Value>, request: &Request) -> Answer {
    let page_number = numeric_parameter(request, "pageNum").unwrap_or(1).max(1);
    let page_size = numeric_parameter(request, "itemsPerPage").unwrap_or(DEFAULT_PAGE_SIZE).clamp(1, MAX_PAGE_SIZE);

    // With `includeCount=false` the count is zero, and so there is no link to a next page either.
    let is_counted = request.value("includeCount").is_none_or(|value| value != "false");
    let total_count = if is_counted { rows.len() } else { 0 };

    let link = |relation: &str, number: usize| {
        let href = format!("http://localhost:8080{}?pageNum={number}&itemsPerPage={page_size}", request.path());
        json!({"rel": relation, "href": href})
    };
    let mut links = vec![link("self", page_number)];
    if page_number * page_size < total_count {
        links.push(link("next", page_number + 1));
    }

    let results: Vec<Value> = rows.into_iter().skip((page_number - 1) * page_size).take(page_size).collect();
    ok(&json!({"links": links, "results": results, "totalCount": total_count}))
}

fn numeric_parameter(request: &Request, name: &str) -> Option<usize> {
    request.value(name)?.parse().ok()
}

fn ok(body: &Value) -> Answer {
    Answer::with(200, body.to_string()).header("content-type", "application/vnd.atlas.2025-02-19+json;charset=utf-8")
}

pub fn error(status: u16, code: &str, detail: &str) -> Answer {
    let body = json!({"error": status, "errorCode": code, "detail": detail, "parameters": []});
    Answer::with(status, body.to_string()).header("content-type", "application/json")
}

fn unauthorized() -> Answer {
    error(401, "USER_UNAUTHORIZED", "Current user is not authorized to perform this action.")
}

fn not_found() -> Answer {
    error(404, "RESOURCE_NOT_FOUND", "Cannot find resource.")
}
