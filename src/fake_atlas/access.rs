//! Works out the effective access in a simulated organization, which tests compare with the audit's answer.

use std::collections::BTreeSet;

use super::org::{Kind, Member, Org, Status};

/// One row of effective access: the project, principal, role, path and status.
pub type Access = [String; 5];

/// The path of a role that a member holds in its own name.
pub(super) const DIRECT_PATH: &str = "direct";

/// The organization roles that give a role in every project, each with the role that it gives.
const INHERITED_ROLES: [(&str, &str); 3] = [
    ("ORG_OWNER", "GROUP_OWNER"),
    ("ORG_READ_ONLY", "GROUP_READ_ONLY"),
    ("ORG_STREAM_PROCESSING_ADMIN", "GROUP_STREAM_PROCESSING_OWNER"),
];

impl Member {
    /// Expands a database role, such as `read` or `read@sales.orders`, to include its database and the user's clusters.
    pub fn database_role(&self, role: &str) -> String {
        let mut expanded = role.to_owned();
        if !role.contains('@') {
            expanded.push_str("@admin");
        }
        if !self.clusters.is_empty() {
            expanded.push_str(" on ");
            expanded.push_str(&self.clusters.join(","));
        }
        expanded
    }

    fn direct_roles(&self, project_id: &str) -> &[String] {
        self.roles.get(project_id).map(Vec::as_slice).unwrap_or_default()
    }
}

impl Org {
    /// Returns each role that a member has in the project with this id, paired with its path. The path is `direct`, the
    /// name of a team, or an organization role.
    pub fn paths(&self, member: &Member, project: &str) -> Vec<(String, String)> {
        let mut paths = Vec::new();
        for role in member.direct_roles(project) {
            paths.push((role.clone(), DIRECT_PATH.to_owned()));
        }

        // A legacy invitation is to a project alone.
        if member.legacy {
            return paths;
        }

        // Finding the teams takes a pass over all members, so it is skipped for someone who is in none.
        if !member.teams.is_empty() {
            let teams = self.all(Kind::Team).filter(|(_, team)| member.teams.contains(&team.id));
            for (team_name, team) in teams {
                for role in team.direct_roles(project) {
                    paths.push((role.clone(), team_name.to_owned()));
                }
            }
        }

        for (org_role, project_role) in INHERITED_ROLES {
            if member.org_roles.iter().any(|role| role == org_role) {
                paths.push((project_role.to_owned(), org_role.to_owned()));
            }
        }
        paths
    }

    /// Returns the effective access that a correct audit reports.
    pub fn access(&self) -> BTreeSet<Access> {
        let mut rows = BTreeSet::new();
        for ((kind, name), member) in &self.members {
            if *kind == Kind::Team {
                continue;
            }
            let status = match self.status(member) {
                Status::Active => "active",
                Status::Pending => "pending",
                Status::Expired | Status::Rejected => continue,
            };

            for (project_id, project_name) in &self.projects {
                for (role, path) in self.paths(member, project_id) {
                    let role = if *kind == Kind::DatabaseUser { member.database_role(&role) } else { role };
                    rows.insert([project_name.clone(), name.clone(), role, path, status.to_owned()]);
                }
            }
        }
        rows
    }
}
