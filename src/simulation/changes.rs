//! What happens in Atlas: every kind of change, among few enough names that changes meet.

use chrono::TimeDelta;
use fastrand::Rng;

use crate::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
use crate::fake_atlas::{Org, STAFF, Status};

pub const PEOPLE: [&str; 4] = ["ada@example.com", "bob@example.com", "cy@example.com", "eve@gmail.com"];
const ROLES: [&[&str]; 5] =
    [&[], &["GROUP_OWNER"], &["GROUP_READ_ONLY"], &["GROUP_OWNER"], &["GROUP_OWNER", "GROUP_READ_ONLY"]];
const ORG_ROLES: [&str; 5] = ["ORG_OWNER", "ORG_READ_ONLY", "ORG_MEMBER", "ORG_MEMBER", "ORG_STREAM_PROCESSING_ADMIN"];
const NETWORKS: [&str; 2] = ["0.0.0.0/0", "203.0.113.0/24"];
const DATABASE_ROLES: [&[&str]; 5] = [&[], &["read"], &["atlasAdmin"], &["reporting"], &["read", "reporting"]];

pub fn organization(number: usize, rng: &mut Rng) -> Org {
    let mut org = Org::new(number, ["Acme", "Bolt"][number]);
    (org.frozen, org.tells_of_accounts_on_org_feed) = (Some(super::world::epoch()), rng.bool());
    for project in ["prod", "dev"] {
        org.add_project(project);
        org.grant(project, User, PEOPLE[0], ROLES[rng.usize(1..3)]);
        org.grant(project, Team, "sre", ROLES[rng.usize(..3)]);
        org.set_network(project, NETWORKS[1], true);
    }
    org.grant_org(Team, "data", &["ORG_MEMBER"]);
    org.grant("prod", DatabaseUser, &database_user(&org.project_id("prod")), DATABASE_ROLES[rng.usize(..5)]);
    org.grant("prod", Account, "robot", ROLES[rng.usize(..3)]);
    org.invite("dev", PEOPLE[rng.usize(1..4)], ROLES[rng.usize(1..3)]);
    org.set_custom_role("prod", "reporting", &["FIND@sales"]);
    org.settings["apiAccessListRequired"] = rng.bool().into();
    (0..rng.u8(..5)).for_each(|_| change(&mut org, rng));
    org.age();
    org
}

/// The simulator has one database user of a name, so each project has its own name.
fn database_user(project: &str) -> String {
    format!("app{}", &project[project.len() - 3..])
}

/// Makes someone an owner of a project, unless they are known already.
pub fn hire(org: &mut Org, person: &str) {
    let project = org.projects.values().next().cloned().unwrap_or_default();
    if !org.members.contains_key(&(User, person.to_owned())) {
        org.grant(&project, User, person, ROLES[1]);
    }
}

/// Gives a member access that no project lists as its own.
pub fn of_people(org: &mut Org, rng: &mut Rng) {
    let members = org.all(User).filter(|(_, member)| member.status == Status::Active).map(|(name, _)| name.to_owned());
    match rng.choice(Vec::from_iter(members)) {
        Some(person) if rng.bool() => org.set_team("sre", &person, true),
        Some(person) => org.grant_org(User, &person, &ORG_ROLES[..1]),
        None => {}
    }
}

pub fn change(org: &mut Org, rng: &mut Rng) {
    org.actor = ["grace@example.com", "linus@example.com", "pubkeyab", STAFF][rng.usize(..4)].to_owned();
    let project = rng.choice(org.projects.values()).cloned().unwrap_or_default();
    let id = org.project_id(&project);
    let (person, team, roles) = (PEOPLE[rng.usize(..4)], ["sre", "data"][rng.usize(..2)], ROLES[rng.usize(..5)]);
    let known = org.members.get(&(User, person.to_owned())).map(|member| (org.status(member), member.legacy));
    let is_usable = matches!(known, Some((Status::Active | Status::Pending, false)));
    let robot = [Key, Account][rng.usize(..2)];
    let has_robot = org.members.contains_key(&(robot, "robot".to_owned()));
    let app = &database_user(&id);
    let app_roles = org.members.get(&(DatabaseUser, app.clone())).and_then(|app| app.roles.get(&id)).cloned();
    let has_app = app_roles.is_some();
    let name = format!("{}-{}", ["prod", "sandbox"][rng.usize(..2)], org.new_id().trim_start_matches(['5', 'f', '0']));
    let end = org.now() + TimeDelta::days(400);
    match rng.u8(..57) {
        0..=6 if is_usable || known.is_none() && !roles.is_empty() => org.grant(&project, User, person, roles),
        7..=9 if !roles.is_empty() && known.is_none_or(|(_, legacy)| !legacy) => org.invite(&project, person, roles),
        10 if known.is_none() => {
            org.invite(&project, person, ROLES[1]);
            org.member(User, person).legacy = true;
        }
        10..=14 if matches!(known, Some((Status::Pending, _))) => org.answer(person, rng.u8(..4) > 0),
        15 | 16 if known.is_some() => org.grant_org(User, person, &[]),
        17 | 18 if is_usable => org.grant_org(User, person, &[ORG_ROLES[rng.usize(..5)]]),
        19..=23 if is_usable => org.set_team(team, person, rng.u8(..3) > 0),
        // From a direct role into a team, in one go.
        24 if is_usable => {
            org.set_team("sre", person, true);
            org.grant(&project, User, person, &[]);
        }
        25 | 26 => org.grant(&project, Team, team, roles),
        27 | 28 if !roles.is_empty() || has_robot => org.grant(&project, robot, "robot", roles),
        29 => org.grant_org(robot, "robot", &ORG_ROLES[..rng.usize(..2)]),
        30 if org.members.contains_key(&(Account, "robot".to_owned())) => org.add_secret("robot"),
        31 | 32 => {
            if !has_app {
                org.member(DatabaseUser, app).expires = is_usable.then_some(end);
            }
            org.grant(&project, DatabaseUser, app, DATABASE_ROLES[rng.usize(..5)]);
        }
        30 | 33 | 34 | 44 | 45 if has_app => {
            let edit = rng.u8(..7);
            org.update_database_user(&project, app, |app| match edit {
                0 | 4 => {
                    let scope = if edit == 0 { "eu" } else { "stream:eu" };
                    app.clusters = Vec::from_iter((app.clusters != [scope]).then(|| scope.to_owned()));
                }
                1 | 2 => app.expires = app.expires.xor(Some(end)),
                3 => app.description = app.description.take().xor(Some("a note".to_owned())),
                _ => {}
            });
        }
        35 => org.set_custom_role(
            &project,
            "reporting",
            [&["FIND@sales"][..], &["FIND@sales", "atlasAdmin"]][rng.usize(..2)],
        ),
        36 => org.set_network(&project, NETWORKS[rng.usize(..2)], rng.u8(..3) > 0),
        37 => org.set_setting("multiFactorAuthRequired", rng.bool()),
        38 if rng.bool() => org.log(["ROLE_MAPPING_CREATED", "ORG_SETTINGS_UPDATED"][rng.usize(..2)], None, None),
        38 => org.log(["EMPLOYEE_ACCESS_GRANTED", "PEER_CREATED"][rng.usize(..2)], Some(&id), None),
        39 if org.project_id("dev").is_empty() => org.rename_project(&project, "dev"),
        39 | 46 => org.rename_project(&project, &name),
        40 | 41 if org.projects.len() < 4 => {
            org.add_project(&name);
            if is_usable {
                org.grant(&name, User, person, roles);
            }
        }
        42 if org.projects.len() > 1 => org.delete_project(&project),
        43 if known == Some((Status::Active, false)) => org.member(User, person).last_auth = Some(org.now()),
        47 if has_app => {
            let roles = app_roles.unwrap_or_default();
            org.grant(&project, DatabaseUser, app, &[]);
            org.grant(&project, DatabaseUser, app, &Vec::from_iter(roles.iter().map(String::as_str)));
        }
        // These are undone at once.
        48 if known.is_none() => {
            org.grant(&project, User, person, ROLES[1]);
            org.grant_org(User, person, &[]);
        }
        49 if is_usable => {
            let held = org.member(User, person).roles.get(&id).cloned().unwrap_or_default();
            org.grant(&project, User, person, ROLES[4]);
            org.grant(&project, User, person, &Vec::from_iter(held.iter().map(String::as_str)));
        }
        50 => [true, false].into_iter().for_each(|is_listed| org.set_network(&project, NETWORKS[0], is_listed)),
        51 if is_usable => [true, false].into_iter().for_each(|is_in| org.set_team(team, person, is_in)),
        52 | 53 if has_robot => org.set_access_list(robot, "robot", NETWORKS[rng.usize(..2)], rng.u8(..3) > 0),
        54 if has_robot && robot == Key => org.member(Key, "robot").last_auth = Some(org.now()),
        55 => org.grant_staff_access(&project, TimeDelta::days(3)),
        56 => org.set_setting("apiAccessListRequired", rng.u8(..3) == 0),
        _ => change(org, rng),
    }
}
