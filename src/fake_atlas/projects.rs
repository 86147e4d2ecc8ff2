//! Creates, renames and removes a simulated organization's projects.

use super::org::Org;

impl Org {
    /// Creates a project and returns its id.
    pub fn add_project(&mut self, name: &str) -> String {
        let id = self.new_id();
        self.projects.insert(id.clone(), name.to_owned());
        self.created.insert(id.clone(), self.timestamp());
        self.log("GROUP_CREATED", Some(&id), None);
        id
    }

    pub fn rename_project(&mut self, name: &str, new_name: &str) {
        let id = self.project_id(name);
        self.projects.insert(id.clone(), new_name.to_owned());
        self.log("GROUP_NAME_CHANGED", Some(&id), None);
    }

    pub fn delete_project(&mut self, name: &str) {
        self.remove_project(name, "GROUP_DELETED");
    }

    /// Moves a project to another organization.
    pub fn move_project(&mut self, name: &str) {
        self.moved.insert(self.project_id(name));
        self.remove_project(name, "GROUP_MOVED_FROM_ORG");
    }

    fn remove_project(&mut self, name: &str, event: &str) {
        let id = self.project_id(name);
        self.projects.remove(&id);
        for member in self.members.values_mut() {
            member.roles.remove(&id);
        }
        self.log(event, Some(&id), None);
    }
}
