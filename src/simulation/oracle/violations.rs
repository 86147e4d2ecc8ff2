//! Which rules are broken at one moment.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::super::config::OWNER;
use super::truth::{Right, is_privileged, kind_name, status};
use super::{Ids, Moment, Time, Watching};
use crate::fake_atlas::{Kind, Org, Status};

const LONGEST_UNUSED: TimeDelta = TimeDelta::days(35);
const OPEN: &str = "0.0.0.0/0";

#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    pub projects: Ids,
    pub is_critical: bool,
    pub is_about_a_principal: bool,
}

/// By rule and subject.
type Violations = BTreeMap<String, Violation>;

/// What the rules are held against.
#[derive(Clone, Copy)]
pub struct Scene<'a> {
    pub config: &'a Watching,
    pub has_roster: bool,
    pub has_preset: bool,
    pub watched: &'a Ids,
    /// The projects that have exceptions to the rules about domains and to `forbid_open_network`.
    pub excepted: &'a Ids,
}

impl Scene<'_> {
    pub fn violations(&self, moment: &Moment, now: Time) -> Violations {
        let rights = self.config.rights(&moment.org, self.watched, now);
        let mut broken = self.of_people(moment, &rights, now);
        broken.extend(self.of_places(&moment.org, &rights, now));
        if self.has_preset && self.sees_organization() {
            broken.extend(of_credentials(&moment.org, &rights, now));
        }
        if self.has_roster && !moment.staff.contains(OWNER) {
            broken.extend(self.of_a_leavers_credentials(&moment.org, &rights));
        }
        broken
    }

    fn of_a_leavers_credentials(&self, org: &Org, rights: &BTreeSet<Right>) -> Violations {
        let mut broken = Violations::new();
        for ((kind, name), it) in org.members.iter().filter(|((kind, _), _)| !matches!(kind, Kind::User | Kind::Team)) {
            let theirs = || rights.iter().filter(|right| right.kind == kind_name(*kind) && right.name == *name);
            let projects: Ids = theirs().map(|right| right.project.clone()).collect();
            let is_member = *kind != Kind::DatabaseUser && self.sees_organization();
            let is_critical =
                theirs().any(|right| right.is_privileged(org)) || is_member && it.org_roles == ["ORG_OWNER"];
            let subject = match projects.first() {
                Some(project) if *kind == Kind::DatabaseUser => format!("{project}:admin/{name}"),
                None if !is_member => continue,
                _ => it.id.clone(),
            };
            broken.insert(format!("roster:{subject}"), Violation { projects, is_critical, is_about_a_principal: true });
        }
        broken
    }

    fn sees_organization(&self) -> bool {
        self.config.sees_organization() && !self.watched.is_empty()
    }

    fn of_people(&self, moment: &Moment, rights: &BTreeSet<Right>, now: Time) -> Violations {
        let (org, mut broken) = (&moment.org, Violations::new());
        let about_domains = if self.has_preset { "forbid_personal_email" } else { "allowed_domains" };
        for (name, person) in org.all(Kind::User) {
            let theirs: Vec<&Right> = rights.iter().filter(|it| it.kind == "user" && it.name == name).collect();
            let is_member =
                self.sees_organization() && !person.legacy && ["active", "pending"].contains(&status(person, now));
            let has_org_role = is_member && person.org_roles.iter().any(|role| role != "ORG_MEMBER");
            let rules = [
                (about_domains, !name.ends_with("@example.com")),
                ("dormant_after", person.last_auth.is_some_and(|last| now - last > LONGEST_UNUSED)),
                ("roster", self.has_roster && !moment.staff.contains(name)),
            ];
            for (rule, _) in rules.into_iter().filter(|(_, is_broken)| *is_broken) {
                let counted =
                    || theirs.iter().filter(|it| rule != about_domains || !self.excepted.contains(&it.project));
                let projects: Ids = counted().map(|right| right.project.clone()).collect();
                let is_powerful = counted().any(|right| right.is_privileged(org))
                    || is_member && person.org_roles.iter().any(|role| is_privileged(role, org, None));
                if !projects.is_empty() || has_org_role || is_member && theirs.is_empty() {
                    let is_critical = is_powerful && (rule == "roster" || self.has_preset);
                    broken.insert(
                        format!("{rule}:{name}"),
                        Violation { projects, is_critical, is_about_a_principal: true },
                    );
                }
            }
        }
        broken
    }

    fn of_places(&self, org: &Org, rights: &BTreeSet<Right>, now: Time) -> Violations {
        let mut broken = Violations::new();
        let mut add = |key: String, projects: Ids, is_critical: bool| {
            broken.insert(key, Violation { projects, is_critical, is_about_a_principal: false });
        };
        let existing: Ids = self.watched.iter().filter(|id| org.projects.contains_key(*id)).cloned().collect();
        for project in &existing {
            let (here, only) = (|| rights.iter().filter(|it| it.project == *project), || Ids::from([project.clone()]));
            let owners = here().filter(|it| it.kind == "user" && it.status == "active" && it.role == "GROUP_OWNER");
            if owners.map(|it| &it.name).collect::<BTreeSet<_>>().len() > 1 {
                add(format!("max_owners:{project}"), only(), false);
            }
            let is_open = org.networks.contains(&(project.clone(), OPEN.to_owned()));
            if is_open && !self.config.has_users_only && !self.excepted.contains(project) {
                let has_an_admin = here().any(|it| it.kind == "database_user" && it.is_privileged(org));
                add(format!("forbid_open_network:{project}:{OPEN}"), only(), self.has_preset && has_an_admin);
            }
            if self.has_preset
                && !self.config.has_users_only
                && org.staff_grants.get(project).is_some_and(|end| *end > now)
            {
                add(format!("forbid_staff_access:{project}:Cluster0"), only(), false);
            }
        }
        if self.sees_organization() && org.settings["multiFactorAuthRequired"] == false {
            add("required_settings:multiFactorAuthRequired".to_owned(), existing.clone(), false);
        }
        let mut people = org.all(Kind::User).filter(|(_, it)| it.status == Status::Active);
        if self.has_preset && self.sees_organization() && people.any(|(_, it)| it.org_roles == ["ORG_OWNER"]) {
            add(format!("max_org_owners:{}", org.id), existing, false);
        }
        broken
    }
}

fn of_credentials(org: &Org, rights: &BTreeSet<Right>, now: Time) -> Violations {
    let mut broken = Violations::new();
    for ((kind, name), it) in org.members.iter().filter(|((kind, _), _)| matches!(kind, Kind::Key | Kind::Account)) {
        let theirs = || rights.iter().filter(|right| right.kind == kind_name(*kind) && right.name == *name);
        let privileged: Ids =
            theirs().filter(|right| right.is_privileged(org)).map(|right| right.project.clone()).collect();
        let is_critical = !privileged.is_empty() || it.org_roles.iter().any(|role| is_privileged(role, org, None));
        let mut add = |rule: &str, projects: Ids| {
            broken.insert(format!("{rule}:{}", it.id), Violation { projects, is_critical, is_about_a_principal: true });
        };
        let works_anywhere = it.access_list.contains_key(OPEN)
            || it.access_list.is_empty() && org.settings["apiAccessListRequired"] == false;
        if is_critical && works_anywhere {
            add("forbid_unrestricted_credentials", privileged);
        }
        let is_unused = it.last_auth.is_some_and(|last| now - last > LONGEST_UNUSED);
        if *kind == Kind::Key && !it.access_list.is_empty() && is_unused {
            add("unused_key_after", theirs().map(|right| right.project.clone()).collect());
        }
    }
    broken
}
