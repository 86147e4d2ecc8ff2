//! Where in Atlas something happened.

use crate::model::Named;

#[derive(Clone, Debug, PartialEq)]
pub struct Location {
    pub organization: Named,
    pub extent: Extent,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Extent {
    Project(Named),
    /// It happened in the organization itself, and affects these projects.
    Organization(Vec<Named>),
}

impl Location {
    pub fn in_project(organization: &Named, project: &Named) -> Self {
        Self { organization: organization.clone(), extent: Extent::Project(project.clone()) }
    }

    pub fn in_organization(organization: &Named, affected_projects: Vec<Named>) -> Self {
        Self { organization: organization.clone(), extent: Extent::Organization(affected_projects) }
    }

    pub fn project(&self) -> Option<&Named> {
        match &self.extent {
            Extent::Project(project) => Some(project),
            Extent::Organization(_) => None,
        }
    }

    /// The project in which it happened, or else the projects that it affects.
    pub fn projects(&self) -> &[Named] {
        match &self.extent {
            Extent::Project(project) => std::slice::from_ref(project),
            Extent::Organization(projects) => projects,
        }
    }

    /// The projects that something in the organization affects. Empty for something in a project.
    pub fn affected_projects(&self) -> &[Named] {
        if self.project().is_some() { &[] } else { self.projects() }
    }

    /// The project or the organization as part of a sentence.
    pub fn describe(&self) -> String {
        match &self.extent {
            Extent::Project(project) => project.name.clone(),
            Extent::Organization(_) => format!("organization {}", self.organization.name),
        }
    }
}
