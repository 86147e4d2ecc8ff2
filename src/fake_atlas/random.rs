//! Organizations of a given size, and changes by the throw of a die.

use chrono::TimeDelta;
use fastrand::Rng;

use super::org::{Kind, Org, Status};

const ROLES: [&str; 4] = ["GROUP_OWNER", "GROUP_READ_ONLY", "GROUP_DATA_ACCESS_READ_WRITE", "GROUP_FUTURE_ROLE"];

impl Org {
    /// `users` people in each project, out of a staff of 500 or as many as it takes.
    pub fn sized(number: usize, projects: usize, users: usize) -> Self {
        let mut org = Self::new(number, &format!("org-{number}"));
        for project in 0..projects {
            let id = org.add_project(&format!("project-{project}"));
            for seat in 0..users {
                let name = format!("user{:03}@example.com", (project * 7 + seat) % users.max(500));
                org.member(Kind::User, &name).roles.insert(id.clone(), vec![ROLES[seat.min(1)].to_owned()]);
            }
        }
        org.age();
        org
    }

    /// One change of any kind, among a few names so that changes meet.
    pub fn change_at_random(&mut self, rng: &mut Rng) {
        let project = rng.choice(self.projects.values()).cloned().unwrap_or_default();
        let (user, team) = (format!("user{:03}@example.com", rng.u8(..8)), format!("team-{}", rng.u8(..2)));
        let roles: Vec<&str> = ROLES.into_iter().filter(|_| rng.u8(..3) == 0).collect();
        let known = self.members.get(&(Kind::User, user.clone())).map(|member| (self.status(member), member.legacy));
        let is_usable = matches!(known, Some((Status::Active | Status::Pending, false)));
        match rng.u8(..20) {
            0..=3 if is_usable || known.is_none() && !roles.is_empty() => {
                self.grant(&project, Kind::User, &user, &roles)
            }
            4..=6 if !roles.is_empty() && known.is_none_or(|(_, legacy)| !legacy) => {
                self.invite(&project, &user, &roles)
            }
            7 if known.is_none() => {
                self.invite(&project, &user, &ROLES[..1]);
                self.member(Kind::User, &user).legacy = true;
            }
            7..=9 if matches!(known, Some((Status::Pending, _))) => self.answer(&user, rng.u8(..4) > 0),
            10 => self.grant_org(Kind::User, &user, &[]),
            11 if is_usable => {
                self.grant_org(Kind::User, &user, &[["ORG_OWNER", "ORG_READ_ONLY", "ORG_MEMBER"][rng.usize(..3)]])
            }
            12 | 13 if is_usable => self.set_team(&team, &user, rng.u8(..3) > 0),
            14 => self.grant(&project, Kind::Team, &team, &roles),
            15 => self.grant(&project, [Kind::Key, Kind::Account][rng.usize(..2)], "robot", &roles),
            16 => self.grant(&project, Kind::DatabaseUser, "app", &["read", "readWrite"][..rng.usize(..3)]),
            17 => self.clock += TimeDelta::days(rng.i64(1..20)),
            18 if self.projects.len() > 1 && rng.bool() => self.delete_project(&project),
            18 => drop(self.add_project(&format!("project-{}", rng.u32(100..)))),
            19 => self.grant_org([Kind::Key, Kind::Account][rng.usize(..2)], "robot", &["ORG_OWNER"][..rng.usize(..2)]),
            _ => self.change_at_random(rng),
        }
    }
}
