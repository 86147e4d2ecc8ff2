//! Generates organizations of a given size, and random changes to them.

use chrono::TimeDelta;
use fastrand::Rng;

use super::org::{Kind, Org, Status};

/// The last of these stands for a role that Atlas adds in the future, which the audit does not know.
const PROJECT_ROLES: [&str; 4] =
    ["GROUP_OWNER", "GROUP_READ_ONLY", "GROUP_DATA_ACCESS_READ_WRITE", "GROUP_FUTURE_ROLE"];
const ORG_ROLES: [&str; 3] = ["ORG_OWNER", "ORG_READ_ONLY", "ORG_MEMBER"];
const DATABASE_ROLES: [&str; 2] = ["read", "readWrite"];
const CREDENTIAL_KINDS: [Kind; 2] = [Kind::Key, Kind::Account];

const MIN_USER_POOL: usize = 500;

impl Org {
    /// Creates an organization with `users` people in each project, one of whom owns it.
    ///
    /// They are taken from a pool of 500 people, or of `users` if that is more.
    pub fn sized(number: usize, projects: usize, users: usize) -> Self {
        let mut org = Self::new(number, &format!("org-{number}"));
        let pool_size = users.max(MIN_USER_POOL);

        for project_index in 0..projects {
            let project_id = org.add_project(&format!("project-{project_index}"));
            for user_index in 0..users {
                let name = username((project_index * 7 + user_index) % pool_size);
                let role = if user_index == 0 { "GROUP_OWNER" } else { "GROUP_READ_ONLY" };
                org.member(Kind::User, &name).roles.insert(project_id.clone(), vec![role.to_owned()]);
            }
        }

        org.age();
        org
    }

    /// Makes one change of any kind. It chooses among only a few names, so that changes affect each other.
    pub fn change_at_random(&mut self, rng: &mut Rng) {
        let project = rng.choice(self.projects.values()).cloned().unwrap_or_default();
        let user = username(rng.u8(..8).into());
        let team = format!("team-{}", rng.u8(..2));
        let roles = random_project_roles(rng);

        let member = self.find_member(Kind::User, &user);
        let status = member.map(|member| self.status(member));
        let is_new = member.is_none();
        let is_legacy = member.is_some_and(|member| member.legacy);
        let is_listed = matches!(status, Some(Status::Active | Status::Pending)) && !is_legacy;

        match rng.u8(..20) {
            0..=3 if is_listed || (is_new && !roles.is_empty()) => self.grant(&project, Kind::User, &user, &roles),
            4..=6 if !roles.is_empty() && !is_legacy => self.invite(&project, &user, &roles),
            7 if is_new => {
                self.invite(&project, &user, &["GROUP_OWNER"]);
                self.member(Kind::User, &user).legacy = true;
            }
            7..=9 if status == Some(Status::Pending) => {
                let accepts = rng.u8(..4) > 0;
                self.answer(&user, accepts);
            }
            10 => self.grant_org(Kind::User, &user, &[]),
            11 if is_listed => {
                let role = pick(rng, &ORG_ROLES);
                self.grant_org(Kind::User, &user, &[role]);
            }
            12 | 13 if is_listed => {
                let is_member = rng.u8(..3) > 0;
                self.set_team(&team, &user, is_member);
            }
            14 => self.grant(&project, Kind::Team, &team, &roles),
            15 => {
                let kind = pick(rng, &CREDENTIAL_KINDS);
                self.grant(&project, kind, "robot", &roles);
            }
            16 => {
                let database_roles = random_prefix(rng, &DATABASE_ROLES);
                self.grant(&project, Kind::DatabaseUser, "app", database_roles);
            }
            17 => self.clock += TimeDelta::days(rng.i64(1..20)),
            18 if self.projects.len() > 1 && rng.bool() => self.delete_project(&project),
            18 => {
                self.add_project(&format!("project-{}", rng.u32(100..)));
            }
            19 => {
                let kind = pick(rng, &CREDENTIAL_KINDS);
                let org_roles = random_prefix(rng, &["ORG_OWNER"]);
                self.grant_org(kind, "robot", org_roles);
            }
            // The change that was drawn does not apply to this user, so everything is drawn again.
            _ => self.change_at_random(rng),
        }
    }
}

fn username(number: usize) -> String {
    format!("user{number:03}@example.com")
}

/// Returns a set of roles, which may be empty. Each role has one chance in three of being in it.
fn random_project_roles(rng: &mut Rng) -> Vec<&'static str> {
    let mut roles = Vec::new();
    for role in PROJECT_ROLES {
        if rng.u8(..3) == 0 {
            roles.push(role);
        }
    }
    roles
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Returns the first few of `items`, from none of them to all.
fn random_prefix<'a, T>(rng: &mut Rng, items: &'a [T]) -> &'a [T] {
    let length = rng.usize(..items.len() + 1);
    &items[..length]
}
