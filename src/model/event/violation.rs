//! A rule that is broken, and what breaks it.

use super::{Location, Network, RoleChange};
use crate::model::drift::Drift;
use crate::model::{Principal, Roles, Rule, Team, Time, Via};

#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    pub rule: Rule,
    /// The text of its `ConditionKey`.
    pub condition: String,
    pub location: Location,
    pub subject: Subject,
}

/// What breaks a rule. The event that ends a violation leaves out some details: see `without_details`.
#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    Person {
        person: Principal,
        /// How they get into projects. Version 0.1 did not record it.
        paths: Option<Vec<Via>>,
        /// The remaining fields are filled for the rule `roster` only.
        privileged_roles: Roles,
        /// A phrase for each way in, such as "prod through team SRE".
        ways_in: Vec<String>,
        /// The keys and accounts that they created, once the log has been searched for them.
        created: Option<Vec<Principal>>,
    },
    /// An API key, a service account or a database user.
    Credential {
        credential: Principal,
        privileged_roles: Roles,
        /// For the rule `roster`, the address of the person who answers for it.
        owner: Option<String>,
    },
    /// One secret of a service account.
    Secret {
        account: Principal,
        id: Option<String>,
        expires_at: Option<Time>,
    },
    Network(Network),
    Setting {
        name: String,
        value: serde_json::Value,
    },
    /// A cluster to which MongoDB's staff have access.
    Cluster {
        name: Option<String>,
        access_ends: Option<Time>,
    },
    /// The owners of a project or of the organization, as a list in words.
    Owners {
        names: Option<String>,
    },
    /// The organization as a whole.
    Organization,
    /// Something that Atlas has and Terraform's states do not declare.
    Drift {
        drift: Drift,
        principal: Option<Principal>,
        team: Option<Team>,
        network: Option<Network>,
        /// From the declared roles to the actual ones.
        roles: RoleChange,
    },
}

impl Subject {
    pub fn person(person: Principal) -> Self {
        let paths = Some(Vec::new());
        Self::Person { person, paths, privileged_roles: Roles::new(), ways_in: Vec::new(), created: None }
    }

    pub fn credential(credential: Principal, owner: Option<String>) -> Self {
        Self::Credential { credential, privileged_roles: Roles::new(), owner }
    }

    pub fn principal(&self) -> Option<&Principal> {
        match self {
            Self::Person { person: principal, .. }
            | Self::Credential { credential: principal, .. }
            | Self::Secret { account: principal, .. } => Some(principal),
            Self::Drift { principal, .. } => principal.as_ref(),
            Self::Network(_)
            | Self::Setting { .. }
            | Self::Cluster { .. }
            | Self::Owners { .. }
            | Self::Organization => None,
        }
    }

    /// The address of the person who answers for a credential.
    pub fn owner(&self) -> Option<&str> {
        if let Self::Credential { owner, .. } = self { owner.as_deref() } else { None }
    }

    /// The roles at fault. A privileged role that is merely held counts as held both before and after.
    pub fn roles(&self) -> Option<RoleChange> {
        match self {
            Self::Person { privileged_roles: roles, .. } | Self::Credential { privileged_roles: roles, .. } => {
                (!roles.is_empty()).then(|| RoleChange::new(roles.clone(), roles.clone()))
            }
            Self::Drift { roles, .. } => Some(roles.clone()),
            Self::Secret { .. }
            | Self::Network(_)
            | Self::Setting { .. }
            | Self::Cluster { .. }
            | Self::Owners { .. }
            | Self::Organization => None,
        }
    }

    /// Records that a person or a credential holds these privileged roles.
    pub fn add_privileged_roles(&mut self, roles: Roles) {
        if let Self::Person { privileged_roles, .. } | Self::Credential { privileged_roles, .. } = self {
            privileged_roles.extend(roles);
        }
    }

    /// The subject as the end of its violation repeats it. What the payload carries in `detail` is left out there.
    pub fn without_details(mut self) -> Self {
        match &mut self {
            Self::Person { ways_in, .. } => ways_in.clear(),
            Self::Secret { id: detail, .. } | Self::Cluster { name: detail, .. } | Self::Owners { names: detail } => {
                *detail = None;
            }
            Self::Credential { .. }
            | Self::Network(_)
            | Self::Setting { .. }
            | Self::Organization
            | Self::Drift { .. } => {}
        }
        self
    }
}
