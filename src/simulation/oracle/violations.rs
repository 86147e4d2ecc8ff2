//! Which rules are broken at one moment.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::truth::{Right, is_privileged, status};
use super::{Ids, Moment, Time, Watching};
use crate::simulator::Kind;

#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    pub projects: Ids,
    pub is_critical: bool,
    pub is_about_a_principal: bool,
}

/// What the rules are held against.
pub struct Scene<'a> {
    pub config: &'a Watching,
    pub has_roster: bool,
    pub watched: &'a Ids,
    /// The projects that have exceptions to `allowed_domains` and `forbid_open_network`.
    pub excepted: &'a Ids,
}

impl Scene<'_> {
    /// By rule and subject.
    pub fn violations(&self, moment: &Moment, now: Time) -> BTreeMap<String, Violation> {
        let (org, config) = (&moment.org, self.config);
        let (rights, mut broken) = (config.rights(org, self.watched, now), BTreeMap::new());
        let sees_organization = config.sees_organization() && !self.watched.is_empty();
        for (name, person) in org.all(Kind::User) {
            let theirs: Vec<&Right> = rights.iter().filter(|it| it.kind == "user" && it.name == name).collect();
            let is_member = sees_organization && !person.legacy && ["active", "pending"].contains(&status(person, now));
            let has_org_role = is_member && person.org_roles.iter().any(|role| role != "ORG_MEMBER");
            let is_powerful = theirs.iter().any(|right| right.is_privileged(org))
                || is_member && person.org_roles.iter().any(|role| is_privileged(role, org, None));
            let rules = [
                ("allowed_domains", !name.ends_with("@example.com")),
                ("dormant_after", person.last_auth.is_some_and(|last| now - last > TimeDelta::days(35))),
                ("roster", self.has_roster && !moment.staff.contains(name)),
            ];
            for (rule, _) in rules.into_iter().filter(|(_, is_broken)| *is_broken) {
                let places: Ids = theirs.iter().map(|right| right.project.clone()).collect();
                let projects = if rule == "allowed_domains" { &places - self.excepted } else { places.clone() };
                if !projects.is_empty() || has_org_role || is_member && places.is_empty() {
                    let is_critical = rule == "roster" && is_powerful;
                    broken.insert(
                        format!("{rule}:{name}"),
                        Violation { projects, is_critical, is_about_a_principal: true },
                    );
                }
            }
        }

        let mut add = |key: String, projects: Ids| {
            broken.insert(key, Violation { projects, is_critical: false, is_about_a_principal: false });
        };
        let existing: Ids = self.watched.iter().filter(|id| org.projects.contains_key(*id)).cloned().collect();
        for project in &existing {
            let owns = |it: &&Right| {
                it.project == *project && it.kind == "user" && it.status == "active" && it.role == "GROUP_OWNER"
            };
            if rights.iter().filter(owns).map(|it| &it.name).collect::<BTreeSet<_>>().len() > 1 {
                add(format!("max_owners:{project}"), [project.clone()].into());
            }
            let is_open = org.networks.contains(&(project.clone(), "0.0.0.0/0".to_owned()));
            if is_open && !config.has_users_only && !self.excepted.contains(project) {
                add(format!("forbid_open_network:{project}:0.0.0.0/0"), [project.clone()].into());
            }
        }
        if sees_organization && org.settings["multiFactorAuthRequired"] == false {
            add("required_settings:multiFactorAuthRequired".to_owned(), existing);
        }
        broken
    }
}
