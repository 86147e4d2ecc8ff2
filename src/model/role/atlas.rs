//! What the names of Atlas's project and organization roles mean.

pub const PROJECT_OWNER: &str = "GROUP_OWNER";
const PROJECT_READER: &str = "GROUP_READ_ONLY";
pub const ORG_OWNER: &str = "ORG_OWNER";
pub const ORG_MEMBER: &str = "ORG_MEMBER";

const PROJECT_ROLES: &[&str] = &[
    "GROUP_OWNER",
    "GROUP_CLUSTER_MANAGER",
    "GROUP_STREAM_PROCESSING_OWNER",
    "GROUP_DATA_ACCESS_ADMIN",
    "GROUP_DATA_ACCESS_READ_WRITE",
    "GROUP_DATA_ACCESS_READ_ONLY",
    "GROUP_READ_ONLY",
    "GROUP_SEARCH_INDEX_EDITOR",
    "GROUP_BACKUP_MANAGER",
    "GROUP_OBSERVABILITY_VIEWER",
    "GROUP_DATABASE_ACCESS_ADMIN",
    "GROUP_ACCESS_MANAGER",
    "GROUP_NETWORK_ACCESS_MANAGER",
    "GROUP_SUPPORT_ACCESS_MANAGER",
    "GROUP_BACKUP_CREATOR",
    "GROUP_BACKUP_RECOVERY_OPERATOR",
    "GROUP_BACKUP_EXPORT_OPERATOR",
    "GROUP_CLUSTER_CREATOR",
    "GROUP_CLUSTER_LOG_VIEWER",
    "GROUP_CLUSTER_RESILIENCE_TESTER",
    "GROUP_REPLICA_SET_MANAGER",
    "GROUP_TRIGGER_MANAGER",
    "GROUP_INDEX_MANAGER",
    "GROUP_ALERTS_MANAGER",
    "GROUP_MODEL_OWNER",
    "GROUP_REAL_TIME_PERFORMANCE_OPERATOR",
];

pub(super) struct OrgRole {
    name: &'static str,
    /// Its name in the console, after "Organization".
    title: &'static str,
    /// The project role that it gives in every project.
    pub in_every_project: Option<&'static str>,
}

const ORG_ROLES: &[OrgRole] = &[
    OrgRole { name: ORG_OWNER, title: "Owner", in_every_project: Some(PROJECT_OWNER) },
    OrgRole { name: "ORG_READ_ONLY", title: "Read Only", in_every_project: Some(PROJECT_READER) },
    OrgRole {
        name: "ORG_STREAM_PROCESSING_ADMIN",
        title: "Stream Processing Admin",
        in_every_project: Some("GROUP_STREAM_PROCESSING_OWNER"),
    },
    OrgRole { name: ORG_MEMBER, title: "Member", in_every_project: None },
    OrgRole { name: "ORG_GROUP_CREATOR", title: "Project Creator", in_every_project: None },
    OrgRole { name: "ORG_BILLING_ADMIN", title: "Billing Admin", in_every_project: None },
    OrgRole { name: "ORG_BILLING_READ_ONLY", title: "Billing Viewer", in_every_project: None },
];

/// None for a role that this version does not know as an organization role.
pub(super) fn org_role(name: &str) -> Option<&'static OrgRole> {
    ORG_ROLES.iter().find(|known| known.name == name)
}

fn is_project_role(name: &str) -> bool {
    PROJECT_ROLES.contains(&name)
}

/// Whether one role allows everything that another does. A role that we don't know neither includes nor is included.
pub(super) fn includes(strong: &str, weak: &str) -> bool {
    match (strong, weak) {
        (PROJECT_OWNER, _) => is_project_role(weak),
        (ORG_OWNER, _) => org_role(weak).is_some(),
        (_, PROJECT_READER) => is_project_role(strong),
        (_, ORG_MEMBER) => org_role(strong).is_some(),
        ("GROUP_DATA_ACCESS_ADMIN", "GROUP_DATA_ACCESS_READ_WRITE")
        | ("GROUP_DATA_ACCESS_ADMIN" | "GROUP_DATA_ACCESS_READ_WRITE", "GROUP_DATA_ACCESS_READ_ONLY")
        | ("ORG_STREAM_PROCESSING_ADMIN", "ORG_READ_ONLY")
        | ("ORG_BILLING_ADMIN", "ORG_BILLING_READ_ONLY") => true,
        _ => false,
    }
}

/// The role's name in the Atlas console. A role that we don't know keeps Atlas's spelling.
pub fn console_name(name: &str) -> String {
    if let Some(role) = org_role(name) {
        return format!("Organization {}", role.title);
    }
    if !is_project_role(name) {
        return name.to_owned();
    }

    // The console spells GROUP_BACKUP_MANAGER as "Project Backup Manager".
    let mut title = "Project".to_owned();
    for word in name.split('_').skip(1) {
        let (initial, rest) = word.split_at(1);
        title += &format!(" {initial}{}", rest.to_lowercase());
    }
    title.replace("Read Write", "Read/Write")
}
