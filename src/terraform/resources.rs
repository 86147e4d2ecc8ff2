//! The Atlas provider's resource types, and what each declares.
//!
//! Attributes that only mirror Atlas are not read, because they would make any access look declared. These are
//! `project_role_assignments` and `team_ids` of the `cloud_user_` types.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::actual;
use super::declared::{Authority, Declaration, Declared, DeclaredProject};
use crate::model::drift::ResourceKind;
use crate::model::role::{self, DatabaseRole, RoleScope};
use crate::model::{Role, Roles, ScopeId, TeamId};
use crate::sources::{database_users, network_access};

/// The types that declare access, without their prefix `mongodbatlas_`.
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
    /// Returns None for a type that declares no access.
    pub fn parse(name: &str) -> Option<Self> {
        name.strip_prefix("mongodbatlas_")?.parse().ok()
    }
}

/// The only attributes that are ever read from a resource. `deploy/strip-state.jq` must keep each of them.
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
    inherited_roles: Option<Vec<DeclaredDatabaseRole>>,
    cidr_block: Option<String>,
    ip_address: Option<String>,
    aws_security_group: Option<String>,
}

/// An item of a project's `teams`, or of an API key's `project_assignment`.
#[derive(Deserialize)]
struct Assignment {
    project_id: Option<String>,
    team_id: Option<String>,
    role_names: Option<Vec<Role>>,
}

/// The attribute `roles`, whose shape depends on the type of the resource.
#[derive(Deserialize)]
#[serde(untagged)]
enum RoleList {
    Names(Vec<Role>),
    Database(Vec<DeclaredDatabaseRole>),
    Organization { org_roles: Vec<Role> },
}

#[derive(Deserialize)]
struct DeclaredDatabaseRole {
    role_name: String,
    database_name: Option<String>,
    collection_name: Option<String>,
}

#[derive(Deserialize)]
struct Action {
    action: String,
    resources: Option<Vec<ActionTarget>>,
}

#[derive(Deserialize)]
struct ActionTarget {
    database_name: Option<String>,
    collection_name: Option<String>,
}

impl DeclaredDatabaseRole {
    fn to_role(&self, scopes: &BTreeSet<RoleScope>) -> Role {
        let role = DatabaseRole::new(&self.role_name, self.database_name.as_deref(), self.collection_name.as_deref());
        Role::from(DatabaseRole { scopes: scopes.clone(), ..role })
    }
}

impl RoleList {
    fn into_roles(self, scopes: &BTreeSet<RoleScope>) -> Vec<Role> {
        match self {
            Self::Names(names) | Self::Organization { org_roles: names } => names,
            Self::Database(roles) => roles.iter().map(|role| role.to_role(scopes)).collect(),
        }
    }
}

impl Assignment {
    fn roles(&self) -> Result<Vec<Role>> {
        self.role_names.clone().ok_or(MissingAttribute("role_names"))
    }
}

/// The name of an attribute that a resource needs and does not have.
pub struct MissingAttribute(pub &'static str);

type Result<T> = std::result::Result<T, MissingAttribute>;

/// Treats an empty string as absent, because the provider often writes one for null.
fn non_empty(value: &Option<String>) -> Option<&str> {
    value.as_deref().filter(|text| !text.is_empty())
}

fn required<'a>(value: &'a Option<String>, name: &'static str) -> Result<&'a str> {
    non_empty(value).ok_or(MissingAttribute(name))
}

/// Returns the items of a list attribute. An absent list has none.
fn items<T>(list: &Option<Vec<T>>) -> &[T] {
    list.as_deref().unwrap_or_default()
}

/// One instance of a Terraform resource.
pub struct Instance<'a> {
    address: &'a str,
    attributes: Attributes,
    /// The attribute `roles` or else `role_names`. A database user's roles include its scopes.
    roles: Option<Vec<Role>>,
}

impl<'a> Instance<'a> {
    pub fn new(address: &'a str, mut attributes: Attributes) -> Self {
        let scopes = database_users::role_scopes(attributes.scopes.take().unwrap_or_default());
        let roles = match attributes.roles.take() {
            Some(list) => Some(list.into_roles(&scopes)),
            None => attributes.role_names.take(),
        };
        Self { address, attributes, roles }
    }

    /// Adds the access that this instance declares to `declared`.
    pub fn declare(&self, resource_type: ResourceType, declared: &mut Declared) -> Result<()> {
        match resource_type {
            ResourceType::CloudUserProjectAssignment => {
                declared.add(self.project_id()?, ResourceKind::User, self.person()?.with_roles(self.roles()?));
            }
            ResourceType::CloudUserOrgAssignment => {
                declared.add(self.org_id()?, ResourceKind::User, self.person()?.with_roles(self.roles()?));
            }
            ResourceType::CloudUserTeamAssignment => {
                let org_id = self.org_id()?;
                let team = self.team_id()?;
                declared.add(org_id, ResourceKind::TeamMember, self.person()?.in_team(team));
            }
            ResourceType::ProjectInvitation => {
                declared.add(self.project_id()?, ResourceKind::User, self.invitee()?.with_roles(self.roles()?));
            }
            ResourceType::OrgInvitation => self.declare_org_invitation(declared)?,
            ResourceType::Team => self.declare_team_members(declared)?,
            ResourceType::TeamProjectAssignment => {
                let project_id = self.project_id()?;
                let team = self.declaration(self.team_id()?.as_str());
                declared.add(project_id, ResourceKind::Team, team.with_roles(self.roles()?));
            }
            ResourceType::Project => self.declare_project(declared)?,
            ResourceType::ApiKey => {
                declared.add(self.org_id()?, ResourceKind::ApiKey, self.api_key()?.with_roles(self.roles()?));
            }
            ResourceType::ProjectApiKey if !items(&self.attributes.project_assignment).is_empty() => {
                self.declare_key_assignments(declared)?;
            }
            ResourceType::ProjectApiKey | ResourceType::ApiKeyProjectAssignment => {
                declared.add(self.project_id()?, ResourceKind::ApiKey, self.api_key()?.with_roles(self.roles()?));
            }
            ResourceType::ServiceAccount => {
                declared.add(self.org_id()?, ResourceKind::ServiceAccount, self.service_account()?);
            }
            ResourceType::ProjectServiceAccount | ResourceType::ServiceAccountProjectAssignment => {
                declared.add(self.project_id()?, ResourceKind::ServiceAccount, self.service_account()?);
            }
            ResourceType::DatabaseUser => {
                let user = self.database_user()?;
                declared.add(self.project_id()?, ResourceKind::DatabaseUser, user.with_roles(self.roles()?));
            }
            ResourceType::CustomDbRole => {
                let custom_role = self.custom_role()?;
                declared.add(self.project_id()?, ResourceKind::CustomRole, custom_role);
            }
            ResourceType::ProjectIpAccessList => {
                let network = self.network()?;
                declared.add(self.project_id()?, ResourceKind::Network, network);
            }
        }
        Ok(())
    }

    fn declare_org_invitation(&self, declared: &mut Declared) -> Result<()> {
        let invitee = self.invitee()?;
        let org_id = self.org_id()?;
        for team_id in items(&self.attributes.teams_ids) {
            declared.add(org_id, ResourceKind::TeamMember, invitee.clone().in_team(TeamId::new(team_id)));
        }
        declared.add(org_id, ResourceKind::User, invitee.with_roles(self.roles()?));
        Ok(())
    }

    fn declare_team_members(&self, declared: &mut Declared) -> Result<()> {
        for username in items(&self.attributes.usernames) {
            let member = self.declaration(&username.to_lowercase()).with_authority(Authority::Inline);
            declared.add(self.org_id()?, ResourceKind::TeamMember, member.in_team(self.team_id()?));
        }
        Ok(())
    }

    fn declare_project(&self, declared: &mut Declared) -> Result<()> {
        let project_id = required(&self.attributes.id, "id")?;
        let owner = self.declaration_with_alias(None, non_empty(&self.attributes.project_owner_id));
        declared.projects.insert(ScopeId(project_id.to_owned()), DeclaredProject { names_owner: owner.is_some() });
        if let Some(owner) = owner {
            let owner = owner.with_authority(Authority::AllowOnly).with_roles([Role::named(role::PROJECT_OWNER)]);
            declared.add(project_id, ResourceKind::User, owner);
        }

        for assignment in items(&self.attributes.teams) {
            let team_id = required(&assignment.team_id, "team_id")?;
            let team = self.declaration(team_id).with_authority(Authority::Inline);
            declared.add(project_id, ResourceKind::Team, team.with_roles(assignment.roles()?));
        }
        Ok(())
    }

    fn declare_key_assignments(&self, declared: &mut Declared) -> Result<()> {
        for assignment in items(&self.attributes.project_assignment) {
            let project_id = required(&assignment.project_id, "project_id")?;
            let roles = assignment.roles()?;
            declared.add(project_id, ResourceKind::ApiKey, self.api_key()?.with_roles(roles));
        }
        Ok(())
    }

    fn org_id(&self) -> Result<&str> {
        required(&self.attributes.org_id, "org_id")
    }

    fn project_id(&self) -> Result<&str> {
        required(&self.attributes.project_id, "project_id")
    }

    fn team_id(&self) -> Result<TeamId> {
        required(&self.attributes.team_id, "team_id").map(TeamId::new)
    }

    fn roles(&self) -> Result<Vec<Role>> {
        self.roles.clone().ok_or(MissingAttribute("roles"))
    }

    fn person(&self) -> Result<Declaration> {
        let username = non_empty(&self.attributes.username).map(str::to_lowercase);
        let user_id = non_empty(&self.attributes.user_id);
        self.declaration_with_alias(username.as_deref(), user_id).ok_or(MissingAttribute("username"))
    }

    fn invitee(&self) -> Result<Declaration> {
        Ok(self.person()?.with_authority(Authority::AllowOnly))
    }

    fn api_key(&self) -> Result<Declaration> {
        let id = non_empty(&self.attributes.api_key_id);
        let public_key = non_empty(&self.attributes.public_key);
        self.declaration_with_alias(id, public_key).ok_or(MissingAttribute("api_key_id"))
    }

    fn service_account(&self) -> Result<Declaration> {
        let client_id = required(&self.attributes.client_id, "client_id")?;
        Ok(self.declaration(client_id).with_roles(self.roles()?))
    }

    fn database_user(&self) -> Result<Declaration> {
        let auth_database = required(&self.attributes.auth_database_name, "auth_database_name")?;
        let username = required(&self.attributes.username, "username")?;
        Ok(self.declaration(&database_users::id(auth_database, username)))
    }

    /// The inherited roles and the actions both become roles, which is how the source `custom_roles` stores them.
    fn custom_role(&self) -> Result<Declaration> {
        let name = required(&self.attributes.role_name, "role_name")?;

        let mut roles = Roles::new();
        roles.extend(items(&self.attributes.inherited_roles).iter().map(|role| role.to_role(&BTreeSet::new())));
        for Action { action, resources } in items(&self.attributes.actions) {
            for target in items(resources) {
                let role =
                    DatabaseRole::new(action, target.database_name.as_deref(), target.collection_name.as_deref());
                roles.insert(Role::from(role));
            }
        }
        Ok(self.declaration(name).with_roles(roles))
    }

    fn network(&self) -> Result<Declaration> {
        let block = network_access::block(self.attributes.cidr_block.clone(), self.attributes.ip_address.clone());
        let security_group = non_empty(&self.attributes.aws_security_group);
        let entry = block.as_deref().or(security_group).ok_or(MissingAttribute("cidr_block"))?;
        Ok(self.declaration(&actual::network_id(entry)))
    }

    /// Starts a dedicated declaration that has no roles yet.
    fn declaration(&self, id: &str) -> Declaration {
        Declaration { id: Some(id.into()), ..self.unidentified_declaration() }
    }

    /// Returns None if there is neither an id nor an alias.
    fn declaration_with_alias(&self, id: Option<&str>, alias: Option<&str>) -> Option<Declaration> {
        if id.is_none() && alias.is_none() {
            return None;
        }
        Some(Declaration { id: id.map(Box::from), alias: alias.map(Box::from), ..self.unidentified_declaration() })
    }

    fn unidentified_declaration(&self) -> Declaration {
        Declaration {
            id: None,
            alias: None,
            team: None,
            roles: Box::default(),
            address: self.address.into(),
            authority: Authority::Dedicated,
        }
    }
}
