//! What Atlas's role names mean.

use std::collections::BTreeSet;

use super::{Roles, text};

pub const PROJECT_OWNER: &str = "GROUP_OWNER";
const PROJECT_READER: &str = "GROUP_READ_ONLY";
pub const ORG_MEMBER: &str = "ORG_MEMBER";

/// After `GROUP_`. The console spells each in words, after "Project".
const PROJECT_ROLES: &str = "OWNER CLUSTER_MANAGER STREAM_PROCESSING_OWNER DATA_ACCESS_ADMIN DATA_ACCESS_READ_WRITE \
    DATA_ACCESS_READ_ONLY READ_ONLY SEARCH_INDEX_EDITOR BACKUP_MANAGER OBSERVABILITY_VIEWER DATABASE_ACCESS_ADMIN \
    ACCESS_MANAGER NETWORK_ACCESS_MANAGER SUPPORT_ACCESS_MANAGER BACKUP_CREATOR BACKUP_RECOVERY_OPERATOR \
    BACKUP_EXPORT_OPERATOR CLUSTER_CREATOR CLUSTER_LOG_VIEWER CLUSTER_RESILIENCE_TESTER REPLICA_SET_MANAGER \
    TRIGGER_MANAGER INDEX_MANAGER ALERTS_MANAGER MODEL_OWNER REAL_TIME_PERFORMANCE_OPERATOR";

/// Each with its name in the console, after "Organization", and the role that it gives in every project.
const ORG_ROLES: [(&str, &str, Option<&str>); 7] = [
    ("ORG_OWNER", "Owner", Some(PROJECT_OWNER)),
    ("ORG_READ_ONLY", "Read Only", Some(PROJECT_READER)),
    ("ORG_STREAM_PROCESSING_ADMIN", "Stream Processing Admin", Some("GROUP_STREAM_PROCESSING_OWNER")),
    (ORG_MEMBER, "Member", None),
    ("ORG_GROUP_CREATOR", "Project Creator", None),
    ("ORG_BILLING_ADMIN", "Billing Admin", None),
    ("ORG_BILLING_READ_ONLY", "Billing Viewer", None),
];

fn is_project_role(role: &str) -> bool {
    role.strip_prefix("GROUP_").is_some_and(|rest| PROJECT_ROLES.split(' ').any(|known| known == rest))
}

/// Whether we know which projects an organization role reaches.
pub fn is_org_role(role: &str) -> bool {
    ORG_ROLES.iter().any(|(known, ..)| *known == role)
}

/// The project role that an organization role gives in every project.
pub fn in_every_project(org_role: &str) -> Option<&'static str> {
    ORG_ROLES.iter().find(|(known, ..)| *known == org_role)?.2
}

/// Whether an organization role is known to give no access to any project.
pub fn stays_out_of_projects(org_role: &str) -> bool {
    is_org_role(org_role) && in_every_project(org_role).is_none()
}

/// The membership that Atlas gives everyone who is in any project.
pub fn is_plain_membership(org_roles: &Roles) -> bool {
    org_roles.iter().all(|role| role == ORG_MEMBER)
}

/// The roles of `after` that reach something which `before` did not. An Atlas role that joins a stronger one counts,
/// since it would outlast that one's removal.
pub fn gained(before: &Roles, after: &Roles) -> Roles {
    let is_covered = |new: &String| match DatabaseRole::parse(new) {
        Some(new) => new.is_within(before.iter().filter_map(|old| DatabaseRole::parse(old))),
        None => before.difference(after).any(|old| includes(old, new)),
    };
    after.difference(before).filter(|new| !is_covered(new)).cloned().collect()
}

fn includes(strong: &str, weak: &str) -> bool {
    match (strong, weak) {
        (PROJECT_OWNER, _) => is_project_role(weak),
        ("ORG_OWNER", _) => is_org_role(weak),
        (_, PROJECT_READER) => is_project_role(strong),
        (_, ORG_MEMBER) => is_org_role(strong),
        ("GROUP_DATA_ACCESS_ADMIN", "GROUP_DATA_ACCESS_READ_WRITE")
        | ("GROUP_DATA_ACCESS_ADMIN" | "GROUP_DATA_ACCESS_READ_WRITE", "GROUP_DATA_ACCESS_READ_ONLY")
        | ("ORG_STREAM_PROCESSING_ADMIN", "ORG_READ_ONLY")
        | ("ORG_BILLING_ADMIN", "ORG_BILLING_READ_ONLY") => true,
        _ => false,
    }
}

/// `readWrite@sales.orders on eu,us`. An empty part stands for all of its kind.
struct DatabaseRole<'a> {
    name: &'a str,
    database: &'a str,
    collection: &'a str,
    clusters: BTreeSet<&'a str>,
}

impl<'a> DatabaseRole<'a> {
    fn parse(role: &'a str) -> Option<Self> {
        let (name, rest) = role.split_once('@')?;
        let (place, clusters) = rest.rsplit_once(" on ").unwrap_or((rest, ""));
        let (database, collection) = place.split_once('.').unwrap_or((place, ""));
        Some(Self { name, database, collection, clusters: clusters.split(',').filter(|it| !it.is_empty()).collect() })
    }

    fn is_within(&self, held: impl Iterator<Item = Self>) -> bool {
        let stronger: Vec<Self> = held.filter(|other| other.includes(self)).collect();
        let is_reached = |cluster: &&str| stronger.iter().any(|other| other.clusters.contains(cluster));
        stronger.iter().any(|other| other.clusters.is_empty())
            || !self.clusters.is_empty() && self.clusters.iter().all(is_reached)
    }

    /// On one cluster.
    fn includes(&self, other: &Self) -> bool {
        let (everywhere, name) = match self.name.strip_suffix("AnyDatabase") {
            Some(name) => (true, name),
            None => (self.name == "atlasAdmin", self.name),
        };
        let other_name = other.name.strip_suffix("AnyDatabase").filter(|_| everywhere).unwrap_or(other.name);
        let does_as_much = name == other_name
            || matches!((name, other_name), ("readWrite", "read"))
            || name == "atlasAdmin" && ["read", "readWrite", "dbAdmin", "clusterMonitor"].contains(&other_name);
        let spans = |ours: &str, theirs: &str| ours.is_empty() || ours == theirs;
        let reaches_as_far = match everywhere {
            true => !["local", "config"].contains(&other.database),
            false => spans(self.database, other.database) && spans(self.collection, other.collection),
        };
        does_as_much && reaches_as_far
    }

    /// "read on sales.orders (cluster eu)".
    fn in_words(&self) -> String {
        let place = match (self.database, self.collection) {
            ("admin" | "", "") => String::new(),
            (database, "") => format!(" on {database}"),
            (database, collection) => format!(" on {database}.{collection}"),
        };
        let (others, clusters): (Vec<&str>, Vec<&str>) = self.clusters.iter().partition(|it| it.contains(':'));
        let plural = if clusters.len() == 1 { "" } else { "s" };
        let clusters = (!clusters.is_empty()).then(|| format!("cluster{plural} {}", text::list(clusters, 4)));
        let others = others.into_iter().filter_map(|it| it.split_once(':'));
        let scopes = Vec::from_iter(
            clusters.into_iter().chain(others.map(|(kind, name)| format!("{} {name}", kind.replace('_', " ")))),
        );
        let clusters = if scopes.is_empty() { String::new() } else { format!(" ({})", scopes.join(", ")) };
        format!("{}{place}{clusters}", self.name)
    }
}

/// A database role without its database and clusters. Any other role is itself.
pub fn bare(role: &str) -> &str {
    role.split('@').next().unwrap_or(role)
}

/// The name in the Atlas console. A role that we don't know keeps Atlas's spelling.
pub fn console_name(role: &str) -> String {
    if let Some((_, name, _)) = ORG_ROLES.iter().find(|(known, ..)| *known == role) {
        return format!("Organization {name}");
    }
    if !is_project_role(role) {
        return role.to_owned();
    }
    let words = role.split('_').skip(1).map(|word| format!(" {}{}", &word[..1], word[1..].to_lowercase()));
    format!("Project{}", words.collect::<String>().replace("Read Write", "Read/Write"))
}

pub fn console_names(roles: &Roles) -> String {
    list(roles, console_name)
}

/// For a sentence, with database roles spelled out.
pub fn in_words(roles: &Roles) -> String {
    list(roles, |role| DatabaseRole::parse(role).map_or_else(|| console_name(role), |role| role.in_words()))
}

fn list(roles: &Roles, name: impl Fn(&str) -> String) -> String {
    if roles.is_empty() { "no known role".to_owned() } else { text::list(roles.iter().map(|role| name(role)), 6) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_more_reach_is_a_gain() {
        for (before, after, is_gain) in [
            ("GROUP_OWNER", "GROUP_DATA_ACCESS_ADMIN", false),
            ("GROUP_OWNER", "GROUP_FUTURE", true),
            ("GROUP_OWNER", "GROUP_OWNER;GROUP_READ_ONLY", true),
            ("GROUP_BACKUP_MANAGER", "GROUP_READ_ONLY", false),
            ("GROUP_FUTURE", "GROUP_READ_ONLY", true),
            ("GROUP_DATA_ACCESS_ADMIN", "GROUP_DATA_ACCESS_READ_WRITE", false),
            ("GROUP_DATA_ACCESS_READ_ONLY", "GROUP_DATA_ACCESS_READ_WRITE", true),
            ("ORG_OWNER", "ORG_READ_ONLY", false),
            ("ORG_READ_ONLY", "ORG_MEMBER", false),
            ("atlasAdmin@admin", "atlasAdmin@admin on eu", false),
            ("atlasAdmin@admin on eu", "atlasAdmin@admin", true),
            ("atlasAdmin@admin on eu,us", "atlasAdmin@admin on us", false),
            ("atlasAdmin@admin on eu", "atlasAdmin@admin on eu,us", true),
            ("atlasAdmin@admin", "readWriteAnyDatabase@admin", false),
            ("atlasAdmin@admin", "custom@admin", true),
            ("read@sales", "read@sales.orders", false),
            ("read@sales.orders", "read@sales", true),
            ("read@sales", "read@hr", true),
            ("read@sales", "readWrite@sales", true),
            ("readWrite@sales", "read@sales", false),
            ("readAnyDatabase@admin", "read@sales", false),
            ("readAnyDatabase@admin", "read@local", true),
            ("read@admin", "readAnyDatabase@admin", true),
        ] {
            let set = |roles: &str| roles.split(';').map(str::to_owned).collect();
            assert_eq!(!super::gained(&set(before), &set(after)).is_empty(), is_gain, "{before} to {after}");
        }
    }
}
