//! Builds the state that Terraform would have if it managed all of a simulated organization.

use serde_json::{Value, json};

use super::database::{self, Privilege};
use super::org::{Kind, Member, Org};

/// The password of every database user in the state, and the value of its one output.
pub const PASSWORD: &str = "correct-horse-battery";

/// A resource's type without the prefix `mongodbatlas_`, and the attributes of its one instance.
pub type Resource = (&'static str, Value);

impl Org {
    pub fn terraform_resources(&self) -> Vec<Resource> {
        let mut resources = Vec::new();
        for ((kind, name), member) in &self.members {
            resources.extend(organization_resources(&self.id, *kind, name, member));
            for (project_id, roles) in &member.roles {
                resources.push(project_resource(*kind, name, member, project_id, roles));
            }
        }
        for ((project_id, name), privileges) in &self.custom_roles {
            resources.push(custom_role(project_id, name, privileges));
        }
        for (project_id, block) in &self.networks {
            resources.push(network(project_id, block));
        }
        resources
    }
}

/// Returns the resources that put a member in its teams and in the organization.
fn organization_resources(org_id: &str, kind: Kind, name: &str, member: &Member) -> Vec<Resource> {
    let id = &member.id;
    let roles = &member.org_roles;
    let membership = match kind {
        Kind::User => {
            ("cloud_user_org_assignment", json!({"org_id": org_id, "username": name, "roles": {"org_roles": roles}}))
        }
        Kind::Key => ("api_key", json!({"org_id": org_id, "api_key_id": id, "public_key": name, "role_names": roles})),
        Kind::Account => ("service_account", json!({"org_id": org_id, "client_id": id, "roles": roles})),
        Kind::Team | Kind::DatabaseUser => return Vec::new(),
    };

    let mut resources = Vec::new();
    for team_id in &member.teams {
        let attributes = json!({"org_id": org_id, "team_id": team_id, "user_id": id, "username": name});
        resources.push(("cloud_user_team_assignment", attributes));
    }
    resources.push(membership);
    resources
}

/// Returns the resource that gives a member its roles in one project.
fn project_resource(kind: Kind, name: &str, member: &Member, project_id: &str, roles: &[String]) -> Resource {
    let id = &member.id;
    match kind {
        Kind::User => {
            ("cloud_user_project_assignment", json!({"project_id": project_id, "username": name, "roles": roles}))
        }
        Kind::Team => {
            ("team_project_assignment", json!({"project_id": project_id, "team_id": id, "role_names": roles}))
        }
        Kind::Key => {
            ("api_key_project_assignment", json!({"project_id": project_id, "api_key_id": id, "roles": roles}))
        }
        Kind::Account => {
            ("service_account_project_assignment", json!({"project_id": project_id, "client_id": id, "roles": roles}))
        }
        Kind::DatabaseUser => database_user(name, member, project_id, roles),
    }
}

fn database_user(name: &str, user: &Member, project_id: &str, roles: &[String]) -> Resource {
    let roles: Vec<Value> = roles
        .iter()
        .map(|role| Privilege::parse(role))
        .map(|role| json!({"role_name": role.name, "database_name": role.database, "collection_name": role.collection}))
        .collect();

    let attributes = json!({
        "project_id": project_id,
        "auth_database_name": "admin",
        "username": name,
        "password": PASSWORD,
        "roles": roles,
        "scopes": database::scopes(user),
    });
    ("database_user", attributes)
}

fn custom_role(project_id: &str, name: &str, privileges: &[String]) -> Resource {
    let mut actions = Vec::new();
    let mut inherited_roles = Vec::new();
    for privilege in privileges {
        let privilege = Privilege::parse(privilege);
        if privilege.is_action() {
            let resource = json!({
                "database_name": privilege.database,
                "collection_name": privilege.collection,
                "cluster": false,
            });
            actions.push(json!({"action": privilege.name, "resources": [resource]}));
        } else {
            inherited_roles.push(json!({"role_name": privilege.name, "database_name": privilege.database}));
        }
    }

    let attributes = json!({
        "project_id": project_id,
        "role_name": name,
        "actions": actions,
        "inherited_roles": inherited_roles,
    });
    ("custom_db_role", attributes)
}

fn network(project_id: &str, block: &str) -> Resource {
    let attributes = json!({"project_id": project_id, "cidr_block": block, "ip_address": "", "aws_security_group": ""});
    ("project_ip_access_list", attributes)
}

/// Returns a state as `terraform state pull` writes it. The resources are named `r0`, `r1` and so on.
///
/// The text is formatted by hand to keep Terraform's order of the keys, which `json!` would sort.
pub fn state(resources: &[Resource]) -> String {
    let mut entries = Vec::new();
    for (index, (resource_type, attributes)) in resources.iter().enumerate() {
        let address = format!(r#""mode": "managed", "type": "mongodbatlas_{resource_type}", "name": "r{index}""#);
        entries.push(format!(r#"{{{address}, "instances": [{{"attributes": {attributes}}}]}}"#));
    }

    let resources = entries.join(",\n");
    let outputs = format!(r#"{{"secret": {{"value": "{PASSWORD}"}}}}"#);
    format!(r#"{{"version": 4, "serial": 1, "lineage": "0", "outputs": {outputs}, "resources": [{resources}]}}"#)
}
