//! The changes that a benchmark can make in the simulated Atlas. They are sent to the simulator's process by name.

use atlas_audit::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
use atlas_audit::fake_atlas::Org;

/// The project in which [`PROJECT_CHANGES`] are made.
pub const PROJECT: &str = "project-3";

const OWNER: &[&str] = &["GROUP_OWNER"];
const READ: &[&str] = &["GROUP_READ_ONLY"];

const PROJECT_COUNT: usize = 250;
const USER_COUNT: usize = 500;

/// A change whose time to an alert is measured. Each needs "populate" first, and none depends on another.
pub struct Change {
    pub name: &'static str,
    /// The type of the event that reports the change.
    pub event_type: &'static str,
    apply: fn(&mut Org),
}

/// The changes that the organization's own listings and feed show.
pub static ORGANIZATION_CHANGES: [Change; 14] = [
    Change {
        name: "a new owner",
        event_type: "member.added",
        apply: |org| org.grant("project-7", User, "user400@example.com", OWNER),
    },
    Change {
        name: "a promotion",
        event_type: "member.roles_changed",
        apply: |org| org.grant("project-1", User, "user009@example.com", OWNER),
    },
    Change {
        name: "a removal",
        event_type: "member.removed",
        apply: |org| org.grant("project-1", User, "user010@example.com", &[]),
    },
    Change {
        name: "an invitation",
        event_type: "invitation.created",
        apply: |org| org.invite("project-2", "guest@example.net", READ),
    },
    Change {
        name: "an organization role",
        event_type: "member.roles_changed",
        apply: |org| org.grant_org(User, "user020@example.com", &["ORG_OWNER"]),
    },
    Change {
        name: "joining a team",
        event_type: "team.member_added",
        apply: |org| org.set_team("sre", "user030@example.com", true),
    },
    Change {
        name: "a team's role",
        event_type: "member.added",
        apply: |org| org.grant("project-9", Team, "sre", OWNER),
    },
    Change {
        name: "a new API key",
        event_type: "member.added",
        apply: |org| org.grant_org(Key, "newkeyab", &["ORG_OWNER"]),
    },
    Change {
        name: "a key made Project Owner",
        event_type: "member.added",
        apply: |org| org.grant("project-9", Key, "oldkeyab", OWNER),
    },
    Change {
        name: "a new service account",
        event_type: "member.added",
        apply: |org| org.grant_org(Account, "new", &["ORG_OWNER"]),
    },
    Change {
        name: "a second secret",
        event_type: "member.credential_changed",
        apply: |org| org.add_secret("terraform"),
    },
    Change {
        name: "MFA switched off",
        event_type: "setting.changed",
        apply: |org| org.set_setting("multiFactorAuthRequired", false),
    },
    Change {
        name: "a role mapping",
        event_type: "setting.changed",
        apply: |org| org.log("ROLE_MAPPING_CREATED", None, None),
    },
    Change {
        name: "a new project",
        event_type: "project.added",
        apply: |org| {
            org.add_project("new");
        },
    },
];

/// The changes that only the feed of [`PROJECT`] shows.
pub static PROJECT_CHANGES: [Change; 8] = [
    Change {
        name: "an account made Project Owner",
        event_type: "member.added",
        apply: |org| org.grant(PROJECT, Account, "reports", OWNER),
    },
    Change {
        name: "a peering",
        event_type: "setting.changed",
        apply: |org| org.log("PEER_CREATED", Some(&org.project_id(PROJECT)), None),
    },
    Change {
        name: "an account's role",
        event_type: "member.roles_changed",
        apply: |org| org.grant(PROJECT, Account, "backups", OWNER),
    },
    Change {
        name: "a database user",
        event_type: "member.added",
        apply: |org| org.grant(PROJECT, DatabaseUser, "new", &["atlasAdmin"]),
    },
    Change {
        name: "a new password",
        event_type: "member.credential_changed",
        apply: |org| org.update_database_user(PROJECT, "app", |_| {}),
    },
    Change {
        name: "a widened custom role",
        event_type: "role.changed",
        apply: |org| org.set_custom_role(PROJECT, "reporting", &["atlasAdmin"]),
    },
    Change {
        name: "an open network",
        event_type: "network.added",
        apply: |org| org.set_network(PROJECT, "0.0.0.0/0", true),
    },
    Change { name: "a rename", event_type: "project.renamed", apply: |org| org.rename_project(PROJECT, "renamed") },
];

/// Makes the change called `name`, which is either one of the bulk changes here or in one of the tables above.
pub fn apply(org: &mut Org, name: &str) {
    match name {
        "populate" => populate(org),
        "a hundred keys" => add_a_hundred_keys(org),
        "change all roles" => change_all_roles(org),
        "replace ten projects" => replace_ten_projects(org),
        "two teams" => add_two_teams(org),
        "swap teams" => swap_teams(org),
        "owners and teams" => add_owners_and_teams(org),
        _ => {
            let mut changes = ORGANIZATION_CHANGES.iter().chain(&PROJECT_CHANGES);
            let change = changes.find(|change| change.name == name).expect("a known change");
            (change.apply)(org);
        }
    }
}

/// Adds the team, credentials, custom role and database user that the changes in the tables act on.
fn populate(org: &mut Org) {
    // Of the two feeds that Atlas might use for service accounts, a project's is the slower one to be read.
    org.tells_of_accounts_on_org_feed = false;

    org.grant("project-0", Team, "sre", OWNER);
    org.grant("project-0", Key, "oldkeyab", READ);
    org.grant(PROJECT, Account, "terraform", READ);
    org.grant(PROJECT, Account, "backups", READ);
    org.grant_org(Account, "reports", &["ORG_MEMBER"]);
    org.set_custom_role(PROJECT, "reporting", &["FIND@sales"]);
    org.grant(PROJECT, DatabaseUser, "app", &["reporting"]);
    org.age();
}

fn add_a_hundred_keys(org: &mut Org) {
    for number in 0..100 {
        org.grant(&project_name(number), Key, &format!("key{number:05}"), READ);
    }
    org.age();
}

/// Gives every member one more role in each of their projects, without feed entries.
fn change_all_roles(org: &mut Org) {
    for member in org.members.values_mut() {
        for roles in member.roles.values_mut() {
            roles.push("GROUP_BACKUP_MANAGER".into());
        }
    }
}

/// Deletes the projects that the previous call created, and creates ten new ones.
fn replace_ten_projects(org: &mut Org) {
    let old_names: Vec<String> = org.projects.values().filter(|name| name.starts_with("preview")).cloned().collect();
    for name in &old_names {
        org.delete_project(name);
    }

    for _ in 0..10 {
        let name = format!("preview-{}", org.new_id());
        org.add_project(&name);
        org.grant(&name, User, &username(0), OWNER);
    }

    // Each call writes 30 entries, so this keeps those of the last two calls.
    let old_entry_count = org.feed.len().saturating_sub(60);
    org.feed.drain(..old_entry_count);
}

/// Gives the teams "red" and "blue" half of the projects each, and puts everyone in "red".
fn add_two_teams(org: &mut Org) {
    for number in 0..PROJECT_COUNT {
        let team = if number % 2 == 0 { "red" } else { "blue" };
        org.grant(&project_name(number), Team, team, READ);
    }
    for number in 0..USER_COUNT {
        org.set_team("red", &username(number), true);
    }
    org.age();
}

/// Moves everyone from "red" to "blue", or back.
fn swap_teams(org: &mut Org) {
    let red_id = org.member(Team, "red").id.clone();
    let were_in_red = org.member(User, &username(0)).teams.contains(&red_id);

    for number in 0..USER_COUNT {
        org.set_team("red", &username(number), !were_in_red);
        org.set_team("blue", &username(number), were_in_red);
    }
}

/// Makes ten people Organization Owners, and divides everyone among ten teams that have 365 project roles in all.
fn add_owners_and_teams(org: &mut Org) {
    for number in 0..10 {
        org.grant_org(User, &username(number), &["ORG_OWNER"]);
    }

    for number in 0..365 {
        // The second pass over the projects is shifted by one team, so that no project gets the same team twice.
        let pass = number / PROJECT_COUNT;
        let team = format!("team-{}", (number + pass) % 10);
        let roles = if number % 3 == 0 { OWNER } else { READ };
        org.grant(&project_name(number % PROJECT_COUNT), Team, &team, roles);
    }

    for number in 0..USER_COUNT {
        org.set_team(&format!("team-{}", number % 10), &username(number), true);
    }
    org.age();
}

fn project_name(number: usize) -> String {
    format!("project-{number}")
}

fn username(number: usize) -> String {
    format!("user{number:03}@example.com")
}
