//! What Atlas's role names mean.

use super::Roles;

pub const PROJECT_OWNER: &str = "GROUP_OWNER";
const ORG_MEMBER: &str = "ORG_MEMBER";

/// The project role that an organization role gives in every project.
pub fn in_every_project(org_role: &str) -> Option<&'static str> {
    match org_role {
        "ORG_OWNER" => Some(PROJECT_OWNER),
        "ORG_READ_ONLY" => Some("GROUP_READ_ONLY"),
        _ => None,
    }
}

/// Whether an organization role is known to give no access to any project.
pub fn stays_out_of_projects(org_role: &str) -> bool {
    matches!(org_role, ORG_MEMBER | "ORG_GROUP_CREATOR" | "ORG_BILLING_ADMIN" | "ORG_BILLING_READ_ONLY")
}

/// The membership that Atlas gives everyone who is in any project.
pub fn is_plain_membership(org_roles: &Roles) -> bool {
    org_roles.iter().all(|role| role == ORG_MEMBER)
}

/// The name in the Atlas console. A role that we don't know keeps Atlas's spelling.
pub fn console_name(role: &str) -> String {
    match role {
        PROJECT_OWNER => "Project Owner",
        "GROUP_CLUSTER_MANAGER" => "Project Cluster Manager",
        "GROUP_STREAM_PROCESSING_OWNER" => "Project Stream Processing Owner",
        "GROUP_DATA_ACCESS_ADMIN" => "Project Data Access Admin",
        "GROUP_DATA_ACCESS_READ_WRITE" => "Project Data Access Read/Write",
        "GROUP_DATA_ACCESS_READ_ONLY" => "Project Data Access Read Only",
        "GROUP_READ_ONLY" => "Project Read Only",
        "GROUP_SEARCH_INDEX_EDITOR" => "Project Search Index Editor",
        "GROUP_BACKUP_MANAGER" => "Project Backup Manager",
        "GROUP_OBSERVABILITY_VIEWER" => "Project Observability Viewer",
        "GROUP_DATABASE_ACCESS_ADMIN" => "Project Database Access Admin",
        "ORG_OWNER" => "Organization Owner",
        "ORG_READ_ONLY" => "Organization Read Only",
        ORG_MEMBER => "Organization Member",
        "ORG_GROUP_CREATOR" => "Organization Project Creator",
        "ORG_BILLING_ADMIN" => "Organization Billing Admin",
        "ORG_BILLING_READ_ONLY" => "Organization Billing Viewer",
        "ORG_STREAM_PROCESSING_ADMIN" => "Organization Stream Processing Admin",
        other => other,
    }
    .to_owned()
}

pub fn console_names(roles: &Roles) -> String {
    if roles.is_empty() {
        "no known role".to_owned()
    } else {
        super::text::list(roles.iter().map(|r| console_name(r)), 6)
    }
}
