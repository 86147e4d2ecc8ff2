//! What is so at one moment, and how much of it a config lets the audit see.

use std::collections::BTreeSet;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::{Config, Moment, Time, text};
use crate::simulator::{Kind, Member, Org, Permit, Status};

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

impl Config {
    pub fn selects(&self, name: &str) -> bool {
        self.projects.as_ref().is_none_or(|glob| fits(glob, name)) && !self.exclude.iter().any(|glob| fits(glob, name))
    }

    pub fn reaches(&self, project: &str) -> bool {
        self.credentials
            .iter()
            .any(|(_, permit)| !matches!(permit, Permit::Projects(ids) if !ids.iter().any(|id| id == project)))
    }

    pub fn sees_organization(&self) -> bool {
        !self.has_users_only && self.credentials.iter().any(|(_, permit)| !matches!(permit, Permit::Projects(_)))
    }

    pub fn sees_legacy(&self) -> bool {
        !self.has_users_only && self.credentials.iter().any(|(_, permit)| *permit == Permit::OrgOwner)
    }

    /// Whether the two differ only in the webhook's filter.
    pub fn watches_like(&self, other: &Self) -> bool {
        *self == Self { pager_projects: self.pager_projects.clone(), ..other.clone() }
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

    /// Each broken rule and its subject, with the projects in which it is broken.
    pub fn violations(&self, org: &Org, projects: &BTreeSet<String>, now: Time) -> Vec<(String, BTreeSet<String>)> {
        let (rights, mut broken) = (self.rights(org, projects, now), Vec::new());
        for (name, person) in org.all(Kind::User) {
            let places: BTreeSet<String> =
                rights.iter().filter(|it| it.name == name).map(|it| it.project.clone()).collect();
            let is_member = self.sees_organization()
                && !projects.is_empty()
                && !person.legacy
                && ["active", "pending"].contains(&status(person, now));
            let is_dormant = person.last_auth.is_some_and(|last| now - last > TimeDelta::days(35));
            let rules = [("allowed_domains", !name.ends_with("@example.com")), ("dormant_after", is_dormant)];
            let rules = rules.into_iter().filter(|(_, is_broken)| *is_broken && (is_member || !places.is_empty()));
            broken.extend(rules.map(|(rule, _)| (format!("{rule}:{name}"), places.clone())));
        }
        for project in projects.iter().filter(|id| org.projects.contains_key(*id)) {
            let owns = |it: &&Right| {
                it.project == *project && it.kind == "user" && it.status == "active" && it.role == "GROUP_OWNER"
            };
            if rights.iter().filter(owns).map(|it| &it.name).collect::<BTreeSet<_>>().len() > 1 {
                broken.push((format!("max_owners:{project}"), [project.clone()].into()));
            }
            if !self.has_users_only && org.networks.contains(&(project.clone(), "0.0.0.0/0".to_owned())) {
                broken.push((format!("forbid_open_network:{project}:0.0.0.0/0"), [project.clone()].into()));
            }
        }
        if self.sees_organization() && !projects.is_empty() && org.settings["multiFactorAuthRequired"] == false {
            broken.push(("required_settings:multiFactorAuthRequired".to_owned(), BTreeSet::new()));
        }
        broken
    }
}

impl Right {
    pub fn is_privileged(&self, org: &Org) -> bool {
        let name = self.role.split('@').next().unwrap();
        let inherits = org.custom_roles.get(&(self.project.clone(), name.to_owned())).into_iter().flatten();
        inherits
            .map(String::as_str)
            .chain([name])
            .any(|role| ["GROUP_OWNER", "GROUP_STREAM_PROCESSING_OWNER", "atlasAdmin"].contains(&role))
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
        members.chain(projects).map(|fact| fact.replace('"', "")).collect::<BTreeSet<String>>()
    };
    let (before, moment) =
        (index.checked_sub(1).map(|earlier| facts(&past[earlier].org)).unwrap_or_default(), &past[index]);
    let entries = moment
        .entries
        .iter()
        .map(|it| format!("{}{}", text(it, "/eventTypeName"), if it["lost"] == true { " (lost)" } else { "" }));
    let new = Vec::from_iter(&facts(&moment.org) - &before);
    format!("{} {:?} {}", moment.org.actor, Vec::from_iter(entries), new.join("; "))
}
