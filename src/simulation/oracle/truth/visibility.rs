//! Says what a config selects, and what its credentials and sources let the audit read.

use super::matches_glob;
use crate::fake_atlas::{Org, Permit};
use crate::simulation::config::{Credential, Watching};
use crate::simulation::oracle::ProjectIds;
use crate::simulation::world::FeedEntry;

const PROJECT_ID_LENGTH: usize = 24;

impl Credential {
    pub fn can_read_project(&self, id: &str) -> bool {
        match &self.permit {
            Permit::OrgOwner | Permit::OrgReadOnly => true,
            Permit::Projects(ids) => ids.iter().any(|permitted| permitted == id),
        }
    }

    fn has_org_role(&self) -> bool {
        match self.permit {
            Permit::OrgOwner | Permit::OrgReadOnly => true,
            Permit::Projects(_) => false,
        }
    }
}

impl Watching {
    /// Whether `projects` and `exclude` select a project that has this id and name.
    pub fn selects(&self, id: &str, name: &str) -> bool {
        let is_included = match &self.projects {
            Some(patterns) => patterns.iter().any(|pattern| pattern == id || matches_glob(pattern, name)),
            None => true,
        };
        is_included && !self.exclude.iter().any(|glob| matches_glob(glob, name))
    }

    /// Returns the projects that the config names by their id.
    pub fn named_project_ids(&self) -> impl Iterator<Item = &String> {
        self.projects.iter().flatten().filter(|pattern| pattern.len() == PROJECT_ID_LENGTH)
    }

    /// Returns the projects that the config names and no credential can read. The audit keeps their last known state.
    pub fn unreadable_projects(&self) -> ProjectIds {
        self.named_project_ids().filter(|id| !self.can_read_project(id)).cloned().collect()
    }

    pub fn can_read_project(&self, id: &str) -> bool {
        self.credentials.iter().any(|credential| credential.can_read_project(id))
    }

    pub fn can_read_organization(&self) -> bool {
        !self.has_users_only && self.credentials.iter().any(Credential::has_org_role)
    }

    pub fn can_read_legacy_invitations(&self) -> bool {
        !self.has_users_only && self.credentials.iter().any(|credential| credential.permit == Permit::OrgOwner)
    }

    /// Whether the audit reads the kind of feed that an entry is on.
    pub fn can_read_feed_of(&self, entry: &FeedEntry) -> bool {
        if entry.is_on_org_feed { self.can_read_organization() } else { !self.has_users_only }
    }

    /// Returns the config that this one amounts to once its credentials have lost their organization roles.
    pub fn demoted(&self, org: &Org) -> Self {
        let projects = org.projects.keys().filter(|id| self.can_read_project(id)).cloned().collect();
        let credential = Credential { user: String::new(), permit: Permit::Projects(projects) };
        Self { credentials: vec![credential], ..self.clone() }
    }
}
