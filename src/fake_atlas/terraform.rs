//! The state that Terraform would have if it managed all of an organization.

use serde_json::{Value, json};

use super::api::parts;
use super::org::{Kind, Member, Org};

/// Every database user has it in the state.
pub const PASSWORD: &str = "correct-horse-battery";

/// A type after `mongodbatlas_`, and one instance's attributes.
pub type Resource = (&'static str, Value);

impl Org {
    pub fn terraform_resources(&self) -> Vec<Resource> {
        let mut all = Vec::new();
        for ((kind, name), member) in &self.members {
            all.extend(self.in_organization(*kind, name, member));
            let projects = member.roles.iter();
            all.extend(projects.map(|(project, roles)| in_project(*kind, name, member, project, roles)));
        }
        for ((project, name), roles) in &self.custom_roles {
            let (actions, inherited): (Vec<_>, Vec<_>) =
                roles.iter().map(|role| parts(role)).partition(|(role, ..)| role.to_uppercase() == *role);
            let actions = actions.into_iter().map(|(action, database, collection)| {
                json!({"action": action, "resources": [{"database_name": database, "collection_name": collection, "cluster": false}]})
            });
            let inherited =
                inherited.into_iter().map(|(role, database, _)| json!({"role_name": role, "database_name": database}));
            let [actions, inherited] = [Vec::from_iter(actions), Vec::from_iter(inherited)];
            all.push((
                "custom_db_role",
                json!({"project_id": project, "role_name": name, "actions": actions, "inherited_roles": inherited}),
            ));
        }
        all.extend(self.networks.iter().map(|(project, block)| {
            (
                "project_ip_access_list",
                json!({"project_id": project, "cidr_block": block, "ip_address": "", "aws_security_group": ""}),
            )
        }));
        all
    }

    fn in_organization(&self, kind: Kind, name: &str, member: &Member) -> Vec<Resource> {
        let (org, id, roles) = (&self.id, &member.id, &member.org_roles);
        let in_team = |team: &String| {
            ("cloud_user_team_assignment", json!({"org_id": org, "team_id": team, "user_id": id, "username": name}))
        };
        let own = match kind {
            Kind::User => {
                ("cloud_user_org_assignment", json!({"org_id": org, "username": name, "roles": {"org_roles": roles}}))
            }
            Kind::Key => ("api_key", json!({"org_id": org, "api_key_id": id, "public_key": name, "role_names": roles})),
            Kind::Account => ("service_account", json!({"org_id": org, "client_id": id, "roles": roles})),
            Kind::Team | Kind::DatabaseUser => return Vec::new(),
        };
        member.teams.iter().map(in_team).chain([own]).collect()
    }
}

fn in_project(kind: Kind, name: &str, member: &Member, project: &str, roles: &[String]) -> Resource {
    let id = &member.id;
    match kind {
        Kind::User => {
            ("cloud_user_project_assignment", json!({"project_id": project, "username": name, "roles": roles}))
        }
        Kind::Team => ("team_project_assignment", json!({"project_id": project, "team_id": id, "role_names": roles})),
        Kind::Key => ("api_key_project_assignment", json!({"project_id": project, "api_key_id": id, "roles": roles})),
        Kind::Account => {
            ("service_account_project_assignment", json!({"project_id": project, "client_id": id, "roles": roles}))
        }
        Kind::DatabaseUser => {
            let roles = Vec::from_iter(roles.iter().map(|role| parts(role)).map(|(role, database, collection)| {
                json!({"role_name": role, "database_name": database, "collection_name": collection})
            }));
            let scopes = Vec::from_iter(member.clusters.iter().map(|scope| {
                let (kind, name) = scope.split_once(':').unwrap_or(("cluster", scope));
                json!({"name": name, "type": kind.to_uppercase()})
            }));
            let user = json!({
                "project_id": project, "auth_database_name": "admin", "username": name, "password": PASSWORD, "roles": roles, "scopes": scopes,
            });
            ("database_user", user)
        }
    }
}

/// As `terraform state pull` writes it, the order of the keys included. The first resource is `TYPE.r0`.
pub fn state(resources: &[Resource]) -> String {
    let resource = |(number, (kind, attributes)): (usize, &Resource)| {
        format!(
            r#"{{"mode": "managed", "type": "mongodbatlas_{kind}", "name": "r{number}", "instances": [{{"attributes": {attributes}}}]}}"#
        )
    };
    let resources = Vec::from_iter(resources.iter().enumerate().map(resource)).join(",\n");
    format!(
        r#"{{"version": 4, "serial": 1, "lineage": "0", "outputs": {{"secret": {{"value": "{PASSWORD}"}}}}, "resources": [{resources}]}}"#
    )
}
