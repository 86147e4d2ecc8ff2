//! The Atlas provider's resource types, and what each declares.
//!
//! Attributes that only mirror Atlas are not read, so that they excuse nothing: `project_role_assignments` and
//! `team_ids` of the `cloud_user_` types.

use crate::model::role::{DatabaseRole, RoleScope};
use crate::model::{Role, Roles, ScopeId, role};
use serde::Deserialize;
use std::collections::BTreeSet;

use super::declared::{Declaration, Declared, Force};
use super::held;
use crate::model::drift::ResourceKind;
use crate::sources::{database_users, network_access};

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum ResourceType {
    CloudUserProjectAssignment,
    CloudUserOrgAssignment,
    CloudUserTeamAssignment,
    ProjectInvitation,
    OrgInvitation,
    #[strum(serialize = "team", serialize = "teams")]
    Team,
    TeamProjectAssignment,
    Project,
    ApiKey,
    ProjectApiKey,
    ApiKeyProjectAssignment,
    ServiceAccount,
    ProjectServiceAccount,
    ServiceAccountProjectAssignment,
    DatabaseUser,
    CustomDbRole,
    ProjectIpAccessList,
}

impl ResourceType {
    /// None for a type that declares no access.
    pub fn parse(name: &str) -> Option<Self> {
        name.strip_prefix("mongodbatlas_")?.parse().ok()
    }
}

/// All that is ever read of a resource.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Attributes {
    id: Option<String>,
    org_id: Option<String>,
    project_id: Option<String>,
    project_owner_id: Option<String>,
    username: Option<String>,
    usernames: Option<Vec<String>>,
    user_id: Option<String>,
    team_id: Option<String>,
    teams_ids: Option<Vec<String>>,
    teams: Option<Vec<Assignment>>,
    api_key_id: Option<String>,
    public_key: Option<String>,
    project_assignment: Option<Vec<Assignment>>,
    client_id: Option<String>,
    roles: Option<RoleList>,
    role_names: Option<Vec<Role>>,
    auth_database_name: Option<String>,
    scopes: Option<Vec<database_users::Scope>>,
    role_name: Option<String>,
    actions: Option<Vec<Action>>,
    inherited_roles: Option<Vec<DeclaredRole>>,
    cidr_block: Option<String>,
    ip_address: Option<String>,
    aws_security_group: Option<String>,
}

#[derive(Deserialize)]
struct Assignment {
    project_id: Option<String>,
    team_id: Option<String>,
    role_names: Option<Vec<Role>>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum RoleList {
    Names(Vec<Role>),
    Database(Vec<DeclaredRole>),
    Organization { org_roles: Vec<Role> },
}

#[derive(Deserialize)]
struct DeclaredRole {
    role_name: String,
    database_name: Option<String>,
    collection_name: Option<String>,
}

#[derive(Deserialize)]
struct Action {
    action: String,
    resources: Option<Vec<Resource>>,
}

#[derive(Deserialize)]
struct Resource {
    database_name: Option<String>,
    collection_name: Option<String>,
}

impl DeclaredRole {
    fn into_role(self, scopes: &BTreeSet<RoleScope>) -> Role {
        let role = DatabaseRole::new(&self.role_name, self.database_name.as_deref(), self.collection_name.as_deref());
        DatabaseRole { scopes: scopes.clone(), ..role }.into()
    }
}

impl RoleList {
    fn into_roles(self, scopes: &BTreeSet<RoleScope>) -> Vec<Role> {
        match self {
            Self::Names(names) | Self::Organization { org_roles: names } => names,
            Self::Database(roles) => roles.into_iter().map(|role| role.into_role(scopes)).collect(),
        }
    }
}

/// The name of an attribute that a resource must have and has not.
pub type Lack = &'static str;

/// The provider often writes an empty string for null.
fn given(value: &Option<String>) -> Option<&str> {
    value.as_deref().filter(|text| !text.is_empty())
}

/// One instance of a resource, on its way into `Declared`.
pub struct Instance<'a> {
    pub address: &'a str,
    pub declared: &'a mut Declared,
}

impl Instance<'_> {
    pub fn declare(&mut self, kind: ResourceType, mut it: Attributes) -> Result<(), Lack> {
        use ResourceType as Type;
        let scopes = database_users::role_scopes(it.scopes.take().unwrap_or_default());
        let roles = it.roles.take().map(|list| list.into_roles(&scopes)).or(it.role_names.take()).ok_or("roles");
        let (org, project) = (given(&it.org_id).ok_or("org_id"), given(&it.project_id).ok_or("project_id"));
        let team = given(&it.team_id).ok_or("team_id");
        let person =
            self.named(given(&it.username).map(str::to_lowercase).as_deref(), given(&it.user_id)).ok_or("username");
        let key = self.named(given(&it.api_key_id), given(&it.public_key)).ok_or("api_key_id");
        let account = self.named(given(&it.client_id), None).ok_or("client_id");
        let excusing = |declaration: Declaration| Declaration { force: Force::Excuses, ..declaration };
        let in_team = |team: &str, person: Declaration| Declaration { team: Some(team.into()), ..person };
        match kind {
            Type::CloudUserProjectAssignment => self.add(project?, ResourceKind::User, person?, roles?),
            Type::CloudUserOrgAssignment => self.add(org?, ResourceKind::User, person?, roles?),
            Type::CloudUserTeamAssignment => self.add(org?, ResourceKind::TeamMember, in_team(team?, person?), []),
            Type::ProjectInvitation => self.add(project?, ResourceKind::User, excusing(person?), roles?),
            Type::OrgInvitation => {
                let invited = excusing(person?);
                for team in it.teams_ids.iter().flatten() {
                    self.add(org?, ResourceKind::TeamMember, in_team(team, invited.clone()), []);
                }
                self.add(org?, ResourceKind::User, invited, roles?);
            }
            Type::Team => {
                for address in it.usernames.iter().flatten() {
                    let member = self.inline(&address.to_lowercase());
                    self.add(org?, ResourceKind::TeamMember, in_team(team?, member), []);
                }
            }
            Type::TeamProjectAssignment => self.add(project?, ResourceKind::Team, self.with_id(team?), roles?),
            Type::Project => self.project(&it)?,
            Type::ApiKey => self.add(org?, ResourceKind::ApiKey, key?, roles?),
            Type::ProjectApiKey if it.project_assignment.as_ref().is_some_and(|all| !all.is_empty()) => {
                for Assignment { project_id, role_names, .. } in it.project_assignment.iter().flatten() {
                    let (project, roles) =
                        (given(project_id).ok_or("project_id")?, role_names.clone().ok_or("role_names")?);
                    self.add(project, ResourceKind::ApiKey, key.clone()?, roles);
                }
            }
            Type::ProjectApiKey | Type::ApiKeyProjectAssignment => {
                self.add(project?, ResourceKind::ApiKey, key?, roles?)
            }
            Type::ServiceAccount => self.add(org?, ResourceKind::ServiceAccount, account?, roles?),
            Type::ProjectServiceAccount | Type::ServiceAccountProjectAssignment => {
                self.add(project?, ResourceKind::ServiceAccount, account?, roles?);
            }
            Type::DatabaseUser => {
                let database = given(&it.auth_database_name).ok_or("auth_database_name")?;
                let user = self.with_id(&database_users::id(database, given(&it.username).ok_or("username")?));

                self.add(project?, ResourceKind::DatabaseUser, user, roles?);
            }
            Type::CustomDbRole => {
                let role = self.with_id(given(&it.role_name).ok_or("role_name")?);
                self.add(project?, ResourceKind::CustomRole, role, custom_role(it.actions, it.inherited_roles));
            }
            Type::ProjectIpAccessList => {
                let block = network_access::block(it.cidr_block, it.ip_address);
                let entry = block.as_deref().or(given(&it.aws_security_group)).ok_or("cidr_block")?;
                self.add(project?, ResourceKind::Network, self.with_id(&held::network_id(entry)), []);
            }
        }
        Ok(())
    }

    fn project(&mut self, it: &Attributes) -> Result<(), Lack> {
        let (id, owner) = (given(&it.id).ok_or("id")?, self.named(None, given(&it.project_owner_id)));
        self.declared.projects.insert(ScopeId(id.to_owned()), owner.is_some());
        if let Some(owner) = owner {
            self.add(
                id,
                ResourceKind::User,
                Declaration { force: Force::Excuses, ..owner },
                [Role::named(role::PROJECT_OWNER)],
            );
        }
        for Assignment { team_id, role_names, .. } in it.teams.iter().flatten() {
            self.add(
                id,
                ResourceKind::Team,
                self.inline(given(team_id).ok_or("team_id")?),
                role_names.clone().ok_or("role_names")?,
            );
        }
        Ok(())
    }

    fn named(&self, id: Option<&str>, alias: Option<&str>) -> Option<Declaration> {
        let declaration = self.with_id(id.or(alias)?);
        Some(Declaration { id: id.map(Into::into), alias: alias.map(Into::into), ..declaration })
    }

    fn with_id(&self, id: &str) -> Declaration {
        let (alias, team, roles) = Default::default();
        Declaration { id: Some(id.into()), alias, team, roles, address: self.address.into(), force: Force::Manages }
    }

    fn inline(&self, id: &str) -> Declaration {
        Declaration { force: Force::Inline, ..self.with_id(id) }
    }

    fn add(
        &mut self,
        scope: &str,
        thing: ResourceKind,
        declaration: Declaration,
        roles: impl IntoIterator<Item = Role>,
    ) {
        self.declared.add(scope, thing, Declaration { roles: roles.into_iter().collect(), ..declaration });
    }
}

/// In the form in which the source `custom_roles` stores them.
fn custom_role(actions: Option<Vec<Action>>, inherited: Option<Vec<DeclaredRole>>) -> Roles {
    let mut roles: Roles = inherited.into_iter().flatten().map(|role| role.into_role(&BTreeSet::new())).collect();
    for Action { action, resources } in actions.into_iter().flatten() {
        let on = |it: Resource| {
            Role::from(DatabaseRole::new(&action, it.database_name.as_deref(), it.collection_name.as_deref()))
        };
        roles.extend(resources.into_iter().flatten().map(on));
    }
    roles
}
