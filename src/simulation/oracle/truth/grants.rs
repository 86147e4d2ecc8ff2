//! Works out effective access: each role that a principal has in a project, and the path by which they have it.

use std::collections::BTreeSet;

use super::{full_role_name, is_live_status, is_privileged, kind_name, status_at};
use crate::fake_atlas::{Kind, Member, Org};
use crate::simulation::config::Watching;
use crate::simulation::oracle::{ProjectIds, Time};

/// One role that a principal has in a project by one path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Grant {
    pub project: String,
    pub kind: &'static str,
    pub name: String,
    pub role: String,
    /// This is "direct", a team's name, an organization role, or "indirect" if the audit cannot see which path it is.
    pub path: String,
    pub status: &'static str,
}

impl Grant {
    pub fn is_privileged(&self, org: &Org) -> bool {
        is_privileged(&self.role, org, Some(&self.project))
    }

    pub fn is_held_by(&self, kind: Kind, name: &str) -> bool {
        self.kind == kind_name(kind) && self.name == name
    }

    pub fn is_through_org_role(&self) -> bool {
        self.path.starts_with("ORG_")
    }
}

/// Returns the grants in `projects` that a config can read. Teams have none, since their members hold their roles.
pub fn grants(config: &Watching, org: &Org, projects: &ProjectIds, now: Time) -> BTreeSet<Grant> {
    let mut grants = BTreeSet::new();
    for ((kind, name), member) in &org.members {
        let status = status_at(member, now);
        if *kind == Kind::Team || !is_live_status(status) || !is_visible(config, *kind, member) {
            continue;
        }

        for project in projects.iter().filter(|id| org.projects.contains_key(*id)) {
            for (role, path) in visible_paths(config, org, *kind, member, project) {
                grants.insert(Grant {
                    project: project.clone(),
                    kind: kind_name(*kind),
                    name: name.clone(),
                    role: full_role_name(*kind, member, &role),
                    path,
                    status,
                });
            }
        }
    }
    grants
}

fn is_visible(config: &Watching, kind: Kind, member: &Member) -> bool {
    let is_hidden_invitation = member.legacy && !config.can_read_legacy_invitations();
    let is_source_off = config.has_users_only && kind != Kind::User;
    !is_hidden_invitation && !is_source_off
}

/// Returns each role that a member has in a project with its path, as far as the config can read them.
fn visible_paths(config: &Watching, org: &Org, kind: Kind, member: &Member, project: &str) -> Vec<(String, String)> {
    let mut visible = Vec::new();
    for (role, path) in org.paths(member, project) {
        if path == "direct" || config.can_read_organization() {
            visible.push((role, path));
            continue;
        }

        // Without the organization's listings, only the project's flattened user list shows other paths. That list
        // has only people, and it reveals a role only if they do not also hold it directly.
        let is_also_direct = member.roles.get(project).is_some_and(|direct| direct.contains(&role));
        if !config.has_users_only && kind == Kind::User && !is_also_direct {
            visible.push((role, "indirect".to_owned()));
        }
    }
    visible
}
