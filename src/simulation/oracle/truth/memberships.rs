//! Works out who is listed in the organization and in each project, and with which direct roles.

use std::collections::{BTreeMap, BTreeSet};

use super::{full_role_name, is_live_status, kind_name, status_at};
use crate::fake_atlas::{Kind, Member, Org};
use crate::simulation::config::Watching;
use crate::simulation::oracle::{ProjectIds, Time};

/// Identifies a principal in one project, or in the organization.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MembershipKey {
    /// This is `None` for the organization.
    pub project: Option<String>,
    pub kind: Kind,
    /// The id of a team or a service account, or the name of any other principal.
    pub name: String,
}

impl MembershipKey {
    pub fn project(&self) -> Option<&str> {
        self.project.as_deref()
    }

    /// Identifies the principal in the same way as `Event::principal_key`.
    pub fn principal_key(&self) -> String {
        format!("{} {}", kind_name(self.kind), self.name)
    }

    /// Whether this is a membership in a project, of the same principal as `other`.
    pub fn is_project_membership_of(&self, other: &Self) -> bool {
        self.project.is_some() && self.kind == other.kind && self.name == other.name
    }
}

/// A principal's row in the listing of a project or of the organization. It may be an invitation that has ended.
pub struct Membership<'a> {
    pub member: &'a Member,
    pub status: &'static str,
    pub roles: BTreeSet<String>,
}

impl Membership<'_> {
    pub fn is_live(&self) -> bool {
        is_live_status(self.status)
    }

    /// Whether it has no role beyond `ORG_MEMBER`, which comes with joining any project.
    pub fn is_plain(&self) -> bool {
        self.roles.iter().all(|role| role == "ORG_MEMBER")
    }
}

pub type Memberships<'a> = BTreeMap<MembershipKey, Membership<'a>>;

/// Returns the memberships in the organization and in `projects` that a config can read.
pub fn memberships<'a>(config: &Watching, org: &'a Org, projects: &ProjectIds, now: Time) -> Memberships<'a> {
    let mut memberships = Memberships::new();
    for ((kind, name), member) in &org.members {
        let kind = *kind;
        let status = status_at(member, now);
        let name = if matches!(kind, Kind::Team | Kind::Account) { &member.id } else { name };
        let mut add = |project: Option<String>, roles: &[String]| {
            let roles = roles.iter().map(|role| full_role_name(kind, member, role)).collect();
            memberships
                .insert(MembershipKey { project, kind, name: name.clone() }, Membership { member, status, roles });
        };

        if is_listed_in_organization(config, kind, member) {
            add(None, &member.org_roles);
        }
        if is_listed_in_projects(config, kind, member, now) {
            for (project, roles) in member.roles.iter().filter(|(project, _)| projects.contains(*project)) {
                add(Some(project.clone()), roles);
            }
        }
    }
    memberships
}

fn is_listed_in_organization(config: &Watching, kind: Kind, member: &Member) -> bool {
    config.can_read_organization() && !member.legacy && !matches!(kind, Kind::Team | Kind::DatabaseUser)
}

fn is_listed_in_projects(config: &Watching, kind: Kind, member: &Member, now: Time) -> bool {
    if member.legacy {
        return config.can_read_legacy_invitations() && status_at(member, now) == "pending";
    }
    kind == Kind::User || !config.has_users_only
}
