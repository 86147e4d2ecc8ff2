//! What is so at one moment, and how much of it a config lets the audit see.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{Ids, Moment, Time, Watching, text};
use crate::fake_atlas::{Kind, Member, Org, Permit, Status};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Right {
    pub project: String,
    pub kind: &'static str,
    pub name: String,
    pub role: String,
    /// "direct", "indirect", a team's name or an organization role.
    pub path: String,
    pub status: &'static str,
}

pub fn fits(glob: &str, name: &str) -> bool {
    glob.strip_suffix('*').map_or(glob == name, |start| name.starts_with(start))
}

pub fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::User => "user",
        Kind::Key => "api_key",
        Kind::Account => "service_account",
        Kind::DatabaseUser => "database_user",
        Kind::Team => "team",
    }
}

pub fn status(member: &Member, now: Time) -> &'static str {
    match member.status {
        Status::Active => "active",
        Status::Pending if member.expires.is_some_and(|at| at > now) => "pending",
        Status::Pending | Status::Expired => "expired",
        Status::Rejected => "rejected",
    }
}

/// The principal that an event is about.
pub fn member<'a>(org: &'a Org, who: &Value) -> Option<&'a Member> {
    let is_it = |(kind, name): &(Kind, String), member: &Member| {
        kind_name(*kind) == who["kind"] && (who["name"] == *name || who["name"] == member.id)
    };
    org.members.iter().find(|(key, member)| is_it(key, member)).map(|(_, member)| member)
}

/// Their roles in a project or, without one, in the organization.
pub fn roles(member: &Member, who: &Value, project: Option<&str>) -> Option<BTreeSet<String>> {
    let roles = project.map_or(Some(&member.org_roles), |id| member.roles.get(id))?;
    Some(
        roles
            .iter()
            .map(|role| if who["kind"] == "database_user" { member.database_role(role) } else { role.clone() })
            .collect(),
    )
}

/// A principal in one project, or in the organization.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SeatKey {
    pub project: Option<String>,
    pub kind: Kind,
    /// A team's or a service account's id, and any other's name.
    pub name: String,
}

impl SeatKey {
    /// As `Told::principal` has it.
    pub fn principal(&self) -> String {
        format!("{} {}", kind_name(self.kind), self.name)
    }
}

#[derive(Clone)]
pub struct Seat<'a> {
    pub member: &'a Member,
    pub status: &'static str,
    pub roles: BTreeSet<String>,
}

impl Seat<'_> {
    pub fn is_live(&self) -> bool {
        ["active", "pending"].contains(&self.status)
    }

    pub fn is_plain_member(&self) -> bool {
        self.roles.iter().all(|role| role == "ORG_MEMBER")
    }
}

/// Whether a role is privileged, by itself or by what it inherits in a project.
pub fn is_privileged(role: &str, org: &Org, project: Option<&str>) -> bool {
    const PRIVILEGED: [&str; 5] =
        ["GROUP_OWNER", "GROUP_STREAM_PROCESSING_OWNER", "ORG_OWNER", "ORG_STREAM_PROCESSING_ADMIN", "atlasAdmin"];
    let name = role.split('@').next().unwrap();
    let inherited = org.custom_roles.get(&(project.unwrap_or_default().to_owned(), name.to_owned()));
    inherited.into_iter().flatten().map(String::as_str).chain([name]).any(|role| PRIVILEGED.contains(&role))
}

impl Watching {
    pub fn selects(&self, id: &str, name: &str) -> bool {
        let is_included = |patterns: &Vec<String>| patterns.iter().any(|it| it == id || fits(it, name));
        self.projects.as_ref().is_none_or(is_included) && !self.exclude.iter().any(|glob| fits(glob, name))
    }

    pub fn project_ids(&self) -> impl Iterator<Item = &String> {
        self.projects.iter().flatten().filter(|pattern| pattern.len() == 24)
    }

    /// Who is listed in the organization and in some projects, as far as that can be seen.
    pub fn seats<'a>(&self, org: &'a Org, projects: &Ids, now: Time) -> BTreeMap<SeatKey, Seat<'a>> {
        let mut seats = BTreeMap::new();
        for ((kind, name), member) in &org.members {
            let (kind, status) = (*kind, status(member, now));
            let name = if matches!(kind, Kind::Team | Kind::Account) { &member.id } else { name };
            let mut add = |project: Option<&String>, roles: &Vec<String>| {
                let in_full =
                    |role: &String| if kind == Kind::DatabaseUser { member.database_role(role) } else { role.clone() };
                let key = SeatKey { project: project.cloned(), kind, name: name.clone() };
                seats.insert(key, Seat { member, status, roles: roles.iter().map(in_full).collect() });
            };
            if self.sees_organization() && !member.legacy && !matches!(kind, Kind::Team | Kind::DatabaseUser) {
                add(None, &member.org_roles);
            }
            let is_listed = if member.legacy {
                self.sees_legacy() && status == "pending"
            } else {
                kind == Kind::User || !self.has_users_only
            };
            for (project, roles) in member.roles.iter().filter(|(id, _)| is_listed && projects.contains(*id)) {
                add(Some(project), roles);
            }
        }
        seats
    }

    pub fn reaches(&self, project: &str) -> bool {
        self.credentials
            .iter()
            .any(|(_, permit)| !matches!(permit, Permit::Projects(ids) if !ids.iter().any(|id| id == project)))
    }

    /// What it sees once its credentials have lost their organization roles.
    pub fn demoted(&self, org: &Org) -> Self {
        let permit = Permit::Projects(org.projects.keys().filter(|id| self.reaches(id)).cloned().collect());
        Self { credentials: vec![(String::new(), permit)], ..self.clone() }
    }

    pub fn sees_organization(&self) -> bool {
        !self.has_users_only && self.credentials.iter().any(|(_, permit)| !matches!(permit, Permit::Projects(_)))
    }

    pub fn sees_legacy(&self) -> bool {
        !self.has_users_only && self.credentials.iter().any(|(_, permit)| *permit == Permit::OrgOwner)
    }

    /// The rights in some projects, as far as they can be seen.
    pub fn rights(&self, org: &Org, projects: &BTreeSet<String>, now: Time) -> BTreeSet<Right> {
        let mut rights = BTreeSet::new();
        for ((kind, name), member) in org.members.iter().filter(|((kind, _), _)| *kind != Kind::Team) {
            let status = status(member, now);
            if !["active", "pending"].contains(&status)
                || member.legacy && !self.sees_legacy()
                || self.has_users_only && *kind != Kind::User
            {
                continue;
            }
            for project in projects.iter().filter(|id| org.projects.contains_key(*id)) {
                for (role, path) in org.paths(member, project) {
                    let is_also_direct = member.roles.get(project).is_some_and(|own| own.contains(&role));
                    let path = match path {
                        _ if path == "direct" || self.sees_organization() => path,
                        _ if self.has_users_only || *kind != Kind::User || is_also_direct => continue,
                        _ => "indirect".to_owned(),
                    };
                    let role = if *kind == Kind::DatabaseUser { member.database_role(&role) } else { role };
                    rights.insert(Right {
                        project: project.clone(),
                        kind: kind_name(*kind),
                        name: name.clone(),
                        role,
                        path,
                        status,
                    });
                }
            }
        }
        rights
    }
}

impl Right {
    pub fn is_privileged(&self, org: &Org) -> bool {
        is_privileged(&self.role, org, Some(&self.project))
    }

    /// From a row of `access`.
    pub fn of(row: &Value) -> Value {
        let path = if row["via"]["name"].is_null() { "/via/kind" } else { "/via/name" };
        json!(
            ["/project/id", "/principal/kind", "/principal/name", "/role", path, "/status"]
                .map(|pointer| text(row, pointer))
        )
    }

    pub fn row(&self) -> Value {
        json!([self.project, self.kind, self.name, self.role, self.path, self.status])
    }
}

/// What a change did, for the story.
pub fn describe(past: &[Moment], index: usize) -> String {
    let facts = |org: &Org| {
        let short = |id: &String| id.trim_start_matches(['5', 'f', '0']).to_owned();
        let members = org.members.iter().map(|((kind, name), it)| {
            let roles = Vec::from_iter(it.roles.iter().map(|(id, roles)| format!("{}:{}", short(id), roles.join("+"))));
            let teams = Vec::from_iter(it.teams.iter().map(short));
            let legacy = if it.legacy { " legacy" } else { "" };
            let fact = format!(
                "{kind:?} {name} {} {:?}{legacy} {:?} {roles:?} {teams:?} {:?}",
                short(&it.id),
                it.status,
                it.org_roles,
                it.clusters
            );
            [" Active", " [\"ORG_MEMBER\"]", " []", "GROUP_", "@example"]
                .iter()
                .fold(fact, |fact, usual| fact.replace(usual, ""))
        });
        let projects = org.projects.iter().map(|(id, name)| format!("project {} {name}", short(id)));
        let networks = org.networks.iter().map(|(id, block)| format!("{}:{block}", short(id)));
        members.chain(projects).chain(networks).map(|fact| fact.replace('"', "")).collect::<BTreeSet<String>>()
    };
    let (before, moment) =
        (index.checked_sub(1).map(|earlier| facts(&past[earlier].org)).unwrap_or_default(), &past[index]);
    let entries = moment.entries.iter().map(|it| {
        format!(
            "{}{}",
            text(it, "/eventTypeName"),
            if it["lost"] == true {
                " (lost)"
            } else if it["late"] == true {
                " (late)"
            } else {
                ""
            }
        )
    });
    let new = Vec::from_iter(&facts(&moment.org) - &before);
    let is_new_staff = index == 0 || past[index - 1].staff != moment.staff;
    let staff = if is_new_staff { format!("; staff {:?}", moment.staff) } else { String::new() };
    format!("{} {:?} {}{staff}", moment.org.actor, Vec::from_iter(entries), new.join("; "))
}
