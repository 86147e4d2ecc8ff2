//! Works out which policy rules a snapshot breaks. It covers the rules that `config.rs` switches on.

use std::collections::{BTreeMap, BTreeSet};

use super::truth::{self, Grant, is_live_status, is_privileged, status_at};
use super::{Oracle, ProjectIds, Time};
use crate::fake_atlas::{Kind, Member, Org, Status};
use crate::simulation::changes::OPEN_NETWORK;
use crate::simulation::config::{CREDENTIAL_OWNER, MAX_UNUSED, Watching};
use crate::simulation::world::Snapshot;

#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    pub projects: ProjectIds,
    pub is_critical: bool,
    /// Only a violation about a principal must be raised again when it spreads to another project.
    pub is_about_principal: bool,
}

/// Violations by `"{rule}:{subject}"`, which is how the key of their condition ends.
pub type Violations = BTreeMap<String, Violation>;

/// Returns how the condition key of every violation in an organization starts.
pub fn condition_prefix(org: &Org) -> String {
    format!("policy:{}:", org.id)
}

/// The rules that are switched on, and the part of the organization that they are applied to.
#[derive(Clone, Copy)]
pub struct PolicyScope<'a> {
    pub config: &'a Watching,
    pub has_roster: bool,
    pub has_preset: bool,
    pub watched: &'a ProjectIds,
    /// The projects that have exceptions to the rules about email domains and to `forbid_open_network`.
    pub excepted: &'a ProjectIds,
}

impl Oracle {
    /// Returns the scope of the current config.
    pub(super) fn policy_scope<'a>(&'a self, watched: &'a ProjectIds, excepted: &'a ProjectIds) -> PolicyScope<'a> {
        PolicyScope {
            config: self.config(),
            has_roster: self.alerting.has_roster,
            has_preset: self.alerting.has_preset,
            watched,
            excepted,
        }
    }
}

impl PolicyScope<'_> {
    pub fn violations(self, snapshot: &Snapshot, now: Time) -> Violations {
        let org = &snapshot.org;
        let evaluation = Evaluation {
            scope: self,
            org,
            staff: &snapshot.staff,
            now,
            grants: truth::grants(self.config, org, self.watched, now),
            projects: self.watched.iter().filter(|id| org.projects.contains_key(*id)).cloned().collect(),
            reads_organization: self.config.can_read_organization() && !self.watched.is_empty(),
        };

        let mut violations = Violations::new();
        for ((kind, name), member) in &org.members {
            match kind {
                Kind::User => violations.extend(evaluation.person_violations(name, member)),
                Kind::Key | Kind::Account => {
                    violations.extend(evaluation.credential_violations(*kind, name, member));
                    violations.extend(evaluation.departed_owner_violation(*kind, name, member));
                }
                Kind::DatabaseUser => violations.extend(evaluation.departed_owner_violation(*kind, name, member)),
                Kind::Team => {}
            }
        }
        for project in &evaluation.projects {
            violations.extend(evaluation.project_violations(project));
        }
        violations.extend(evaluation.organization_violations());
        violations
    }
}

/// What the rules need to know about one snapshot.
struct Evaluation<'a> {
    scope: PolicyScope<'a>,
    org: &'a Org,
    staff: &'a BTreeSet<String>,
    now: Time,
    grants: BTreeSet<Grant>,
    /// The watched projects that exist.
    projects: ProjectIds,
    /// The audit reads an organization only while it watches one of its projects.
    reads_organization: bool,
}

impl Evaluation<'_> {
    fn person_violations(&self, name: &str, person: &Member) -> Violations {
        let PolicyScope { has_preset, has_roster, excepted, .. } = self.scope;
        let domain_rule = if has_preset { "forbid_personal_email" } else { "allowed_domains" };

        let mut broken_rules = Vec::new();
        if !name.ends_with("@example.com") {
            broken_rules.push(domain_rule);
        }
        if self.is_unused(person) {
            broken_rules.push("dormant_after");
        }
        if has_roster && !self.staff.contains(name) {
            broken_rules.push("roster");
        }

        let all_grants = self.grants_of(Kind::User, name);
        let is_org_member = self.reads_organization && !person.legacy && is_live_status(status_at(person, self.now));
        // A plain membership of the organization counts only for someone who is in no watched project. Otherwise an
        // exception for their project could never end the violation.
        let has_org_role = person.org_roles.iter().any(|role| role != "ORG_MEMBER");
        let counts_in_organization = is_org_member && (has_org_role || all_grants.is_empty());

        let mut violations = Violations::new();
        for rule in broken_rules {
            let mut grants = all_grants.clone();
            if rule == domain_rule {
                grants.retain(|grant| !excepted.contains(&grant.project));
            }
            if grants.is_empty() && !counts_in_organization {
                continue;
            }

            let is_privileged = self.any_privileged(&grants) || (is_org_member && self.has_privileged_org_role(person));
            let is_critical = is_privileged && (rule == "roster" || has_preset);
            let violation = Violation { projects: projects_of(&grants), is_critical, is_about_principal: true };
            violations.insert(format!("{rule}:{name}"), violation);
        }
        violations
    }

    /// Applies the preset's rules to an API key or a service account.
    fn credential_violations(&self, kind: Kind, name: &str, credential: &Member) -> Violations {
        let mut violations = Violations::new();
        if !self.scope.has_preset || !self.reads_organization {
            return violations;
        }

        let grants = self.grants_of(kind, name);
        let privileged_grants: Vec<&Grant> =
            grants.iter().copied().filter(|grant| grant.is_privileged(self.org)).collect();
        let is_critical = !privileged_grants.is_empty() || self.has_privileged_org_role(credential);

        let has_access_list = !credential.access_list.is_empty();
        let works_from_anywhere = credential.access_list.contains_key(OPEN_NETWORK)
            || (!has_access_list && self.org.settings["apiAccessListRequired"] == false);
        if is_critical && works_from_anywhere {
            let projects = projects_of(&privileged_grants);
            let violation = Violation { projects, is_critical, is_about_principal: true };
            violations.insert(format!("forbid_unrestricted_credentials:{}", credential.id), violation);
        }

        // Atlas records the last use of a key only in the entries of its access list.
        if kind == Kind::Key && has_access_list && self.is_unused(credential) {
            let violation = Violation { projects: projects_of(&grants), is_critical, is_about_principal: true };
            violations.insert(format!("unused_key_after:{}", credential.id), violation);
        }
        violations
    }

    /// An API key, a service account or a database user breaks the `roster` rule once its owner has left the roster.
    fn departed_owner_violation(&self, kind: Kind, name: &str, member: &Member) -> Option<(String, Violation)> {
        if !self.scope.has_roster || self.staff.contains(CREDENTIAL_OWNER) {
            return None;
        }

        let grants = self.grants_of(kind, name);
        let is_org_member = kind != Kind::DatabaseUser && self.reads_organization;
        if grants.is_empty() && !is_org_member {
            return None;
        }

        let projects = projects_of(&grants);
        let subject = match projects.first() {
            Some(project) if kind == Kind::DatabaseUser => format!("{project}:admin/{name}"),
            _ => member.id.clone(),
        };
        let is_critical = self.any_privileged(&grants) || (is_org_member && member.org_roles == ["ORG_OWNER"]);
        Some((format!("roster:{subject}"), Violation { projects, is_critical, is_about_principal: true }))
    }

    fn project_violations(&self, project: &str) -> Violations {
        let PolicyScope { config, has_preset, excepted, .. } = self.scope;
        let grants: Vec<&Grant> = self.grants.iter().filter(|grant| grant.project == project).collect();
        let warning =
            Violation { projects: [project.to_owned()].into(), is_critical: false, is_about_principal: false };
        let mut violations = Violations::new();

        let owners: BTreeSet<&String> = grants
            .iter()
            .filter(|grant| grant.kind == "user" && grant.status == "active" && grant.role == "GROUP_OWNER")
            .map(|grant| &grant.name)
            .collect();
        if owners.len() > 1 {
            violations.insert(format!("max_owners:{project}"), warning.clone());
        }

        // The remaining rules need other sources than the project's users.
        if config.has_users_only {
            return violations;
        }

        let is_open = self.org.networks.contains(&(project.to_owned(), OPEN_NETWORK.to_owned()));
        if is_open && !excepted.contains(project) {
            let has_admin = grants.iter().any(|grant| grant.kind == "database_user" && grant.is_privileged(self.org));
            let violation = Violation { is_critical: has_preset && has_admin, ..warning.clone() };
            violations.insert(format!("forbid_open_network:{project}:{OPEN_NETWORK}"), violation);
        }

        let has_staff_access = self.org.staff_grants.get(project).is_some_and(|expiry| *expiry > self.now);
        if has_preset && has_staff_access {
            violations.insert(format!("forbid_staff_access:{project}:Cluster0"), warning);
        }
        violations
    }

    fn organization_violations(&self) -> Violations {
        let mut violations = Violations::new();
        if !self.reads_organization {
            return violations;
        }
        let warning = Violation { projects: self.projects.clone(), is_critical: false, is_about_principal: false };

        if self.org.settings["multiFactorAuthRequired"] == false {
            violations.insert("required_settings:multiFactorAuthRequired".to_owned(), warning.clone());
        }

        // The histories set `max_org_owners` to 0.
        let mut people = self.org.all(Kind::User);
        let has_owner = people.any(|(_, person)| person.status == Status::Active && person.org_roles == ["ORG_OWNER"]);
        if self.scope.has_preset && has_owner {
            violations.insert(format!("max_org_owners:{}", self.org.id), warning);
        }
        violations
    }

    fn grants_of(&self, kind: Kind, name: &str) -> Vec<&Grant> {
        self.grants.iter().filter(|grant| grant.is_held_by(kind, name)).collect()
    }

    fn any_privileged(&self, grants: &[&Grant]) -> bool {
        grants.iter().any(|grant| grant.is_privileged(self.org))
    }

    fn has_privileged_org_role(&self, member: &Member) -> bool {
        member.org_roles.iter().any(|role| is_privileged(role, self.org, None))
    }

    fn is_unused(&self, member: &Member) -> bool {
        member.last_auth.is_some_and(|last_use| self.now - last_use > MAX_UNUSED)
    }
}

fn projects_of(grants: &[&Grant]) -> ProjectIds {
    grants.iter().map(|grant| grant.project.clone()).collect()
}
