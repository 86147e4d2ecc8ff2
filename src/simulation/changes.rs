//! Generates an organization and random changes to it. The changes use only a few names, so that they often affect the
//! same principal or project.

use chrono::TimeDelta;
use fastrand::Rng;

use super::pick;
use super::world::epoch;
use crate::fake_atlas::Kind::{self, Account, DatabaseUser, Key, Team, User};
use crate::fake_atlas::{Org, STAFF, Status};

pub const PEOPLE: [&str; 4] = ["ada@example.com", "bob@example.com", "cy@example.com", "eve@gmail.com"];

/// The name of the only API key, and of the only service account.
const ROBOT: &str = "robot";

/// The name of the only custom role.
pub const CUSTOM_ROLE: &str = "reporting";

pub const OPEN_NETWORK: &str = "0.0.0.0/0";
const OFFICE_NETWORK: &str = "203.0.113.0/24";
const NETWORKS: [&str; 2] = [OPEN_NETWORK, OFFICE_NETWORK];

const ACTORS: [&str; 4] = ["grace@example.com", "linus@example.com", "pubkeyab", STAFF];

const TEMPORARY_USER_LIFETIME: TimeDelta = TimeDelta::days(400);

/// Granting no roles removes a principal.
const NO_ROLES: &[&str] = &[];
const OWNER: &[&str] = &["GROUP_OWNER"];
const READ_ONLY: &[&str] = &["GROUP_READ_ONLY"];
const OWNER_AND_READ_ONLY: &[&str] = &["GROUP_OWNER", "GROUP_READ_ONLY"];

// A value that is listed twice is drawn twice as often.
const PROJECT_ROLES: [&[&str]; 5] = [NO_ROLES, OWNER, READ_ONLY, OWNER, OWNER_AND_READ_ONLY];
const ORG_ROLES: [&str; 5] = ["ORG_OWNER", "ORG_READ_ONLY", "ORG_MEMBER", "ORG_MEMBER", "ORG_STREAM_PROCESSING_ADMIN"];
const DATABASE_ROLES: [&[&str]; 5] = [NO_ROLES, &["read"], &["atlasAdmin"], &[CUSTOM_ROLE], &["read", CUSTOM_ROLE]];
const CUSTOM_ROLE_DEFINITIONS: [&[&str]; 2] = [&["FIND@sales"], &["FIND@sales", "atlasAdmin"]];

/// Generates the organization that a history starts with. `number` is 0 or 1.
pub fn random_organization(number: usize, rng: &mut Rng) -> Org {
    let mut org = Org::new(number, ["Acme", "Bolt"][number]);
    org.frozen = Some(epoch());
    org.tells_of_accounts_on_org_feed = rng.bool();

    for project in ["prod", "dev"] {
        org.add_project(project);
        org.grant(project, User, PEOPLE[0], pick(rng, &[OWNER, READ_ONLY]));
        org.grant(project, Team, "sre", pick(rng, &[NO_ROLES, OWNER, READ_ONLY]));
        org.set_network(project, OFFICE_NETWORK, true);
    }

    org.grant_org(Team, "data", &["ORG_MEMBER"]);
    org.grant("prod", DatabaseUser, &database_user_name(&org.project_id("prod")), pick(rng, &DATABASE_ROLES));
    org.grant("prod", Account, ROBOT, pick(rng, &[NO_ROLES, OWNER, READ_ONLY]));
    let invitee = pick(rng, &PEOPLE[1..]);
    org.invite("dev", invitee, pick(rng, &[OWNER, READ_ONLY]));
    org.set_custom_role("prod", CUSTOM_ROLE, &["FIND@sales"]);
    org.settings["apiAccessListRequired"] = rng.bool().into();

    for _ in 0..rng.u8(..5) {
        make_random_change(&mut org, rng);
    }
    org.age();
    org
}

/// The fake Atlas keeps one database user for each name, so each project's user needs a name of its own.
fn database_user_name(project_id: &str) -> String {
    format!("app{}", &project_id[project_id.len() - 3..])
}

/// Makes a person an owner of the first project, unless the organization already knows them.
pub fn add_new_hire(org: &mut Org, person: &str) {
    let project = org.projects.values().next().cloned().unwrap_or_default();
    if !has_member(org, User, person) {
        org.grant(&project, User, person, OWNER);
    }
}

/// Gives an active member access through a team or an organization role, which no project lists as a direct role.
pub fn grant_indirect_access(org: &mut Org, rng: &mut Rng) {
    let active_people: Vec<String> =
        org.all(User).filter(|(_, member)| member.status == Status::Active).map(|(name, _)| name.to_owned()).collect();
    let Some(person) = rng.choice(active_people) else {
        return;
    };

    if rng.bool() {
        org.set_team("sre", &person, true);
    } else {
        org.grant_org(User, &person, &["ORG_OWNER"]);
    }
}

/// Makes one random change. It draws again until it finds a change that is possible in the current state.
pub fn make_random_change(org: &mut Org, rng: &mut Rng) {
    loop {
        org.actor = pick(rng, &ACTORS).to_owned();
        let targets = Targets::random(org, rng);
        if try_random_change(org, &targets, rng) {
            return;
        }
    }
}

/// The things that a change may act on. All are drawn before the kind of change is, and each kind uses a few of them.
struct Targets {
    /// The name of a project.
    project: String,
    project_id: String,
    /// A project name that is not in use.
    new_project_name: String,
    person: &'static str,
    /// The person's status, or `None` if the organization does not know them.
    status: Option<Status>,
    /// Whether the person was invited through the legacy endpoint.
    is_legacy: bool,
    team: &'static str,
    roles: &'static [&'static str],
    /// Whether `ROBOT` means the API key or the service account.
    robot_kind: Kind,
    /// The name of the project's database user, which may not exist.
    database_user: String,
}

impl Targets {
    fn random(org: &mut Org, rng: &mut Rng) -> Self {
        let project = rng.choice(org.projects.values()).cloned().unwrap_or_default();
        let person = pick(rng, &PEOPLE);
        let team = pick(rng, &["sre", "data"]);
        let roles = pick(rng, &PROJECT_ROLES);
        let robot_kind = pick(rng, &[Key, Account]);
        let prefix = pick(rng, &["prod", "sandbox"]);
        let new_project_name = format!("{prefix}-{}", short_id(&org.new_id()));

        let project_id = org.project_id(&project);
        let database_user = database_user_name(&project_id);
        let member = org.members.get(&(User, person.to_owned()));
        let status = member.map(|member| org.status(member));
        let is_legacy = member.is_some_and(|member| member.legacy);

        Self {
            project,
            project_id,
            new_project_name,
            person,
            status,
            is_legacy,
            team,
            roles,
            robot_kind,
            database_user,
        }
    }

    /// Whether the person's roles and teams can be edited.
    fn is_person_editable(&self) -> bool {
        matches!(self.status, Some(Status::Active | Status::Pending)) && !self.is_legacy
    }

    /// Returns the roles of the project's database user, or `None` if the project has none.
    fn database_user_roles(&self, org: &Org) -> Option<Vec<String>> {
        let user = org.members.get(&(DatabaseUser, self.database_user.clone()))?;
        user.roles.get(&self.project_id).cloned()
    }
}

/// Draws a kind of change and applies it to the targets. Returns false if that kind is impossible for them.
///
/// The more numbers an arm has, the more often it is drawn. Where two arms share a number, the second is a fallback.
fn try_random_change(org: &mut Org, targets: &Targets, rng: &mut Rng) -> bool {
    let &Targets { person, status, is_legacy, team, roles, robot_kind, .. } = targets;
    let project = targets.project.as_str();
    let is_known = status.is_some();
    let is_editable = targets.is_person_editable();
    let has_robot = has_member(org, robot_kind, ROBOT);
    let has_database_user = targets.database_user_roles(org).is_some();

    match rng.u8(..57) {
        // These change a person or a team.
        0..=6 if is_editable || (!is_known && !roles.is_empty()) => org.grant(project, User, person, roles),
        7..=9 if !roles.is_empty() && !is_legacy => org.invite(project, person, roles),
        10 if !is_known => {
            org.invite(project, person, OWNER);
            org.member(User, person).legacy = true;
        }
        10..=14 if status == Some(Status::Pending) => {
            let accepts = rng.u8(..4) > 0;
            org.answer(person, accepts);
        }
        15 | 16 if is_known => org.grant_org(User, person, NO_ROLES),
        17 | 18 if is_editable => org.grant_org(User, person, &[pick(rng, &ORG_ROLES)]),
        19..=23 if is_editable => {
            let is_member = rng.u8(..3) > 0;
            org.set_team(team, person, is_member);
        }
        24 if is_editable => replace_direct_role_with_team(org, targets),
        25 | 26 => org.grant(project, Team, team, roles),
        43 if is_editable && status == Some(Status::Active) => org.member(User, person).last_auth = Some(org.now()),

        // These change the API key or the service account.
        27 | 28 if !roles.is_empty() || has_robot => org.grant(project, robot_kind, ROBOT, roles),
        29 => org.grant_org(robot_kind, ROBOT, pick(rng, &[NO_ROLES, &["ORG_OWNER"]])),
        30 if has_member(org, Account, ROBOT) => org.add_secret(ROBOT),
        52 | 53 if has_robot => {
            let network = pick(rng, &NETWORKS);
            let is_listed = rng.u8(..3) > 0;
            org.set_access_list(robot_kind, ROBOT, network, is_listed);
        }
        54 if has_robot && robot_kind == Key => org.member(Key, ROBOT).last_auth = Some(org.now()),

        // These change a database user or the custom role.
        31 | 32 => set_database_user_roles(org, targets, rng),
        30 | 33 | 34 | 44 | 45 if has_database_user => update_database_user(org, targets, rng),
        47 if has_database_user => recreate_database_user(org, targets),
        35 => org.set_custom_role(project, CUSTOM_ROLE, pick(rng, &CUSTOM_ROLE_DEFINITIONS)),

        // These change a network or a security setting.
        36 => {
            let network = pick(rng, &NETWORKS);
            let is_listed = rng.u8(..3) > 0;
            org.set_network(project, network, is_listed);
        }
        37 => org.set_setting("multiFactorAuthRequired", rng.bool()),
        38 => log_feed_only_change(org, targets, rng),
        55 => org.grant_staff_access(project, TimeDelta::days(3)),
        56 => org.set_setting("apiAccessListRequired", rng.u8(..3) == 0),

        // These rename, add or delete a project.
        39 if org.project_id("dev").is_empty() => org.rename_project(project, "dev"),
        39 | 46 => org.rename_project(project, &targets.new_project_name),
        40 | 41 if org.projects.len() < 4 => add_project(org, targets),
        42 if org.projects.len() > 1 => org.delete_project(project),

        // These are undone at once, so only the feed shows them.
        48 if !is_known => {
            org.grant(project, User, person, OWNER);
            org.grant_org(User, person, NO_ROLES);
        }
        49 if is_editable => change_roles_and_restore_them(org, targets),
        50 => {
            org.set_network(project, OPEN_NETWORK, true);
            org.set_network(project, OPEN_NETWORK, false);
        }
        51 if is_editable => {
            org.set_team(team, person, true);
            org.set_team(team, person, false);
        }

        _ => return false,
    }
    true
}

fn replace_direct_role_with_team(org: &mut Org, targets: &Targets) {
    org.set_team("sre", targets.person, true);
    org.grant(&targets.project, User, targets.person, NO_ROLES);
}

fn change_roles_and_restore_them(org: &mut Org, targets: &Targets) {
    let original = org.member(User, targets.person).roles.get(&targets.project_id).cloned().unwrap_or_default();
    org.grant(&targets.project, User, targets.person, OWNER_AND_READ_ONLY);
    org.grant(&targets.project, User, targets.person, &as_strs(&original));
}

/// Creates or deletes the project's database user, or changes its roles.
fn set_database_user_roles(org: &mut Org, targets: &Targets, rng: &mut Rng) {
    if targets.database_user_roles(org).is_none() {
        // The state of the person, who is drawn at random, serves as a coin toss here.
        let is_temporary = targets.is_person_editable();
        let expiry = org.now() + TEMPORARY_USER_LIFETIME;
        org.member(DatabaseUser, &targets.database_user).expires = is_temporary.then_some(expiry);
    }
    org.grant(&targets.project, DatabaseUser, &targets.database_user, pick(rng, &DATABASE_ROLES));
}

/// Toggles the database user's scope, expiry or description, or sets a new password.
fn update_database_user(org: &mut Org, targets: &Targets, rng: &mut Rng) {
    let roll = rng.u8(..7);
    let expiry = org.now() + TEMPORARY_USER_LIFETIME;
    org.update_database_user(&targets.project, &targets.database_user, |user| match roll {
        0 => toggle_scope(&mut user.clusters, "eu"),
        4 => toggle_scope(&mut user.clusters, "stream:eu"),
        1 | 2 => toggle(&mut user.expires, expiry),
        3 => toggle(&mut user.description, "a note".to_owned()),
        // A new password changes nothing that Atlas lists.
        _ => {}
    });
}

/// Limits a database user to one scope, or lifts that limit if it is already in place.
fn toggle_scope(scopes: &mut Vec<String>, scope: &str) {
    *scopes = if *scopes == [scope] { Vec::new() } else { vec![scope.to_owned()] };
}

/// Clears a field that is set, and sets one that is not.
fn toggle<T>(field: &mut Option<T>, value: T) {
    *field = if field.is_some() { None } else { Some(value) };
}

/// Deletes the database user, and creates it again with the same roles.
fn recreate_database_user(org: &mut Org, targets: &Targets) {
    let roles = targets.database_user_roles(org).unwrap_or_default();
    org.grant(&targets.project, DatabaseUser, &targets.database_user, NO_ROLES);
    org.grant(&targets.project, DatabaseUser, &targets.database_user, &as_strs(&roles));
}

/// Writes a feed entry for a change that no listing shows.
fn log_feed_only_change(org: &mut Org, targets: &Targets, rng: &mut Rng) {
    if rng.bool() {
        org.log(pick(rng, &["ROLE_MAPPING_CREATED", "ORG_SETTINGS_UPDATED"]), None, None);
    } else {
        org.log(pick(rng, &["EMPLOYEE_ACCESS_GRANTED", "PEER_CREATED"]), Some(&targets.project_id), None);
    }
}

fn add_project(org: &mut Org, targets: &Targets) {
    org.add_project(&targets.new_project_name);
    if targets.is_person_editable() {
        org.grant(&targets.new_project_name, User, targets.person, targets.roles);
    }
}

fn has_member(org: &Org, kind: Kind, name: &str) -> bool {
    org.members.contains_key(&(kind, name.to_owned()))
}

fn as_strs(strings: &[String]) -> Vec<&str> {
    strings.iter().map(String::as_str).collect()
}

/// Strips the prefix that the ids of the fake Atlas share.
pub fn short_id(id: &str) -> &str {
    id.trim_start_matches(['5', 'f', '0'])
}
